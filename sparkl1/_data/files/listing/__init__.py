"""This package finds the data files that a path means, on any file system.

Start with `location.py`.
"""
