"""Predictions are computed by numpy in memory, and by native expressions on Spark.

Start with `predictor.py`. `unrolled.py` is the one evaluator, and the others are its backends.
"""
