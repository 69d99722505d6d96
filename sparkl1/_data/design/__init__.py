"""A design turns Arrow batches into blocks, by the terms and levels that predictions use too.

Start with `request.py` and `blocks.py`.
"""
