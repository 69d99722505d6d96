"""An interior-point method gets near the optimum, and a crossover ends wide programs exactly.

Start with `frisch_newton.py`.
"""
