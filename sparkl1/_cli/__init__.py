"""The `sparkl1` command is a thin layer over the public functions.

Start with `main.py`. `flags.py` declares the options, and `commands.py` acts on them.
"""
