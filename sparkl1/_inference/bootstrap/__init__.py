"""The bootstrap solves many randomly weighted replicates on one pool of rows.

Start with `replicates.py`.
"""
