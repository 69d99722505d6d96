"""A pool is a sample of all the rows, densest near the plane, with the current solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Mask
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Regression
from sparkl1._solvers.program import Solution

NEARLY_TIED = 2.0  # times the tolerance; beyond that of the solvers
IN_BASIS = 1e-9  # a tie-break this small is a zero


@dataclass(frozen=True, eq=False)
class Pool:
    regression: Regression
    sample: Sample
    solution: Solution
    was_above: Mask | None = None  # before the step, if the rows' sides were summed exactly then

    @cached_property
    def rows(self) -> Matrix:
        return self.regression.rows(self.sample)

    @cached_property
    def residuals(self) -> Array:
        """Return the residuals at the solution, with exactly zero for tied rows."""
        residuals = self.sample.matrix.matvec(self.regression.plane(self.solution.x))
        return np.where(np.abs(residuals) > self.tolerance, residuals, 0)

    @cached_property
    def tied(self) -> Mask:
        return self.residuals == 0

    @cached_property
    def offsets(self) -> Array:
        """Return each row's residual, or its tie-break if the row is tied."""
        return np.where(self.tied, self.sample.draws - self._shifts, self.residuals)

    @cached_property
    def draws(self) -> Array:
        """Return draws that keep nearly tied rows on their sides if a solver counts them tied."""
        nearly_tied = ~self.tied & (np.abs(self.residuals) <= NEARLY_TIED * self.tolerance)
        return np.where(nearly_tied, self._shifts + np.sign(self.residuals), self.sample.draws)

    @cached_property
    def above(self) -> Mask:
        return self.offsets > 0

    @cached_property
    def slopes(self) -> Array:
        return self.sample.weights * (self.regression.quantile - ~self.above)

    @cached_property
    def basic(self) -> Mask:
        """Mark the tied rows that hold the solution in place. Any fit has one for each column."""
        if np.count_nonzero(self.tied) <= self.rows.columns:
            return self.tied
        return self.tied & (np.abs(self.offsets) < IN_BASIS)

    @cached_property
    def counts(self) -> Array:
        """Return how many data rows each row stands for. A basic row, placed by the fit, has 1."""
        return np.where(self.basic, 1, 1 / self.sample.chance)

    @cached_property
    def variance(self) -> Array:
        """Return what sampling each row added to the variance of the gradient that was solved.

        After a pass, only the rows that the step took across the plane or onto it add any.
        """
        tau, sample = self.regression.quantile, self.sample
        if self.was_above is None:
            slopes = np.where(self.basic, max(tau, 1 - tau), tau - ~self.above) ** 2
        else:
            slopes = 1.0 * ((self.was_above != self.above) | self.basic)
        return slopes * sample.mass**2 * (1 - sample.chance)

    @cached_property
    def norms(self) -> Array:
        return self.regression.space.coordinates.norms(self.rows)

    @cached_property
    def dense_distances(self) -> Array:
        """Estimate how far the whitened dense coefficients must move for each row to cross."""
        norms, sizes = self.norms, np.abs(self.residuals)
        usual = np.median(sizes[sizes > 0]) if sizes.any() else self.regression.ties.smallest_label
        # A mean would be the heaviest row's norm.
        typical = np.median(norms[norms > 0]) if norms.any() else 1.0
        return np.maximum(sizes, usual or 1) / np.maximum(norms, typical)

    @property
    def limits_beyond_all_rows(self) -> Array:
        """Return a bound on a step in each coordinate, wide enough to pass all the rows."""
        dense = len(self.regression.whitener)
        limits = np.full(self.rows.columns, 2 * (np.abs(self.residuals).max() or 1.0))
        # A row is crossed within √d times its distance along some axis; twice that is clear of it.
        limits[:dense] = 2 * dense**0.5 * self.dense_distances.max()
        return limits

    @property
    def dense_extent(self) -> float:
        """Return the length of dense step within which the pool shows how the loss behaves."""
        return float(np.quantile(self.dense_distances, 0.9))

    @cached_property
    def tolerance(self) -> Array:
        return self.regression.tolerance(self.sample, self.solution.x)

    @cached_property
    def _shifts(self) -> Array:
        return self.rows.matvec(self.solution.shift)
