"""A scan reads a source as the blocks of a design, whose levels and knots it must find first.

Start with `scanning.py`. `preview.py` fetches the rows from which `draft.py` guesses the levels.
"""
