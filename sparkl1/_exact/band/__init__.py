"""A band pass collects the rows near a fitted plane, and sums all the others.

Start with `band_pass.py`. `zones.py` says which rows count as near.
"""
