"""Regression under the p-norm starts from a coreset, and ends with Newton passes and a proof.

Start with `fit.py`, and then read `newton.py`.
"""
