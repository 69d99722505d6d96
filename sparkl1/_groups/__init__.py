"""`fit_by` fits one model for each group, and `Groups` predicts with them and saves them.

Start with `fit_by.py`, and then read `fitter.py` and `model.py`. `in_memory.py` and `on_spark.py`
do the same work on an Arrow table and on a DataFrame. docs/groups.md is the user's guide.
"""
