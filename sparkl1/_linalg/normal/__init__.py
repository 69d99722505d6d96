"""The normal equations AᵀDA·x = b are solved for many weights D, by the structure of A.

Start with `equations.py`.
"""
