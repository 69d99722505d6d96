"""A band holds the rows that the next step may take across the plane. All others can be summed.

Start with `band.py`, which defines it. `sizing.py` fits one to the error of a solution, and
`band_pass.py` reads the rows with it.
"""
