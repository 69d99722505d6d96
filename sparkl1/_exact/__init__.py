"""The exact method goes from a sample's solution to the optimum, and proves it.

Start with `fit.py`, and then read `search.py`, which takes one step after each pass. The pass is in
`band`, and the proof in `certificate.py`. A guide chooses the rows that each pass collects:
`dense_band` has the one for dense data, and `factor_band` the one for large factors.
"""
