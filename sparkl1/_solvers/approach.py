"""Get near the optimum of a long program by solving short ones: a subsample, then a band."""

import numpy as np

from sparkl1._numeric import Array, Indices, hashed_uniform
from sparkl1._solvers.interior import frisch_newton
from sparkl1._solvers.program import Program

ROUGH, FINE = 1e-4, 1e-7
FEW_COLUMNS = 12  # up to here, pivoting from a rough x is cheaper than another attempt


def approach(program: Program, warm: bool = False) -> Array:
    """An x whose nearest rows are, nearly always, those of the optimal vertex.

    `warm` says that few rows lie between x = 0 and the optimum.
    """
    count, columns = len(program), len(program.rows)
    short = max(1000, int(columns**0.5 * count ** (2 / 3)))
    if count < 3 * short:
        return frisch_newton(program, FINE)
    x = np.zeros(columns) if warm else frisch_newton(_subsample(program, short), ROUGH)
    for size in (2 * short, 2 * short, min(6 * short, count - 1)):
        residuals = program.residuals(x)
        near = np.argpartition(np.abs(residuals), size)[:size]
        step = frisch_newton(_band(program, residuals, near), FINE)
        crossed = (program.residuals(x + step) > 0) != (residuals > 0)
        crossed[near] = False
        if crossed.sum() < size // 4:  # else the band missed the optimum, and the step is wild
            x = x + step
        elif warm:
            return approach(program)
        if crossed.sum() <= 2 or columns <= FEW_COLUMNS:
            return x
    return x + frisch_newton(_from(program, program.residuals(x)), FINE)


def _subsample(program: Program, size: int) -> Program:
    width = program.upper - program.lower
    # Capped, so that a few summed rows do not use up the whole sample.
    chance = np.minimum(1, width * (size / np.minimum(width, 100 * np.median(width)).sum()))
    chance = np.maximum(chance, size / len(program))  # light rows may be the nearest
    draws = hashed_uniform(~np.arange(len(program), dtype=np.uint64))
    chosen = np.flatnonzero(draws < chance)
    return program.take(chosen, 1 / chance[chosen])


def _from(program: Program, residuals: Array) -> Program:
    return Program(program.rows, residuals, program.lower, program.upper)


def _band(program: Program, residuals: Array, near: Indices) -> Program:
    """The near rows, and the others summed into one row for each sign of their slope."""
    slopes = program.slopes(residuals > 0)
    slopes[near] = 0
    parts = np.stack([np.maximum(slopes, 0), np.minimum(slopes, 0)])
    mass = np.abs(parts).sum(axis=1)
    parts, mass = parts[mass > 0] / mass[mass > 0, None], mass[mass > 0]
    far = np.abs(parts) @ np.abs(residuals)
    summed = Program(program.rows @ parts.T, far, np.zeros(len(mass)), mass)
    return Program.join([_from(program, residuals).take(near), summed])
