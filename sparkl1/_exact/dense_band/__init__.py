"""For dense data, the band is some standard deviations of the current solution wide.

Start with `guide.py`.
"""
