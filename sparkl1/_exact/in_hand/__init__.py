"""With all the rows on the driver, a fit needs no pass.

Start with `whole.py`. `small.py` solves many small regressions at once, and `process.py` many
quantiles of one.
"""
