"""Predictions are computed by numpy in memory, and by native expressions on Spark.

Start with `predictor.py`.
"""
