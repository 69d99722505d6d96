"""Whatever table a user passes becomes a source that engines read, and results go back in kind.

Start with `opening.py`, and then read `sources.py`.
"""
