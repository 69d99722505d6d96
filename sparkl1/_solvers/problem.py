"""A problem is a program with its coordinates and its rule for ties. Extra rows bound a step."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.ties import TIE, TieRule
from sparkl1._numeric import EPS, Array, Indices, or_one
from sparkl1._solvers.program import Program

# The solvers' tolerance is wider than a pass's, so that rounding cannot undo a tie that it found.
WIDER = 1.5
BALANCED = 1e-12  # of each column's weight; the proof allows ten times as much
# An imbalance must not be able to hide a row, so it is also held to this share of the lightest one,
# as far as the rounding of the column's sum allows.
LIGHTEST_SHARE, SUM_ROUNDING = 1e-4, 16 * EPS
# A step bound lies at least this share of its terms from x. A nearer one might count as tied.
CLEAR_OF_TIES = 1000 * TIE


@dataclass(frozen=True)
class Problem:
    """A problem holds the original program, for checking answers, and all that its solvers need."""

    program: Program
    coordinates: Coordinates
    ties: TieRule
    draws: Array  # in [-1/2, 1/2]: see `Solution`
    # Of many optima the least preference·x is chosen, so that no sample chooses. Unless the program
    # is solved by pivots, each entry must be about as large as one row's slope in that column.
    preference: Array
    step_bound_rows: int = 0  # so many last rows keep a step finite; no optimum may rest on them
    holdable: Indices | None = None  # columns with a penalty, most of which will be 0

    @cached_property
    def white(self) -> Program:
        program, coordinates = self.program, self.coordinates
        rows, linear = coordinates.rows(program.rows), coordinates.gradient(program.linear)
        return replace(program, rows=rows, linear=linear)

    def is_balanced(self, imbalance: Array) -> bool:
        return bool((np.abs(imbalance) <= self._allowed_imbalance).all())

    def tolerance(self, x: Array) -> Array:
        sizes = abs(self.program.rows).matvec(np.abs(x))
        return WIDER * self.ties.tolerance(self.program.target, sizes)

    def residuals(self, x: Array) -> Array:
        """Return the residuals at x, with exactly zero for tied rows."""
        residuals = self.program.residuals(x)
        return np.where(np.abs(residuals) > self.tolerance(x), residuals, 0.0)

    def descent(self, start: Array, end: Array) -> float:
        return replace(self.program, target=self.residuals(start)).descent(end - start)

    def without_noise(self, x: Array, ties: Indices) -> Array:
        """Round coefficients to zero if a tie holds them there, or they are like 1e-33.

        The other tied rows must fit as well without them.
        """
        tied = self.program.take(ties)
        largest, pattern = tied.rows.largest_cells(), tied.rows.pattern
        noise = np.abs(x) * largest < self.ties.tolerance(np.zeros(1), np.zeros(1)) / 8
        is_pin = (pattern.matvec(np.ones(len(x))) == 1) & (tied.target == 0)
        clean = np.where((noise & (largest > 0)) | (pattern.rmatvec(1.0 * is_pin) > 0), 0.0, x)
        return x if (clean != x).any() and self.residuals(clean)[ties].any() else clean

    @cached_property
    def column_weights(self) -> Array:
        """Return the size of the terms in each column of Aᵀy. Step bounds' duals must end at 0."""
        program = self.program
        widths = program.width * (np.arange(len(program)) < len(program) - self.step_bound_rows)
        return abs(program.rows).rmatvec(widths) + np.abs(program.linear)

    @cached_property
    def _allowed_imbalance(self) -> Array:
        program, rows, sizes = self.program, self.program.rows, self.column_weights
        lightest = np.full(rows.columns, np.inf)
        light = np.flatnonzero(LIGHTEST_SHARE * program.width < BALANCED * sizes.max(initial=0))
        for part in rows.take(light).entries:
            own, widths = part.codes < part.size, program.width[light][part.rows]
            np.minimum.at(lightest[part.span], part.codes[own], widths[own])
        if rows.sparse:
            lightest[rows.dense_columns :] *= or_one(rows.levels.largest_cells())
        return np.clip(LIGHTEST_SHARE * lightest, SUM_ROUNDING * sizes, BALANCED * sizes)


def step_bounds(
    program: Program, coordinates: Coordinates, x: Array, down: Array, up: Array
) -> Program:
    """Return rows that cost nothing while each new coordinate is within `down` and `up` of x's.

    Beyond, they cost more than the linear term gains, so the program with them is bounded.
    """
    columns = np.flatnonzero(np.isfinite(down + up))
    axes = coordinates.axes(program.rows, columns)
    pull = np.abs(coordinates.gradient(program.linear))
    price = (2 * pull + _typical_slopes(program, coordinates))[columns]
    price = np.where(price > 0, price, program.width.min(initial=1.0))
    here, free = axes.matvec(x), np.zeros(len(columns))
    least = CLEAR_OF_TIES * abs(axes).matvec(np.abs(x))
    down, up = np.maximum(down[columns], least), np.maximum(up[columns], least)
    floor = Program.of(axes, here - down, free, price)
    return Program.join([floor, Program.of(axes, here + up, -price, free)])


def _typical_slopes(program: Program, coordinates: Coordinates) -> Array:
    """Estimate what one row adds to the slope of each new coordinate."""
    dense, levels = len(coordinates.whitener), program.rows.levels.pattern
    each = coordinates.norms(program.rows) @ program.width / len(program) / max(1, dense) ** 0.5
    counts = np.maximum(levels.rmatvec(np.ones(len(program))), 1)
    return np.append(np.full(dense, each), levels.rmatvec(program.width) / counts)
