"""Passes, solvers and the proof share this one definition of a residual that is only rounding."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import EPS, Array, Indices

# Rounding a vertex to doubles and summing a fitted value each cost about one EPS of its terms.
TIE = 8 * EPS
# A perfect fit may miss by so many times more, since an ill-conditioned vertex magnifies rounding.
PERFECT_MARGIN = 1e5


@dataclass(frozen=True)
class TieRule:
    """A row is tied, or on the plane, if |b - a·x| ≤ TIE·(|b| + |a|·|x|): each by its own numbers.

    Where b and the coefficients should all be zero that would allow nothing, so a label of zero
    counts as large as the smallest label that is not.
    """

    smallest_label: float

    @classmethod
    def of(cls, labels: Array) -> "TieRule":
        sizes = np.abs(labels[labels != 0])
        return cls(float(sizes.min()) if len(sizes) else 0.0)

    def tolerance(self, labels: Array | float, fitted_sizes: Array | float) -> Array:
        """Return the largest residual that counts as a tie. `fitted_sizes` is |a|·|x|."""
        label_sizes = np.maximum(np.abs(labels), (labels == 0) * self.smallest_label)
        return TIE * (label_sizes + fitted_sizes)

    def all_rounding(self, residuals: Array, labels: Array, fitted_sizes: Array) -> bool:
        limits = PERFECT_MARGIN * self.tolerance(labels, fitted_sizes)
        return bool((np.abs(residuals) <= limits).all())


@dataclass(frozen=True)
class Plane:
    """A plane is a fit as passes see it. A centred row a of a block has the residual normal·a."""

    normal: Array
    label: int
    quantile: float
    ties: TieRule

    def tied(self, rows: Matrix, residuals: Array) -> Indices:
        """Find the tied rows. Most are ruled out first, by the largest tolerance of any row."""
        sizes, cells, dense = self._sizes(), rows.largest_cells(), rows.dense_columns
        largest = sizes[:dense] @ cells[:dense] + sum(sizes[f.span].max() for f in rows.factors)
        largest += sum(sizes[span] @ cells[span] for _, span in rows.sparse_parts)
        label = max(cells[self.label], self.ties.smallest_label)
        suspects = np.flatnonzero(np.abs(residuals) <= self.ties.tolerance(label, largest))
        if not residuals[suspects].any():
            return suspects
        few = rows.take(suspects)
        tolerance = self.ties.tolerance(few.dense[self.label], abs(few).matvec(sizes))
        return suspects[np.abs(residuals[suspects]) <= tolerance]

    def fits(self, rows: Matrix, residuals: Array) -> bool:
        """Tell whether each residual is little more than the rounding of its own row."""

        def fit(some: slice) -> bool:
            terms = abs(rows.take(some)).matvec(self._sizes())
            return self.ties.all_rounding(residuals[some], rows.dense[self.label, some], terms)

        return fit(slice(16)) and fit(slice(None))  # the first few nearly always say no

    def residuals(self, rows: Matrix) -> Array:
        """Return the rows' residuals, with exactly zero for tied rows."""
        residuals = rows.matvec(self.normal)
        residuals[self.tied(rows, residuals)] = 0
        return residuals

    def slopes(self, residuals: Array) -> Array:
        """Return the loss's slopes for a weight of 1. A tie gets the middle of its range."""
        return self.quantile - 0.5 + 0.5 * np.sign(residuals)

    def _sizes(self) -> Array:
        sizes = np.abs(self.normal)
        sizes[self.label] = 0
        return sizes
