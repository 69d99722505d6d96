"""Parquet, ORC and Feather files are read here. Start with `formats.py`."""
