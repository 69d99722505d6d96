"""A Spark column of ML vectors is read as a table of numbers and factors.

Start with `source.py`.
"""
