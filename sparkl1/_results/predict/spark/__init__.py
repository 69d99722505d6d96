"""Predictions as native Spark expressions. Start with `backend.py`."""
