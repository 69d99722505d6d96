"""A fitted model predicts, reports on itself, and is saved.

Start with `record.py` for its fields, and `model.py` for its methods.
"""
