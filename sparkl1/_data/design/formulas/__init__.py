"""A formula derives a design's columns from a table's.

Start with `binding.py`, which parses a formula, finds its columns and fixes its knots.
"""
