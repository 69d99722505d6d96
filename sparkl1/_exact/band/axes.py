"""A band measures a step along axes on which the errors of a solution are nearly independent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.coordinates import Standardising
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._numeric import Array, Indices, column_norms, or_one, stream
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Regression

ENTANGLED = 0.3  # of a column's variance: if levels explain more, their part is taken out of it
SIMULATIONS, ROUGH = 10, 0.1  # solves that show how levels disturb one another, and their accuracy


@dataclass(frozen=True)
class Axes:
    """The axes are the dense features less their means, the levels, and the standardised slopes.

    The constant that this leaves over belongs to the factors, or without any to the intercept.
    """

    columns: Indices  # the dense ones, in a block
    means: Array
    has_intercept: bool
    entangled: Indices  # places among `columns`
    projection: Array  # of those on the levels
    sparse: Standardising | None
    inflation: Array  # of each level's variance, by the errors of the other levels

    @classmethod
    def of(cls, regression: Regression, sample: Sample, has_intercept: bool) -> "Axes":
        rows, features = sample.matrix, np.sort(regression.target.features)
        columns = features[features < rows.dense_columns].astype(int)
        columns = columns[int(has_intercept and bool(rows.factors)) :]
        means = np.zeros(len(columns))
        if has_intercept or rows.factors:
            means = (sample.values @ (1 / sample.chance))[columns] / (1 / sample.chance).sum()
            means[: int(not rows.factors)] = 0
        entangled, projection = _entangled(regression, rows, columns)
        means[entangled] = 0
        sparse = Standardising.of(rows) if rows.sparse else None
        inflation = _inflation(regression, sample, sparse)
        return cls(columns, means, has_intercept, entangled, projection, sparse, inflation)

    def dense(self, rows: Matrix) -> Array:
        cells = rows.cells(self.columns) - self.means[:, None]
        if len(self.entangled):
            cells[self.entangled] -= rows.levels.matvec(self.projection)
        return cells

    def lengths(self, rows: Matrix, bases: Sequence[Array]) -> Array:
        """Return the length of each row's dense part in each basis, which may be a diagonal."""
        found = np.zeros((len(bases), len(rows)))
        full = [place for place, basis in enumerate(bases) if basis.ndim == 2 and basis.any()]
        plain = [place for place, basis in enumerate(bases) if basis.ndim == 1]
        weights = np.square([bases[place] for place in plain])
        for part, piece in rows.in_pieces() if len(self.columns) else ():
            cells = self.dense(piece)
            for place in full:
                found[place, part] = column_norms(bases[place].T @ cells)
            if plain:
                found[plain, part] = np.sqrt(weights @ np.square(cells, out=cells))
        return found

    def levels(self, rows: Matrix) -> Matrix:
        return self.sparse.rows(rows.levels) if self.sparse else rows.levels

    def split(self, step: Array, has_factors: bool) -> tuple[Array, Array, float] | None:
        """Return a step along the dense axes and the levels, and its constant.

        Return None if it moves a column that has no axis.
        """
        others, levels = np.split(step.copy(), [len(step) - len(self.inflation)])
        dense = others[self.columns]
        constant = float(self.means @ dense)
        if self.has_intercept and has_factors:
            constant, others[0] = constant + others[0], 0
        elif self.has_intercept:
            dense[0], constant = dense[0] + constant, 0.0
        if np.delete(others, self.columns).any():
            return None
        levels += dense[self.entangled] @ self.projection
        return dense, self.sparse.new_step(levels) if self.sparse else levels, constant


def _entangled(regression: Regression, rows: Matrix, columns: Indices) -> tuple[Indices, Array]:
    """Find the columns that levels largely explain, as a route does a flight's distance."""
    kept, first = regression.kept, rows.dense_columns
    projection = np.zeros((first, rows.columns - first))
    if not rows.is_dense:
        cells = np.ix_(kept[kept < first], kept[kept >= first] - first)
        projection[cells] = regression.space.coordinates.projection
    projection, few = projection[columns], rows.take(slice(None, None, 1 + len(rows) // 5000))
    rest = few.cells(columns) - few.levels.matvec(projection)
    places = np.flatnonzero(rest.var(axis=1) < (1 - ENTANGLED) * few.cells(columns).var(axis=1))
    return places, projection[places]


def _inflation(regression: Regression, sample: Sample, sparse: Standardising | None) -> Array:
    """Fit the levels to noise, and compare each with the fit that it would get by itself."""
    levels = sparse.rows(sample.matrix.levels) if sparse else sample.matrix.levels
    is_one_factor = len(levels.factors) == 1 and not levels.sparse
    kept = regression.kept[regression.kept >= len(sample.values)] - len(sample.values)
    if is_one_factor or not len(kept) or len(regression.holdable):
        return np.ones(levels.columns)
    ones, rng = np.ones(len(levels)), stream(0, 6)
    factorisation = NormalEquations(levels.select(kept)).factor(ones, is_mild=True)
    squares, excess = levels.with_cells(np.square).rmatvec(ones), np.zeros(levels.columns)
    for _ in range(SIMULATIONS):
        pulls = levels.rmatvec(12**0.5 * (rng.random(len(levels)) - 0.5))
        differences = -pulls / or_one(squares)
        differences[kept] += factorisation.solve(pulls[kept], ROUGH)
        for _, _, span in levels.factors:  # a constant can pass from one factor to another
            differences[span] -= np.average(differences[span], weights=squares[span])
        excess += differences**2 * squares
    return 1 + excess / SIMULATIONS
