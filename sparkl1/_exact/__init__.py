"""The exact method goes from a sample's solution to the optimum, and proves it.

Start with `fit.py`, which is the method, and `plan.py`, which makes its choices. `reads.py` runs
the passes that the regressions share, and `search.py` takes one step after each. The rows that a
pass collects are in `band`, and the proof is in `certificate.py`. `in_hand` needs no pass.
"""
