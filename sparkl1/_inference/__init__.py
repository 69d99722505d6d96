"""Standard errors come from the kernel sandwich or from the bootstrap, each with its passes.

Start with `assessment.py`, which chooses between `kernel.py`, `partialling.py` and `bootstrap`.
`nid.py` gives the sandwich of `kernel.py` another density.
"""
