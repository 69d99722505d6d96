"""One kind of band serves numbers, levels and slopes, and it can prove that it holds a step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sparkl1._exact.band.axes import Axes
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.rank import triangle
from sparkl1._numeric import Array, Indices, Mask

STEP_MARGIN = 1.5
CLEARANCE = 0.99  # of a width: the rest is a margin for the rounding of residuals and widths


class Lengths(NamedTuple):
    """These measure the dense part of each row, for one band."""

    reach: Array  # about the standard error of its fitted value
    leverage: Array

    def take(self, rows: Indices) -> "Lengths":
        return Lengths(self.reach.take(rows), self.leverage.take(rows))


@dataclass(frozen=True)
class Band:
    """A row is in the band if |r| < radius·‖Lᵀz‖ + Σ δ, for its dense axes z and its levels.

    A step Δ takes no other row across the plane if ‖L⁻¹Δ‖ ≤ radius and each level moves less than
    its δ. A level with δ = ∞ is in the band with all its rows.
    """

    axes: Axes
    sizes: tuple[int, ...]  # of the factors
    spread: Array  # L, or its diagonal; LLᵀ is about the covariance of the dense coefficients
    radius: float
    limits: Array  # δ for each level: to fall in the first row, and to rise in the second
    errors: Array  # about each level's standard error
    # In these two a row's length is its leverage among the rows near the plane.
    basis: Array
    level_scales: Array

    def measured(self, rows: Matrix) -> Lengths:
        return Lengths(*self.axes.lengths(rows, [self.spread, self.basis]))

    def widths(self, rows: Matrix, above: Mask, reach: Array) -> Array:
        widths = self.radius * reach
        if rows.is_dense:
            return widths
        levels = self.axes.levels(rows)
        table, sides = self.limits.ravel(), above * levels.columns
        for codes, _, span in levels.factors:
            widths += table[span.start :].take(codes + sides)
        for part, span in levels.sparse_parts:
            widths += abs(part) @ np.minimum(self.limits[:, span].max(axis=0), 1e150)
        return widths

    def scores(self, levels: Matrix, lengths: Lengths, weights: Array, offsets: Array) -> Array:
        """Score rows by their leverage, times about the root of their chance to cross the plane."""
        variances, squares = lengths.reach**2 + 1e-300, lengths.leverage**2
        if not levels.is_dense:
            scales = np.square([self.errors, self.level_scales])
            more = self.axes.levels(levels).with_cells(np.square).matvec(scales)
            variances, squares = variances + more[0], squares + more[1]
        return np.minimum(1, weights * np.sqrt(squares)) * variances / (variances + offsets**2)

    def contains(self, step: Array) -> bool:
        """Tell whether it is certain that no row outside the band crosses the plane in the step."""
        if (parts := self.axes.split(step / CLEARANCE, bool(self.sizes))) is None:
            return False
        dense, levels, constant = parts
        (down, up), ends = self.limits, np.cumsum([0, *self.sizes])
        # A row has one level of each factor, so what one factor leaves unused another may use.
        highest = np.maximum.reduceat((levels - up)[: ends[-1]], ends[:-1]).sum() + constant
        lowest = np.minimum.reduceat((levels + down)[: ends[-1]], ends[:-1]).sum() + constant
        slopes_hold = (np.abs(levels) <= np.maximum(down, up))[ends[-1] :].all()
        return bool(highest <= 0 <= lowest and slopes_hold and self._length(dense) <= self.radius)

    def widened(self, factor: float) -> "Band":
        return replace(self, radius=factor * self.radius, limits=factor * self.limits)

    def stretched(self, step: Array) -> "Band":
        """Return a band that also holds this step and its opposite, with room to spare."""
        if (
            not step.any()
            or (parts := self.axes.split(STEP_MARGIN * step, bool(self.sizes))) is None
        ):
            return self
        dense, levels, constant = parts
        moves = np.abs(levels)
        moves[: sum(self.sizes[:1])] = np.abs(levels + constant)[: sum(self.sizes[:1])]
        limits, errors = np.maximum(self.limits, moves), np.maximum(self.errors, moves / 2)
        spread, radius = self.spread, self.radius or 1.0
        if self._length(dense) > radius:
            spread = np.column_stack([self._square_spread, dense / radius])
            spread = triangle(spread).T
        return replace(
            self, spread=spread, radius=radius * spread.any(), limits=limits, errors=errors
        )

    @property
    def _square_spread(self) -> Array:
        return np.diag(self.spread) if self.spread.ndim == 1 else self.spread

    def _length(self, step: Array) -> float:
        if not step.any():
            return 0.0
        try:
            return float(np.linalg.norm(np.linalg.solve(self._square_spread, step)))
        except np.linalg.LinAlgError:  # it is 0, or it was mixed down to a few columns
            return np.inf
