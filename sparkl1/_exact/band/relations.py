"""A sample can show a linear dependence that one row breaks, so each pass tests every row."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices
from sparkl1._problem.regression import Regression

MOST_APART = 16  # tests; more relations share them, as random mixtures


@dataclass(frozen=True)
class Relations:
    aliased: list[int]
    vectors: Array  # with a row for each test, which a centred row of the data should make 0
    allowances: Array  # for each test and column, the miss that a cell of size 1 excuses
    floors: Array  # for each test, the miss that any row is allowed

    @classmethod
    def of(cls, regression: Regression, rng: np.random.Generator) -> "Relations | None":
        """Return the tests. Columns of zeros share one, and so do the relations among levels."""
        if not (aliased := regression.aliased):
            return None
        sizes, dense = regression.usual_cells, len(regression.centre)
        vectors, allowances = np.zeros((2, 2 + MOST_APART, len(sizes)))
        for place, relation in enumerate(regression.space.relations):
            columns, values = relation.columns, relation.values
            # In these units no relation's rounding hides another's miss.
            unit = relation.tolerance * (np.abs(values) @ sizes[columns])
            test = 0 if not unit else 1 if columns.min() >= dense else 2 + place % MOST_APART
            values = rng.uniform(1, 2) * values / (unit or 1)
            vectors[test, columns] += values
            allowances[test, columns] += relation.tolerance * np.abs(values)
        used = vectors.any(axis=1)
        return cls(aliased, vectors[used], allowances[used], allowances[used] @ sizes)

    def broken_by(self, rows: Matrix) -> Indices:
        allowed = abs(rows).matvec(self.allowances) + self.floors[:, None]
        return np.flatnonzero((np.abs(rows.matvec(self.vectors)) > allowed).any(axis=0))
