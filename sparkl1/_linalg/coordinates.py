"""The solvers work in these well-conditioned coordinates."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal import NormalEquations
from sparkl1._numeric import Array, Indices, rough_norms


@dataclass(frozen=True)
class Coordinates:
    """Dense columns, less what the factors explain of them, are whitened. Levels stay as they are.

    With the rows (z, d) of dense cells and dummies, the new rows are (Wᵀ(z - P·d), d).
    """

    whitener: Array  # W
    projection: Array  # P: a row for each dense column, and a column for each level

    @classmethod
    def without_factors(cls, whitener: Array) -> "Coordinates":
        return cls(whitener, np.zeros((len(whitener), 0)))

    def rows(self, rows: Matrix) -> Matrix:
        return rows.with_dense(self.whitener.T @ self.unexplained(rows))

    def unexplained(self, rows: Matrix) -> Array:
        if not rows.codes:
            return rows.dense
        return rows.dense - rows.levels.matvec(self.projection)

    def norms(self, rows: Matrix) -> Array:
        """Estimate the length of each row's dense part in the new coordinates."""
        return rough_norms(self.whitener, self.unexplained(rows))

    def gradient(self, sums: Array) -> Array:
        """Convert a sum of rows, such as a gradient, to the new coordinates."""
        dense, levels = np.split(sums, [len(self.whitener)])
        return np.concatenate([(dense - self.projection @ levels) @ self.whitener, levels])

    def step(self, step: Array) -> Array:
        """Convert a step from the new coordinates to the old."""
        white, levels = np.split(step, [self.whitener.shape[1]])
        dense = self.whitener @ white
        return np.concatenate([dense, levels - dense @ self.projection])

    def fit(self, rows: Matrix, values: Array) -> Array:
        """Return the x for which rows·x fits the values by least squares."""
        white = self.rows(rows)
        factorisation = NormalEquations(white).factor(np.ones(len(rows)))
        return self.step(factorisation.solve(white.rmatvec(values)))

    def axes(self, like: Matrix, columns: Indices) -> Matrix:
        """Return the rows that the new coordinates turn into these rows of the identity matrix."""
        units = like.unit_rows(columns)
        dense = np.linalg.solve(self.whitener.T, units.dense) if len(units.dense) else units.dense
        return units.with_dense(dense + units.levels.matvec(self.projection))
