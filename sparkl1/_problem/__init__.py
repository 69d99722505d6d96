"""This package states what is to be solved, for every method alike.

Start with `regression.py`. `context.py` holds what the first pass found, and `setup.py` poses the
regressions from a sample.
"""
