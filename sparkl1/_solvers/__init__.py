"""These solvers find the exact optimum of a linear program on the driver.

Start with `program.py`, which defines it, and `solve.py`, which chooses the solver.
"""
