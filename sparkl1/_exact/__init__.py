"""The exact method goes from a sample's solution to the optimum, and proves it.

Start with `fit.py`. `pilot.py` plans the read in `first_read.py`, and then `refinement.py` runs
passes for `search.py`, which takes one step after each. The pass is in `band`, and the proof in
`certificate.py`. A guide chooses the rows that each pass collects: `dense_band` has the one for
dense data, and `factor_band` the one for large factors. `small.py` and `process.py` need all rows
in hand.
"""
