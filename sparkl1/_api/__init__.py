"""The public functions check their arguments, open the data, run an algorithm and name its result.

Start with `regression.fit`, which hands over to `fitting.FitOptions.fit`.
"""
