"""This module factors AᵀDA by eliminating the diagonal block of the largest factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparkl1._linalg.matrix import Matrix, level_sums
from sparkl1._numeric import Array, or_one

# Shares of the diagonal, tried in turn. The first is just above the elimination's rounding.
RIDGES = (1e-14, 1e-12, 1e-10, 1e-8)
# A dense product of cross-tables takes about this many multiplications for one of a sparse product.
DENSE_ADVANTAGE = 100
MOST_DENSE_CELLS = 1 << 24


def eliminate_pivot(totals: Array, cross: Any) -> tuple[Any, Array]:
    """Return T⁻¹C and CᵀT⁻¹C, for the pivot's block T = diag(totals) and its cross block C.

    C is an array, which is overwritten, or a CSR table.
    """
    if isinstance(cross, np.ndarray):
        roots = np.sqrt(or_one(totals))[:, None]
        explained = np.divide(cross, roots, out=cross).T @ cross
        return np.divide(cross, roots, out=cross), explained
    cells = cross.data / np.repeat(or_one(totals), np.diff(cross.indptr))
    shares = type(cross)((cells, cross.indices, cross.indptr), cross.shape)
    return shares, (cross.T @ shares).toarray()


@dataclass(frozen=True)
class Elimination:
    """This is AᵀDA with its pivot, the largest factor, eliminated. Other columns stay in order."""

    pivot: slice  # its columns
    totals: Array  # the pivot's diagonal block
    means: Array  # of each dense column within each of its levels
    shares: Any  # of each other level within each of its levels; dense or sparse
    complement: Array  # the Schur complement
    diagonal: Array  # of the other columns before the elimination

    def factor(self) -> "Factorisation":
        """Factor the Schur complement. A ridge holds still any direction that no row determines."""
        scale = 1 / np.sqrt(or_one(self.diagonal))
        for ridge in RIDGES:
            scaled = self.complement * scale * scale[:, None]
            scaled[np.diag_indices_from(scaled)] += np.where(self.diagonal > 0, ridge, 1)
            try:
                cholesky = cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            return Factorisation(self, scale * (self.diagonal > 0), cholesky)
        raise np.linalg.LinAlgError("the normal equations are not positive definite")


@dataclass(frozen=True)
class Factorisation:
    elimination: Elimination
    scale: Array
    cholesky: Any

    def solve(self, right: Array) -> Array:
        """Solve AᵀDA·x = right. The entry of x is 0 for a column without rows."""
        parts, pivot = self.elimination, self.elimination.pivot
        own, dense = right[pivot], len(parts.means)
        x = np.concatenate([right[: pivot.start], right[pivot.stop :]])
        x[:dense] -= parts.means @ own
        x[dense:] -= parts.shares.T @ own
        if len(x):
            x = self.scale * cho_solve(self.cholesky, self.scale * x, check_finite=False)
        own = own * (parts.totals > 0) / or_one(parts.totals)
        own -= x[:dense] @ parts.means + parts.shares @ x[dense:]
        return np.concatenate([x[: pivot.start], own, x[pivot.start :]])


class NormalEquations:
    """This class prepares a matrix A once, so that AᵀDA can be factored for many weights D."""

    def __init__(self, rows: Matrix) -> None:
        self.rows = rows
        if rows.factors:
            self.codes, self.size, self.pivot = rows.pivot
            others = (each[:2] for each in rows.factors if each.span != self.pivot)
            self.others = Matrix(rows.dense[:0], *map(tuple, zip(*others)))
            self.with_pivot = _CrossTable(self.codes, self.size, self.others)

    def eliminate(self, weights: Array) -> Elimination:
        dense = self.rows.dense
        if not self.rows.codes:
            gram, none = self.rows.gram(weights).dense, np.zeros((0, 0))
            diagonal = gram.diagonal().copy()
            return Elimination(slice(0, 0), np.zeros(0), dense[:, :0], none, gram, diagonal)
        totals = level_sums(self.codes, self.size, weights)
        means = np.zeros((len(dense), self.size + 1))
        # Each level's mean is taken from its rows, since subtracting Gram matrices would cancel.
        within = np.empty_like(dense)
        for mean, column, rest in zip(means, dense, within):
            mean[:-1] = level_sums(self.codes, self.size, weights * column) / or_one(totals)
            np.subtract(column, mean.take(self.codes, mode="clip"), out=rest)
        means, weighted, count = means[:, :-1], within * weights, len(dense)
        complement = np.empty((count + self.others.columns,) * 2)
        complement[:count, :count] = weighted @ within.T
        for place, column in enumerate(weighted):
            complement[place, count:] = complement[count:, place] = self.others.rmatvec(column)
        self._tabulate_others(weights, complement[count:, count:])
        diagonal = complement.diagonal().copy()
        diagonal[:count] += means**2 @ totals
        shares, explained = eliminate_pivot(totals, self.with_pivot.of(weights))
        complement[count:, count:] -= explained
        return Elimination(self.pivot, totals, means, shares, complement, diagonal)

    def factor(self, weights: Array, least_dense: Array | float = 0.0) -> Factorisation:
        """Factor AᵀDA. The ridge treats the dense columns' diagonal as at least `least_dense`."""
        elimination = self.eliminate(weights)
        dense = elimination.diagonal[: len(self.rows.dense)]
        np.maximum(dense, least_dense, out=dense)
        return elimination.factor()

    def _tabulate_others(self, weights: Array, gram: Array) -> None:
        """Write the other levels' block into a dense array, faster than `gram` builds its own."""
        for place, (codes, size, span) in enumerate(self.others.factors):
            gram[span, span] = np.diag(level_sums(codes, size, weights))
            for earlier, count, across in self.others.factors[:place]:
                pairs = codes * (count + 1) + earlier
                cells = np.bincount(pairs, weights, (size + 1) * (count + 1))
                gram[span, across] = cells.reshape(size + 1, -1)[:-1, :-1]
                gram[across, span] = gram[span, across].T


class _CrossTable:
    """This table sums weights by pair of pivot level and other level. Pairs are indexed once."""

    def __init__(self, codes: Any, size: int, others: Matrix) -> None:
        self.shape = size, others.columns
        spare = size * others.columns  # the cell of rows that lack either level
        first = codes * others.columns
        cells = [
            np.where((codes < size) & (own < count), first + span.start + own, spare)
            for own, count, span in others.factors
        ]
        self.factors, self.cells = len(cells), np.concatenate([codes[:0], *cells])
        filled = np.minimum(level_sums(codes, size) * len(cells), others.columns)
        cheap = spare * others.columns <= DENSE_ADVANTAGE * (filled @ filled + len(codes))
        self.is_dense = cheap and spare <= MOST_DENSE_CELLS
        if not self.is_dense:
            pairs, self.cells = np.unique(self.cells, return_inverse=True)
            self.levels, self.columns = np.divmod(pairs[pairs < spare], others.columns)
            self.starts = np.searchsorted(self.levels, np.arange(size + 1))

    def of(self, weights: Array) -> Any:
        weights = np.tile(weights, self.factors)
        if self.is_dense:
            return level_sums(self.cells, int(np.prod(self.shape)), weights).reshape(self.shape)
        from scipy.sparse import csr_array

        sums = level_sums(self.cells, len(self.levels), weights)
        return csr_array((sums, self.columns, self.starts), self.shape)
