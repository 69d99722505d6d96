"""A sample can show a linear dependence that one row breaks, so each pass tests every row."""

from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices
from sparkl1._problem.regression import Regression

# A row breaks a relation if it misses by this share of its terms, ten times the relation's error.
BROKEN = 1e-10
MOST_APART = 16  # relations; more are tested as one random mixture


@dataclass(frozen=True)
class Relations:
    aliased: list[int]
    vectors: Array  # with a row for each test, which a centred row of the data should make 0
    offsets: Array  # the size of the terms that centring took out

    @classmethod
    def of(cls, regression: Regression, rng: np.random.Generator) -> "Relations | None":
        """Return the tests. Columns of zeros have their own, since they have no scale to mix by."""
        if not (aliased := regression.aliased):
            return None
        relations, magnitudes = regression.space.relations, regression.magnitudes
        is_dense = len(magnitudes) == len(regression.centre)
        are_apart = is_dense and len(relations) <= MOST_APART
        vectors = np.zeros((2 + len(relations) * are_apart, len(magnitudes)))
        for place, each in enumerate(relations, 2):
            terms = np.abs(each.values) @ magnitudes[each.columns]
            size = terms / (magnitudes[each.columns].sum() or 1) or 1.0
            test = 0 if len(each.columns) == 1 else place if are_apart else 1
            vectors[test, each.columns] += rng.uniform(1, 2) * each.values / size
        vectors = vectors[vectors.any(axis=1)]
        offsets = np.abs(vectors[:, : len(regression.centre)]) @ np.abs(regression.centre)
        return cls(aliased, vectors, offsets)

    def broken_by(self, rows: Matrix) -> Indices:
        terms = abs(rows).matvec(np.abs(self.vectors)) + self.offsets[:, None]
        return np.flatnonzero((np.abs(rows.matvec(self.vectors)) > BROKEN * terms).any(axis=0))
