"""One kind of band serves numbers, levels and slopes, and it can prove that it holds a step."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact.band.axes import Axes
from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Mask, column_norms

STEP_MARGIN = 1.5
CLEARANCE = 0.99  # of a width: the rest is a margin for the rounding of residuals and widths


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

    def reach(self, rows: Matrix) -> Array:
        """Return about the standard error of the dense part of each row's fitted value."""
        return lengths(self.spread, self.axes, rows)

    def widths(self, rows: Matrix, above: Mask, reach: Array | None = None) -> Array:
        widths = self.radius * (self.reach(rows) if reach is None else reach)
        if rows.is_dense:
            return widths
        levels = self.axes.levels(rows)
        table, sides = self.limits.ravel(), above * levels.columns
        for codes, _, span in levels.factors:
            widths += table[span.start :].take(codes + sides)
        for part, span in levels.sparse_parts:
            widths += abs(part) @ np.minimum(self.limits[:, span].max(axis=0), 1e150)
        return widths

    def nearness(self, rows: Matrix, offsets: Array) -> Array:
        """Return about the root of each row's chance to cross the plane, but with a long tail."""
        variance = self.reach(rows) ** 2 + self._by_level(rows, self.errors)
        return (variance + 1e-300) / (variance + 1e-300 + offsets**2)

    def leverage(self, rows: Matrix, weights: Array) -> Array:
        squares = lengths(self.basis, self.axes, rows) ** 2 + self._by_level(
            rows, self.level_scales
        )
        return np.minimum(1, weights * np.sqrt(squares))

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
            spread = np.linalg.qr(spread.T, "r").T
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

    def _by_level(self, rows: Matrix, scales: Array) -> Array | float:
        if rows.is_dense:
            return 0.0
        return self.axes.levels(rows).with_cells(np.square).matvec(scales**2)


def lengths(basis: Array, axes: Axes, rows: Matrix) -> Array:
    """Return the length of each row's dense axes in a basis, which may be given by its diagonal."""
    found = np.zeros(len(rows))
    for part, piece in rows.in_pieces() if basis.any() else ():
        cells = axes.dense(piece)
        if basis.ndim == 1:
            np.sqrt(basis**2 @ np.square(cells, out=cells), out=found[part])
        else:
            found[part] = column_norms(basis.T @ cells)
    return found
