"""Passes and solvers share this linear algebra. A dense array holds one data row in each column.

Start with `matrix.py`. `rank.py` and `space.py` decide which columns are independent.
"""
