"""The passes and the solvers share one matrix type, of dense, coded and sparse columns."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparkl1._numeric import Array, Indices, column_norms, pieces, row_products

# A dense product takes about this many multiplications in the time of one of a sparse product.
DENSE_ADVANTAGE = 100
MOST_DENSE_CELLS = 1 << 24
JOINT_CELLS = 1 << 13  # of a table of combined levels, which then stays in the fastest caches


class Factor(NamedTuple):
    codes: Indices
    size: int
    span: slice  # its columns in the matrix


class Entries(NamedTuple):
    """These are the cells of a factor or of a sparse part. A factor has one in each row."""

    rows: Indices | slice
    codes: Indices  # of the column within the part; `size` stands for none
    values: Array | None  # None means all ones
    size: int
    span: slice

    def weighted(self, weights: Array) -> Array:
        """Multiply each cell by its row's weight."""
        return weights[self.rows] if self.values is None else weights[self.rows] * self.values


class Structure(NamedTuple):
    """This describes what a matrix has besides its dense columns."""

    sizes: tuple[int, ...] = ()  # of the factors
    widths: tuple[int, ...] = ()  # of the sparse parts
    entries: float = 0.0  # in the sparse parts of a usual row

    @property
    def cells(self) -> int:
        """Return the memory that a row needs for these columns, in doubles."""
        return len(self.sizes) + len(self.widths) + round(1.5 * self.entries)


ALL_DENSE = Structure()


@dataclass(frozen=True)
class Matrix:
    """The matrix is A = [Z, D₁, D₂, …, S₁, S₂, …]: dense, factors' dummies, and sparse parts.

    The dummies are never formed. Row i has its 1 in column `codes[f][i]` of factor f, or in none
    if that code is `sizes[f]`. `dense[j]` is column j of Z, so that each column is contiguous.
    Each S is a CSR array. For a factor times a number, it has one code and one value in each row.
    """

    dense: Array
    codes: tuple[Indices, ...] = ()
    sizes: tuple[int, ...] = ()
    sparse: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return self.dense.shape[1]

    @property
    def columns(self) -> int:
        return len(self.dense) + sum(self.sizes) + sum(self.widths)

    @property
    def dense_columns(self) -> int:
        return len(self.dense)

    @property
    def is_dense(self) -> bool:
        return not self.codes and not self.sparse

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(each.shape[1] for each in self.sparse)

    @property
    def structure(self) -> Structure:
        entries = sum(each.nnz for each in self.sparse) / max(1, len(self))
        return Structure(self.sizes, self.widths, entries)

    @cached_property
    def factors(self) -> list[Factor]:
        return list(map(Factor, self.codes, self.sizes, _spans(len(self.dense), self.sizes)))

    @cached_property
    def sparse_parts(self) -> list[tuple[Any, slice]]:
        return list(zip(self.sparse, _spans(len(self.dense) + sum(self.sizes), self.widths)))

    @property
    def entries(self) -> list[Entries]:
        """Return the cells of each factor, and then of each sparse part."""
        coded = (
            Entries(slice(None), codes, None, size, span) for codes, size, span in self.factors
        )
        return [*coded, *(_entries_of(*each) for each in self.sparse_parts)]

    @property
    def largest_factor(self) -> Factor:
        return self.factors[self.sizes.index(max(self.sizes))]

    @property
    def levels(self) -> "Matrix":
        """Return the columns that are not dense. The algorithms call them all levels."""
        return self.with_dense(self.dense[:0])

    @property
    def pattern(self) -> "Matrix":
        """Return the matrix with 1 for each cell that is not 0."""
        return self.with_cells(lambda cells: (cells != 0).astype(np.float64))

    def matvec(self, x: Array) -> Array:
        """Compute A·x, for a vector x or for each row of a matrix of them."""
        product = x[..., : len(self.dense)] @ self.dense
        for codes, factors in self._joint_factors:
            effects = np.zeros((*x.shape[:-1], 1))
            for _, _, span in factors:
                own = np.concatenate([x[..., span], np.zeros((*x.shape[:-1], 1))], axis=-1)
                effects = (effects[..., None] + own[..., None, :]).reshape(
                    *x.shape[:-1], effects.shape[-1] * own.shape[-1]
                )
            for rows in pieces(product.reshape(-1, len(self) or 1)):
                product[..., rows] += effects.take(codes[rows], axis=-1, mode="clip")
        for part, span in self.sparse_parts:
            product += (part @ x[..., span].T).T
        return product

    def rmatvec(self, y: Array) -> Array:
        """Compute Aᵀ·y, for a vector y or for each row of a matrix of them."""
        if y.ndim == 2:  # BLAS multiplies a few vectors faster one by one
            are_apart = not self.is_dense or 0 < len(y) <= 4
            return np.array([*map(self.rmatvec, y)]) if are_apart else row_products(y, self.dense)
        sums = np.empty(self.columns, np.result_type(y, self.dense))
        sums[: len(self.dense)] = self.dense @ y
        for codes, factors in self._joint_factors:
            shape = [size + 1 for _, size, _ in factors]
            table = np.bincount(codes, y, math.prod(shape)).reshape(shape)
            for axis, (_, size, span) in enumerate(factors):
                sums[span] = np.moveaxis(table, axis, 0).reshape(size + 1, -1).sum(axis=1)[:-1]
        for part, span in self.sparse_parts:
            sums[span] = part.T @ y
        return sums

    @cached_property
    def _joint_factors(self) -> list[tuple[Indices, list[Factor]]]:
        """Give small factors one code for their combination, so that one lookup serves them all."""
        joint: list[tuple[Indices, list[Factor]]] = []
        for factor in sorted(self.factors, key=lambda factor: factor.size):
            codes, others = joint[-1] if joint else (factor.codes, [])
            cells = math.prod(size + 1 for _, size, _ in [*others, factor])
            if others and cells <= min(JOINT_CELLS, len(self) // 16):
                joint[-1] = codes * (factor.size + 1) + factor.codes, [*others, factor]
            else:
                joint.append((factor.codes, [factor]))
        return joint

    def add_products(self, sums: Array, scales: Array, right: Array) -> None:
        """Add Aᵀ·diag(scales[k])·right to each sums[k], touching only the levels with rows."""
        sums[:, : len(self.dense)] += (scales[:, None] * self.dense) @ right
        for part in self.entries:
            from scipy.sparse import csc_array

            levels, places = np.unique(part.codes, return_inverse=True)
            rows = np.arange(len(self))[part.rows]
            layout, shape = (
                np.searchsorted(rows, np.arange(len(self) + 1)),
                (len(levels), len(self)),
            )
            for total, own in zip(sums[:, part.span], scales):
                total[levels] += csc_array((part.weighted(own), places, layout), shape) @ right

    def gram(self, weights: Array) -> "Gram":
        """Compute AᵀDA, where D is the diagonal matrix of the weights."""
        if self.is_dense:
            scaled = self.dense * np.sqrt(weights)
            return Gram(scaled @ scaled.T)
        levels = self.levels.as_sparse()
        block = levels.T.tocsr() @ scaled_rows(levels, weights)
        return Gram(self.rmatvec(self.dense * weights).reshape(-1, self.columns), block)

    def norms(self, basis: Array | None = None) -> Array:
        """Return the length of each row's dense part, in the basis if one is given."""
        return column_norms(self.dense if basis is None else basis.T @ self.dense)

    def squares(self, weights: Array) -> Array:
        """Return the diagonal of AᵀDA for the dense columns."""
        return self.dense**2 @ weights

    def largest_cells(self) -> Array:
        """Return a bound on the size of each column's cells."""
        return self._largest_cells

    @cached_property
    def _largest_cells(self) -> Array:
        cells = np.maximum(self.dense.max(axis=1, initial=0), -self.dense.min(axis=1, initial=0))
        largest = np.zeros(self.columns)
        largest[: len(cells)], largest[len(cells) : len(cells) + sum(self.sizes)] = cells, 1
        for part, span in self.sparse_parts:
            np.maximum.at(largest[span], part.indices, np.abs(part.data))
        return largest

    def in_basis(self, basis: Array) -> "Matrix":
        """Replace the dense columns by the combinations of them in the columns of `basis`."""
        return self.with_dense(basis.T @ self.dense)

    def __abs__(self) -> "Magnitudes":
        return Magnitudes(self)

    def cells(self, columns: Indices) -> Array:
        """Return some dense columns, which must be in rising order. Neighbours need no copy."""
        is_run = len(columns) and columns[-1] - columns[0] == len(columns) - 1
        return self.dense[columns[0] : columns[-1] + 1] if is_run else self.dense[columns]

    def in_pieces(self) -> Iterator[tuple[slice, "Matrix"]]:
        """Yield the rows in pieces whose dense cells fit in the CPU cache."""
        parts = pieces(self.dense) if not self.sparse else [slice(None)]  # those slice slowly
        return ((rows, self.take(rows)) for rows in parts)

    def with_dense(self, dense: Array) -> "Matrix":
        return Matrix(dense, self.codes, self.sizes, self.sparse)

    def with_cells(self, function: Callable[[Array], Array]) -> "Matrix":
        """Apply to each cell a function that leaves 0 and 1 as they are."""
        sparse = tuple(with_data(each, function(each.data)) for each in self.sparse)
        return Matrix(function(self.dense), self.codes, self.sizes, sparse)

    def take(self, rows: Indices | slice) -> "Matrix":
        sparse = tuple(each[rows] for each in self.sparse)
        if isinstance(rows, slice):
            codes = tuple(each[rows] for each in self.codes)
            return Matrix(self.dense[:, rows], codes, self.sizes, sparse)
        codes = tuple(each.take(rows) for each in self.codes)
        return Matrix(self.dense.take(rows, axis=1), codes, self.sizes, sparse)

    def select(self, columns: Indices) -> "Matrix":
        """Keep the given columns, which must be in rising order. A part with none disappears."""
        codes, sizes = [], []
        for old, size, span in self.factors:
            if len(levels := _within(columns, span)) == size:
                codes.append(old)
                sizes.append(size)
            elif len(levels):
                renumbered = np.full(size + 1, len(levels))
                renumbered[levels] = np.arange(len(levels))
                codes.append(renumbered.take(old))
                sizes.append(len(levels))
        dense = self.cells(columns[columns < len(self.dense)])
        sparse = tuple(
            part if len(own) == part.shape[1] else part[:, own]
            for part, span in self.sparse_parts
            if len(own := _within(columns, span))
        )
        return Matrix(dense, tuple(codes), tuple(sizes), sparse)

    def unit_rows(self, columns: Indices, cells: Array | float = 1.0) -> "Matrix":
        """Return these rows of the identity matrix, with `cells` for the ones outside factors."""
        dense = cells * (np.arange(len(self.dense))[:, None] == columns)
        codes = tuple(
            np.where((span.start <= columns) & (columns < span.stop), columns - span.start, size)
            for _, size, span in self.factors
        )
        sparse = []
        for part, span in self.sparse_parts:
            own = (span.start <= columns) & (columns < span.stop)
            entries = (cells * own)[own], columns[own] - span.start, np.append(0, np.cumsum(own))
            sparse.append(type(part)(entries, (len(columns), part.shape[1])))
        return Matrix(dense, codes, self.sizes, tuple(sparse))

    def as_array(self) -> Array:
        """Return an array with each column in a row. Any dummies are formed."""
        return self.dense if self.is_dense else self.as_sparse().T.toarray(order="C")

    def as_sparse(self) -> Any:
        from scipy.sparse import csr_array, hstack

        parts, starts = [csr_array(self.dense.T)], np.arange(len(self) + 1)
        for codes, size in zip(self.codes, self.sizes):
            dummies = csr_array((np.ones(len(self)), codes, starts), (len(self), size + 1))
            parts.append(dummies[:, :size])
        return csr_array(hstack([*parts, *self.sparse], "csr"))

    @classmethod
    def join(cls, parts: Sequence["Matrix"]) -> "Matrix":
        if len(filled := [part for part in parts if len(part)]) == 1:
            return filled[0]
        codes = tuple(map(np.concatenate, zip(*(part.codes for part in parts))))
        sparse = tuple(map(stacked, zip(*(part.sparse for part in parts))))
        return cls(np.hstack([part.dense for part in parts]), codes, parts[0].sizes, sparse)


@dataclass(frozen=True)
class Gram:
    """AᵀDA is kept as its rows for the dense columns, and the sparse block of the levels."""

    dense: Array
    levels: Any = 0

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.dense + other.dense, self.levels + other.levels)

    def __mul__(self, factor: float) -> "Gram":
        return Gram(self.dense * factor, self.levels * factor)

    def blocks(self, pivot: Indices) -> tuple[Array, Any, Array]:
        """Return the diagonal of the pivot's columns, their cross block, and all the rest."""
        dense, columns = self.dense.shape
        if dense == columns:
            return np.zeros(0), np.zeros((0, dense)), self.dense
        from scipy.sparse import csr_array, hstack

        others, levels = np.delete(np.arange(columns), pivot), csr_array(self.levels)
        own, rest = pivot - dense, others[dense:] - dense
        cross = csr_array(hstack([csr_array(self.dense[:, pivot].T), levels[own][:, rest]]))
        top = self.dense[:, others]
        bottom = np.hstack([top[:, dense:].T, levels[rest][:, rest].toarray()])
        return levels.diagonal()[own], cross, np.vstack([top, bottom])


@dataclass(frozen=True)
class Magnitudes:
    """This is |A|, cell by cell. It is formed in pieces, since a copy costs more than a product."""

    signed: Matrix

    def matvec(self, x: Array) -> Array:
        return np.concatenate([part.matvec(x) for _, part in self._parts()], axis=-1)

    def rmatvec(self, y: Array) -> Array:
        return np.sum([part.rmatvec(y[..., rows]) for rows, part in self._parts()], axis=0)

    def _parts(self) -> Iterator[tuple[slice, Matrix]]:
        # With factors, each piece would cost time for every level.
        if not self.signed.is_dense:
            yield slice(None), self.signed.with_cells(np.abs)
            return
        for rows in pieces(self.signed.dense):
            yield rows, Matrix(np.abs(self.signed.dense[:, rows]))


def with_data(table: Any, data: Array) -> Any:
    """Return a compressed sparse array with the same pattern, and other values."""
    # SciPy sorts indices in place when it needs to, which would spoil the array that shares them.
    must_copy = not table.has_canonical_format
    return type(table)((data, table.indices, table.indptr), table.shape, copy=must_copy)


def scaled_rows(table: Any, scales: Array) -> Any:
    return with_data(table, table.data * np.repeat(scales, np.diff(table.indptr)))


def stacked(tables: Sequence[Any]) -> Any:
    from scipy.sparse import csr_array, vstack

    return tables[0] if len(tables) == 1 else csr_array(vstack(tables, "csr"))


def gram_of(table: Any) -> Callable[[Array], Array]:
    """Return a function that computes the dense SᵀDS of a CSR table S, in the faster way."""
    counts, cells = np.diff(table.indptr).astype(float), np.prod(table.shape, dtype=float)
    if cells <= MOST_DENSE_CELLS and cells * table.shape[1] <= DENSE_ADVANTAGE * (counts @ counts):
        rows = Matrix(table.T.toarray())
        return lambda weights: rows.gram(weights).dense
    columns = table.T.tocsr()
    return lambda weights: (columns @ scaled_rows(table, weights)).toarray()


def _entries_of(table: Any, span: slice) -> Entries:
    rows = np.repeat(np.arange(table.shape[0], dtype=np.int32), np.diff(table.indptr))
    return Entries(rows, table.indices, table.data, table.shape[1], span)


def _spans(start: int, widths: Sequence[int]) -> Iterator[slice]:
    ends = itertools.accumulate(widths, initial=start)
    return itertools.starmap(slice, itertools.pairwise(ends))


def _within(columns: Indices, span: slice) -> Indices:
    return columns[(span.start <= columns) & (columns < span.stop)] - span.start


def level_sums(codes: Indices, size: int, values: Array | None = None) -> Array:
    """Sum the values of each level's rows, or count the rows if no values are given."""
    return np.bincount(codes, values, size + 1)[:size].astype(np.float64, copy=False)
