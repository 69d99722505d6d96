"""This module factors AᵀDA. It eliminates the pivot, and factors what is left densely.

Three other routes serve where that would be too much: `two_way.py` for a second large factor,
`sparse_factor.py` for rare words, and `row_space.py` for more columns than rows.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._errors import InputError
from sparkl1._linalg.matrix import (
    DENSE_ADVANTAGE,
    MOST_DENSE_CELLS,
    Factor,
    Matrix,
    gram_of,
    level_sums,
    scaled_rows,
)
from sparkl1._linalg.normal import two_way
from sparkl1._linalg.normal.cholesky import RidgedCholesky, Solver
from sparkl1._linalg.normal.pivot import Orthogonal, Pivot, times
from sparkl1._linalg.normal.row_space import RowSpace
from sparkl1._linalg.normal.sparse_factor import SparseEquations
from sparkl1._linalg.normal.two_way import TwoWay
from sparkl1._numeric import Array, Indices, as_dense, or_one

MOST_FACTORED = 16_000  # columns. Lower limits are checked earlier, where the design shows enough.
FINE = 1e-9  # the accuracy of an iterative solve, in the norm of AᵀDA, unless less will do


def eliminate_pivot(totals: Array, cross: Any) -> tuple[Any, Array]:
    """Return T⁻¹C and CᵀT⁻¹C, for the pivot's block T = diag(totals) and its cross block C.

    C is an array, which is overwritten, or a CSR table.
    """
    if isinstance(cross, np.ndarray):
        roots = np.sqrt(or_one(totals))[:, None]
        explained = np.divide(cross, roots, out=cross).T @ cross
        return np.divide(cross, roots, out=cross), explained
    shares = scaled_rows(cross, 1 / or_one(totals))
    return shares, (cross.T @ shares).toarray()


@dataclass(frozen=True)
class Elimination:
    """This is AᵀDA with its pivot eliminated.

    The border is what remains, with the dense columns first, except for any second factor.
    """

    equations: "NormalEquations"
    layers: Orthogonal
    means: Array  # of each dense column, by layer and block
    shares: list[Any]  # for each layer, of the border's levels in each block; dense or sparse
    complement: Array  # the border's Schur complement
    diagonal: Array  # of the border before the elimination
    second: TwoWay | None = None

    def solver(self, is_mild: bool) -> Solver:
        if self.second:
            solve_rest = self.second.factor(self.complement, self.diagonal, is_mild)
        else:
            solve_rest = RidgedCholesky(self.complement, self.diagonal).solve

        def solve(right: Array, accuracy: float) -> Array:
            own, rest = self.reduced(right)
            return self.expanded(own, solve_rest(rest, accuracy))

        return solve_rest if self.equations.rows.is_dense else solve

    def reduced(self, right: Array) -> tuple[Array, Array]:
        """Return the pivot's solution if all else were 0, and the right side for all else."""
        equations, totals, dense = self.equations, self.layers.totals, len(self.means)
        own = self.layers.gradient(np.append(right, 0)[equations.pivot.columns]) * (totals > 0)
        rest, border = right[equations.rest], len(self.diagonal)
        for layer, sums in enumerate(own):
            rest[:dense] -= self.means[:, layer] @ sums
            rest[dense:border] -= self.shares[layer].T @ sums
        if self.second:
            rest[border:] -= self.second.shares.T @ own[0]
        return own / or_one(totals), rest

    def expanded(self, own: Array, rest: Array) -> Array:
        """Return the whole solution, given the first result of `reduced` and all the rest."""
        equations, dense, border = self.equations, len(self.means), len(self.diagonal)
        for layer, effects in enumerate(own):
            effects -= rest[:dense] @ self.means[:, layer] + self.shares[layer] @ rest[dense:border]
        if self.second:
            own[0] -= self.second.shares @ rest[border:]
        x = np.empty(equations.rows.columns + 1)
        x[equations.pivot.columns], x[equations.rest] = self.layers.step(own), rest
        return x[:-1]


@dataclass(frozen=True)
class Factorisation:
    solver: Solver

    def solve(self, right: Array, accuracy: float = FINE) -> Array:
        """Solve AᵀDA·x = right. The entry of x is 0 for a column without rows.

        An iterative solve may fall short of the accuracy, so whatever matters must be checked.
        """
        return self.solver(right, accuracy)


def partition(rows: Matrix) -> tuple[Pivot, Factor | None, Indices]:
    """Return the pivot, a second factor if it is to be solved iteratively, and the border."""
    pivot, second = Pivot.of(rows), None
    is_border = np.ones(rows.columns + 1, bool)
    is_border[pivot.columns], is_border[-1] = False, False
    if pivot.is_factor and len(rows.factors) > 1:
        others = (each for each in rows.factors if is_border[each.span.start])
        largest = max(others, key=lambda each: each.size)
        work = len(rows) * min(len(rows) / pivot.size, largest.size)
        if two_way.suits(largest.size, rows.columns - pivot.width - largest.size, len(rows), work):
            second, is_border[largest.span] = largest, False
    return pivot, second, np.flatnonzero(is_border)


class NormalEquations:
    """This class prepares a matrix A once, so that AᵀDA can be factored for many weights D."""

    def __init__(self, rows: Matrix) -> None:
        self.rows = rows
        self.pivot, self.second, self.rest = partition(rows)
        if rows.is_dense:
            return
        if len(self.rest) > MOST_FACTORED:
            raise InputError(
                f"{len(self.rest):,} columns are in use besides the largest factor and its slopes, "
                "which is too many; leave some out, or with the lasso raise alpha"
            )
        self.others = rows.select(self.rest).levels
        blocks, size = self.pivot.blocks, self.pivot.size
        self.with_pivot = _CrossTable(blocks, size, self.others) if self.pivot.values else None
        self.sparse_gram = gram_of(self.others.as_sparse()) if self.others.sparse else None
        if second := self.second:
            self.rest = np.append(self.rest, np.arange(second.span.start, second.span.stop))
            alone = Matrix(rows.dense[:0], (second.codes,), (second.size,))
            self.pairs = _CrossTable(blocks, size, alone, may_be_dense=False)
            self.with_second = _CrossTable(second.codes, second.size, self.others)
            self.unpaired = np.flatnonzero((blocks == size) | (second.codes == second.size))

    def eliminate(self, weights: Array) -> Elimination:
        dense, pivot, layers = self.rows.dense, self.pivot, self.pivot.orthogonal(weights)
        means, count = np.zeros((len(dense), *layers.totals.shape)), len(dense)
        if self.rows.is_dense:
            gram = self.rows.gram(weights).dense
            return Elimination(self, layers, means, [], gram, gram.diagonal().copy())
        # Each level's mean is taken from its rows, since subtracting Gram matrices would cancel.
        within = dense.copy()
        for layer, (cells, totals) in enumerate(zip(layers.values, layers.totals)):
            scaled = times(weights, cells)
            for mean, column in zip(means[:, layer], within):
                mean[:] = pivot.sums(scaled * column) / or_one(totals)
                column -= times(pivot.spread(mean), cells)
        weighted = within * weights
        complement = np.empty((count + self.others.columns,) * 2)
        complement[:count, :count] = weighted @ within.T
        for place, column in enumerate(weighted):
            complement[place, count:] = complement[count:, place] = self.others.rmatvec(column)
        self._tabulate_others(weights, complement[count:, count:])
        diagonal, shares = complement.diagonal().copy(), []
        diagonal[:count] += (means**2 * layers.totals).sum(axis=(1, 2))
        for cells, totals in zip(layers.values, layers.totals):
            assert self.with_pivot
            own, explained = eliminate_pivot(totals, self.with_pivot.of(times(weights, cells)))
            complement[count:, count:] -= explained
            shares.append(own)
        second = self._two_way(weights, weighted, layers, shares[0]) if self.second else None
        return Elimination(self, layers, means, shares, complement, diagonal, second)

    def factor(
        self, weights: Array, least_dense: Array | float = 0.0, is_mild: bool = False
    ) -> Factorisation:
        """Factor AᵀDA. The ridge treats the dense columns' diagonal as at least `least_dense`.

        `is_mild` says that the weights differ little, and that rough solves will do.
        """
        if route := self._sparse_route:
            least = np.zeros(self.rows.columns)
            least[: self.rows.dense_columns] = least_dense
            return Factorisation(route.solver(weights, least))
        elimination = self.eliminate(weights)
        dense = elimination.diagonal[: len(self.rows.dense)]
        np.maximum(dense, least_dense, out=dense)
        return Factorisation(elimination.solver(is_mild))

    @cached_property
    def _sparse_route(self) -> SparseEquations | RowSpace | None:
        if self.second or not self.rows.sparse:
            return None
        by_rows = RowSpace.of(self.rows, border := len(self.rest))
        return SparseEquations.of(self.rows, by_rows.size if by_rows else border) or by_rows

    def _two_way(self, weights: Array, weighted: Array, layers: Orthogonal, shares: Any) -> TwoWay:
        """`weighted` has the dense columns' weighted residuals, and `shares` the border's."""
        assert self.second
        (codes, size, _), pivot, pairs = self.second, self.pivot, self.pairs.of(weights)
        crossed = as_dense(self.with_second.of(weights)) - as_dense(pairs.T @ shares)
        coupling = np.vstack([*(level_sums(codes, size, each) for each in weighted), crossed.T])
        own = weights[self.unpaired]
        alone = level_sums(pivot.blocks[self.unpaired], pivot.size, own)
        ground = level_sums(codes[self.unpaired], size, own)
        return TwoWay(pairs, layers.totals[0], alone, ground, coupling)

    def _tabulate_others(self, weights: Array, gram: Array) -> None:
        """Write the block of the border's levels into a dense array."""
        if self.sparse_gram:
            gram[:] = self.sparse_gram(weights)
            return
        for codes, size, span in self.others.factors:
            gram[span, span] = np.diag(level_sums(codes, size, weights))
        for one, other in itertools.combinations(self.others.factors, 2):
            pairs = other.codes * (one.size + 1) + one.codes
            cells = np.bincount(pairs, weights, (other.size + 1) * (one.size + 1))
            gram[other.span, one.span] = cells.reshape(other.size + 1, -1)[:-1, :-1]
            gram[one.span, other.span] = gram[other.span, one.span].T


class _CrossTable:
    """This table sums weighted cells by the row's code and the column. Pairs are indexed once."""

    def __init__(self, codes: Any, size: int, others: Matrix, may_be_dense: bool = True) -> None:
        self.shape, self.parts = (size, others.columns), others.entries
        spare = size * others.columns  # the cell of rows that lack either level
        cells, counts = [codes[:0]], np.zeros(size)
        for part in self.parts:
            own = codes[part.rows]
            places = own * others.columns + part.span.start + part.codes
            cells.append(np.where((own < size) & (part.codes < part.size), places, spare))
            counts += level_sums(own, size)
        self.cells, filled = np.concatenate(cells), np.minimum(counts, others.columns)
        cheap = spare * others.columns <= DENSE_ADVANTAGE * (filled @ filled + len(codes))
        self.is_dense = may_be_dense and cheap and spare <= MOST_DENSE_CELLS
        if not self.is_dense:
            pairs, self.cells = np.unique(self.cells, return_inverse=True)
            levels, columns = np.divmod(pairs[pairs < spare], others.columns)
            self.columns = columns.astype(np.int32)
            self.starts = np.searchsorted(levels, np.arange(size + 1)).astype(np.int32)

    def of(self, weights: Array) -> Any:
        cells = [each.weighted(weights) for each in self.parts]
        terms = cells[0] if len(cells) == 1 else np.concatenate([weights[:0], *cells])
        if self.is_dense:
            return level_sums(self.cells, int(np.prod(self.shape)), terms).reshape(self.shape)
        from scipy.sparse import csr_array

        sums = level_sums(self.cells, len(self.columns), terms)
        return csr_array((sums, self.columns, self.starts), self.shape)
