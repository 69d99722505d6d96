"""The solvers work in these well-conditioned coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import Matrix, level_sums, with_data
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, Indices, or_one, rough_norms


@dataclass(frozen=True)
class Standardising:
    """Each sparse column is scaled to cells of about 1. A slope is first centred in its level.

    Else a slope on a year or a timestamp would be almost the level's own dummy.
    """

    means: Any  # sparse, with a row for each level of the factors, and a column for each slope
    scales: Array

    @classmethod
    def of(cls, rows: Matrix) -> "Standardising":
        from scipy.sparse import csc_array, hstack

        levels, count = sum(rows.sizes), sum(rows.widths)
        means = csc_array((levels, count))
        if levels:
            means = csc_array(hstack([_means_in_levels(rows, each) for each in rows.sparse]))
        cells = cls(means, np.ones(count)).rows(rows).sparse
        sizes = np.concatenate([_root_mean_squares(each) for each in cells])
        return cls(means, 2.0 ** np.round(np.log2(or_one(sizes))))

    def rows(self, rows: Matrix) -> Matrix:
        parts = zip(self._shifted(rows, -1), self._by_part(rows, self.scales))
        sparse = tuple(with_data(each, each.data / own[each.indices]) for each, own in parts)
        return replace(rows, sparse=sparse)

    def original_rows(self, rows: Matrix) -> Matrix:
        parts = zip(rows.sparse, self._by_part(rows, self.scales))
        sparse = tuple(with_data(each, each.data * own[each.indices]) for each, own in parts)
        return replace(rows, sparse=self._shifted(replace(rows, sparse=sparse), 1))

    def gradient(self, sums: Array) -> Array:
        levels, slopes = np.split(sums, [self.means.shape[0]])
        return np.append(levels, (slopes - self.means.T @ levels) / self.scales)

    def step(self, step: Array) -> Array:
        levels, slopes = np.split(step, [self.means.shape[0]])
        return np.append(levels - self.means @ (slopes / self.scales), slopes / self.scales)

    def new_step(self, step: Array) -> Array:
        levels, slopes = np.split(step, [self.means.shape[0]])
        return np.append(levels + self.means @ slopes, slopes * self.scales)

    def _shifted(self, rows: Matrix, sign: int) -> tuple[Any, ...]:
        if not self.means.nnz:
            return rows.sparse
        dummies = replace(rows.levels, sparse=()).as_sparse()
        places = self._by_part(rows, np.arange(len(self.scales)))
        pairs = zip(rows.sparse, places)
        return tuple(part + sign * (dummies @ self.means[:, own]) for part, own in pairs)

    @staticmethod
    def _by_part(rows: Matrix, values: Any) -> list[Any]:
        return np.split(values, np.cumsum(rows.widths)[:-1])


def _root_mean_squares(part: Any) -> Array:
    squares = level_sums(part.indices, part.shape[1], part.data**2)
    return np.sqrt(squares / or_one(level_sums(part.indices, part.shape[1])))


def _means_in_levels(rows: Matrix, part: Any) -> Any:
    """Return each column's mean in the level, if any, that explains over half of its squares."""
    from scipy.sparse import coo_array

    dummies = replace(rows.levels, sparse=()).as_sparse()
    sums = coo_array(dummies.T @ part)
    means = sums.data / or_one(dummies.T @ np.ones(len(rows)))[sums.row]
    shares = (
        sums.data * means / or_one(level_sums(part.indices, part.shape[1], part.data**2))[sums.col]
    )
    order = np.flatnonzero(shares > 0.5)[np.argsort(-shares[shares > 0.5], kind="stable")]
    best = order[np.unique(sums.col[order], return_index=True)[1]]
    return coo_array((means[best], (sums.row[best], sums.col[best])), sums.shape)


@dataclass(frozen=True)
class Coordinates:
    """Dense columns, less what the levels explain of them, are whitened. Dummies stay as they are.

    With the rows (z, d) of dense cells and levels, the new rows are (Wᵀ(z - P·d), d), except that
    the sparse columns of d are standardised.
    """

    whitener: Array  # W
    projection: Array  # P: a row for each dense column, and a column for each level
    sparse: Standardising | None = None

    @classmethod
    def without_factors(cls, whitener: Array) -> "Coordinates":
        return cls(whitener, np.zeros((len(whitener), 0)))

    @classmethod
    def keeping_all(cls, rows: Matrix) -> "Coordinates":
        """Whiten the dense columns by themselves, which takes no solve with the levels."""
        projection = np.zeros((rows.dense_columns, rows.levels.columns))
        sparse = Standardising.of(rows) if rows.sparse else None
        return cls(regular_inverse(rows.dense), projection, sparse)

    def rows(self, rows: Matrix) -> Matrix:
        white = rows.with_dense(self.whitener.T @ self.unexplained(rows))
        return self.sparse.rows(white) if self.sparse else white

    def levels(self, rows: Matrix) -> Matrix:
        return self.sparse.rows(rows.levels) if self.sparse else rows.levels

    def unexplained(self, rows: Matrix) -> Array:
        if rows.is_dense:
            return rows.dense
        return rows.dense - rows.levels.matvec(self.projection)

    def norms(self, rows: Matrix) -> Array:
        """Estimate the length of each row's dense part in the new coordinates."""
        return rough_norms(self.whitener, self.unexplained(rows))

    def gradient(self, sums: Array) -> Array:
        """Convert a sum of rows, such as a gradient, to the new coordinates."""
        dense, levels = np.split(sums, [len(self.whitener)])
        dense = (dense - self.projection @ levels) @ self.whitener
        return np.concatenate([dense, self.sparse.gradient(levels) if self.sparse else levels])

    def step(self, step: Array) -> Array:
        """Convert a step from the new coordinates to the old."""
        white, levels = np.split(step, [self.whitener.shape[1]])
        dense, levels = self.whitener @ white, self.sparse.step(levels) if self.sparse else levels
        return np.concatenate([dense, levels - dense @ self.projection])

    def fit(self, rows: Matrix, values: Array) -> Array:
        """Return the x for which rows·x fits the values by least squares."""
        white = self.rows(rows)
        factorisation = NormalEquations(white).factor(np.ones(len(rows)))
        return self.step(factorisation.solve(white.rmatvec(values)))

    def axes(self, like: Matrix, columns: Indices) -> Matrix:
        """Return the rows that the new coordinates turn into these rows of the identity matrix."""
        units = like.unit_rows(columns)
        units = self.sparse.original_rows(units) if self.sparse else units
        dense = np.linalg.solve(self.whitener.T, units.dense) if len(units.dense) else units.dense
        return units.with_dense(dense + units.levels.matvec(self.projection))
