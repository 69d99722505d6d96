"""Short programs, a subsample and then a band, give a start near a long dense one's optimum."""

from dataclasses import replace

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, hashed_uniform
from sparkl1._solvers.interior.frisch_newton import frisch_newton
from sparkl1._solvers.program import Program

ROUGH, FINE = 1e-4, 1e-7  # barriers: to place a band, and to rank the nearest rows
FEW_COLUMNS = 12  # up to here, pivoting from a rough x is cheaper than another attempt
SHORTEST = 1000  # fewer rows are not worth the attempts


def approach(program: Program, warm: bool = False) -> Array:
    """Return an x whose nearest rows are, nearly always, those of the optimal vertex.

    `warm` says that few rows lie between x = 0 and the optimum. Rows must have unit norm.
    """
    count, columns = len(program), program.rows.columns
    short = max(SHORTEST, int(columns**0.5 * count ** (2 / 3)))  # Portnoy and Koenker's size
    if count < 3 * short:
        return frisch_newton(program, FINE)[0]
    x = np.zeros(columns) if warm else frisch_newton(_subsample(program, short), ROUGH)[0]
    for size in (2 * short, 2 * short, min(6 * short, count - 1)):
        centred = replace(program, target=program.residuals(x))
        near = np.argpartition(np.abs(centred.target), size)[:size]
        step, _ = frisch_newton(_band(centred, near), FINE)
        crossed = (centred.residuals(step) > 0) != (centred.target > 0)
        crossed[near] = False
        if crossed.sum() < size // 4:  # else the band missed the optimum, and the step is wild
            x = x + step
        elif warm:
            return approach(program)
        if crossed.sum() <= 2 or columns <= FEW_COLUMNS:
            return x
    return x + frisch_newton(replace(program, target=program.residuals(x)), FINE)[0]


def _subsample(program: Program, size: int) -> Program:
    width = program.width
    # Capped, so that a few very heavy rows do not use up the whole sample.
    chance = np.minimum(1, width * (size / np.minimum(width, 100 * np.median(width)).sum()))
    chance = np.maximum(chance, size / len(program))  # light rows may be the nearest
    draws = hashed_uniform(~np.arange(len(program), dtype=np.uint64))
    chosen = np.flatnonzero(draws < chance)
    return program.take(chosen, 1 / chance[chosen])


def _band(program: Program, near: Indices) -> Program:
    """Keep the near rows, and turn the others' linear term into one far row, which ends any ray."""
    band = program.reduced_to(near, program.target > 0)
    slope = float(np.linalg.norm(band.linear))
    if not slope:
        return band
    distance = 100 * np.abs(band.target).max() + np.median(np.abs(program.target))
    far = Program.of(
        Matrix(band.linear[:, None] / slope), np.array([distance]), np.zeros(1), np.array([slope])
    )
    return Program.join([replace(band, linear=far.linear), far])
