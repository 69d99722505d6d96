"""The simplex method ends narrow dense programs on a vertex.

Start with `vertex.py`. `batched.py` solves many small programs at once.
"""
