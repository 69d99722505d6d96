"""Parquet, ORC and Feather files are read here, with the types that Spark gave them.

Start with `formats.py`.
"""
