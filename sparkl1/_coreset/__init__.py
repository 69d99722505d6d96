"""The Fast Cauchy Transform regression of Clarkson et al. finds a near optimum in two passes.

Start with `algorithm.py`, which is the paper's Figure 2. Its two passes are `sketch_pass.py` and
`sampling_pass.py`. Data with large factors is sampled by level instead, in `strata.py`.
"""
