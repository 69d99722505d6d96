"""CSV files, JSON Lines and workbooks are read here, by the same rules on every engine.

Start with `delimited.py`. `dialect.py` finds a file's layout, and `cells.py` parses its cells.
"""
