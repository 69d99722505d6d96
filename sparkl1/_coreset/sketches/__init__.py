"""A sketch is a random linear map Π that is applied to each block of rows.

Start with `registry.py`, which lists them. The paper's own two are in `fast_cauchy.py`.
"""
