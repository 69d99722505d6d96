"""Rare words share few rows, so their normal equations often have a sparse factorisation."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparkl1._linalg.matrix import Matrix, scaled_rows, with_data
from sparkl1._linalg.normal.cholesky import RIDGES, Solver
from sparkl1._numeric import Array, Indices, or_one

FEWEST_COLUMNS = 400  # fewer are factored densely in no time
ADVANTAGE = 40  # multiplications of a dense factorisation, in the time of one of SuperLU's
DENSEST = 0.05  # of AᵀA: a denser one would fill in, and is not worth ordering
COMMON = 4  # times √columns: a column that meets more others comes last, unordered, to save time
SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


@dataclass(frozen=True)
class SparseEquations:
    order: Indices  # in which the columns are eliminated
    table: Any  # A as a CSR array, with its columns in that order
    transposed: Any

    @classmethod
    def of(cls, rows: Matrix, size: int) -> "SparseEquations | None":
        """Return None unless this is faster than to factor a dense matrix of `size` rows."""
        if size < FEWEST_COLUMNS:
            return None
        counts = np.sum([np.diff(part.indptr) for part in rows.sparse], axis=0, dtype=float)
        if ADVANTAGE * (counts @ counts) > (affordable := size**3 / 6):
            return None
        levels = rows.levels.pattern.as_sparse()
        pairs = levels.T @ levels
        if pairs.nnz > DENSEST * levels.shape[1] ** 2:
            return None
        order = _least_degree_first(pairs)
        if ADVANTAGE * _multiplications(pairs[order][:, order], rows.dense_columns) > affordable:
            return None
        order = np.append(rows.dense_columns + order, np.arange(rows.dense_columns))
        table = rows.as_sparse()[:, order]
        return cls(order, table, table.T.tocsr())

    def solver(self, weights: Array, least_diagonal: Array) -> Solver:
        """Factor AᵀDA with a ridge, as `RidgedCholesky` does."""
        from scipy.sparse import csc_array, diags
        from scipy.sparse.linalg import splu

        gram = self.transposed @ scaled_rows(self.table, weights)
        diagonal = np.maximum(gram.diagonal(), least_diagonal[self.order])
        scale = 1 / np.sqrt(or_one(diagonal))
        gram = scaled_rows(with_data(gram, gram.data * scale[gram.indices]), scale)
        for ridge in RIDGES:
            ridged = csc_array(gram + diags(np.where(diagonal > 0, ridge, 1)))
            try:
                factor = splu(ridged, "NATURAL", **SYMMETRIC)
            except RuntimeError:
                continue
            if (factor.U.diagonal() > 0).all():
                return partial(self._solve, factor, scale * (diagonal > 0))
        raise np.linalg.LinAlgError("the normal equations are not positive definite")

    def _solve(self, factor: Any, scale: Array, right: Array, _accuracy: float) -> Array:
        x = np.empty(len(right))
        x[self.order] = scale * factor.solve(scale * right[self.order])
        return x


def _least_degree_first(pairs: Any) -> Indices:
    """Return SuperLU's minimum-degree order. SciPy gives it only with some factor."""
    from scipy.sparse import csc_array, diags
    from scipy.sparse.linalg import spilu

    degrees = np.diff(pairs.indptr)
    is_rare = degrees < COMMON * len(degrees) ** 0.5
    if len(rare := np.flatnonzero(is_rare)):
        dominant = csc_array(pairs[rare][:, rare] + diags(1e9 * (1 + pairs.diagonal()[rare])))
        dropped = spilu(dominant, 0.5, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC)
        rare = rare[np.argsort(dropped.perm_c)]
    return np.append(rare, np.flatnonzero(~is_rare))


def _multiplications(pairs: Any, dense: int) -> float:
    """Count a Cholesky factorisation's multiplications. Each column's pattern is a bit set."""
    inherited, total = dict[int, int](), 0.0
    for column in range(size := pairs.shape[0]):
        mask = np.zeros(size, bool)
        mask[pairs.indices[pairs.indptr[column] : pairs.indptr[column + 1]]] = True
        own = int.from_bytes(np.packbits(mask[column:], bitorder="little").tobytes(), "little")
        below = (own | inherited.pop(column, 0)) >> 1
        total += (below.bit_count() + dense) ** 2 / 2
        if below:
            gap = (below & -below).bit_length()
            inherited[column + gap] = inherited.get(column + gap, 0) | below >> (gap - 1)
    return total
