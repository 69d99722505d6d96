"""Reports show a fit as a summary, a table, a plot or a test.

Start with `summary.py`.
"""
