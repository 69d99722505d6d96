"""Spark Connect has no RDDs or broadcasts, so here a pass is built from DataFrames.

Start with `engine.py`.
"""
