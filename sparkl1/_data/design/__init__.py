"""A design turns Arrow batches into blocks, by the terms and levels that predictions use too.

Start with `scanning.py`, and then read `request.py` and `blocks.py`.
"""
