"""The passes and the solvers share one matrix type, of dense columns and a code per factor."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparkl1._numeric import Array, Indices, column_norms, pieces, row_products


class Factor(NamedTuple):
    codes: Indices
    size: int
    span: slice  # its columns in the matrix


@dataclass(frozen=True)
class Matrix:
    """The matrix is A = [Z, D₁, D₂, …], where Z is dense and each D holds a factor's dummies.

    The dummies are never formed. Row i has its 1 in column `codes[f][i]` of factor f, or in none
    if that code is `sizes[f]`. `dense[j]` is column j of Z, so that each column is contiguous.
    """

    dense: Array
    codes: tuple[Indices, ...] = ()
    sizes: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.dense.shape[1]

    @property
    def columns(self) -> int:
        return len(self.dense) + sum(self.sizes)

    @property
    def dense_columns(self) -> int:
        return len(self.dense)

    @cached_property
    def factors(self) -> list[Factor]:
        starts = itertools.accumulate(self.sizes, initial=len(self.dense))
        spans = itertools.starmap(slice, itertools.pairwise(starts))
        return list(map(Factor, self.codes, self.sizes, spans))

    @property
    def pivot(self) -> Factor:
        """Return the largest factor. Its block of AᵀDA is diagonal, and is eliminated."""
        return self.factors[self.sizes.index(max(self.sizes))]

    @property
    def levels(self) -> "Matrix":
        """Return the factors' columns alone."""
        return self.with_dense(self.dense[:0])

    def matvec(self, x: Array) -> Array:
        """Compute A·x, for a vector x or for each row of a matrix of them."""
        product = x[..., : len(self.dense)] @ self.dense
        for codes, _, span in self.factors:
            effects = np.concatenate([x[..., span], np.zeros((*x.shape[:-1], 1))], axis=-1)
            product += effects.take(codes, axis=-1, mode="clip")
        return product

    def rmatvec(self, y: Array) -> Array:
        """Compute Aᵀ·y, for a vector y or for each row of a matrix of them."""
        if y.ndim == 2:  # BLAS multiplies a few vectors faster one by one
            are_apart = self.codes or 0 < len(y) <= 4
            return np.array([*map(self.rmatvec, y)]) if are_apart else row_products(y, self.dense)
        sums = (level_sums(codes, size, y) for codes, size in zip(self.codes, self.sizes))
        return np.concatenate([self.dense @ y, *sums])

    def add_products(self, sums: Array, scales: Array, right: Array) -> None:
        """Add Aᵀ·diag(scales[k])·right to each sums[k], touching only the levels with rows."""
        sums[:, : len(self.dense)] += (scales[:, None] * self.dense) @ right
        for codes, _, span in self.factors:
            from scipy.sparse import csc_array

            levels, places = np.unique(codes, return_inverse=True)
            for total, own in zip(sums[:, span], scales):
                total[levels] += csc_array((own, places, np.arange(len(codes) + 1))) @ right

    def gram(self, weights: Array) -> "Gram":
        """Compute AᵀDA, where D is the diagonal matrix of the weights."""
        if not self.codes:
            scaled = self.dense * np.sqrt(weights)
            return Gram(scaled @ scaled.T)
        from scipy.sparse import coo_array

        levels = self.levels
        size, places = levels.columns, np.arange(levels.columns)
        block = coo_array((levels.rmatvec(weights), (places, places)), (size, size)).tocsr()
        for one, other in itertools.combinations(levels.factors, 2):
            both = (one.codes < one.size) & (other.codes < other.size)
            pairs = one.codes[both] + one.span.start, other.codes[both] + other.span.start
            table = coo_array((weights[both], pairs), (size, size)).tocsr()
            block = block + table + table.T
        return Gram(self.rmatvec(self.dense * weights).reshape(-1, self.columns), block)

    def norms(self, basis: Array | None = None) -> Array:
        """Return the length of each row's dense part, in the basis if one is given."""
        return column_norms(self.dense if basis is None else basis.T @ self.dense)

    def squares(self, weights: Array) -> Array:
        """Return the diagonal of AᵀDA for the dense columns."""
        return self.dense**2 @ weights

    def largest_cells(self) -> Array:
        """Return a bound on the size of each column's cells."""
        cells = np.maximum(self.dense.max(axis=1, initial=0), -self.dense.min(axis=1, initial=0))
        return np.append(cells, np.ones(sum(self.sizes)))

    def in_basis(self, basis: Array) -> "Matrix":
        """Replace the dense columns by the combinations of them in the columns of `basis`."""
        return self.with_dense(basis.T @ self.dense)

    def __abs__(self) -> "Magnitudes":
        return Magnitudes(self)

    def with_dense(self, dense: Array) -> "Matrix":
        return Matrix(dense, self.codes, self.sizes)

    def take(self, rows: Indices | slice) -> "Matrix":
        if isinstance(rows, slice):
            return Matrix(self.dense[:, rows], tuple(each[rows] for each in self.codes), self.sizes)
        codes = tuple(each.take(rows) for each in self.codes)
        return Matrix(self.dense.take(rows, axis=1), codes, self.sizes)

    def select(self, columns: Indices) -> "Matrix":
        """Keep the given columns, which must be in rising order. A factor with none disappears."""
        codes, sizes = [], []
        for old, size, span in self.factors:
            levels = columns[(span.start <= columns) & (columns < span.stop)] - span.start
            if len(levels):
                renumbered = np.full(size + 1, len(levels))
                renumbered[levels] = np.arange(len(levels))
                codes.append(renumbered.take(old))
                sizes.append(len(levels))
        own = columns[columns < len(self.dense)]
        are_first = np.array_equal(own, np.arange(len(own)))  # then they need no copy
        dense = self.dense[: len(own)] if are_first else self.dense[own]
        return Matrix(dense, tuple(codes), tuple(sizes))

    def unit_rows(self, columns: Indices, cells: Array | float = 1.0) -> "Matrix":
        """Return these rows of the identity matrix, with `cells` for the ones in dense columns."""
        dense = cells * (np.arange(len(self.dense))[:, None] == columns)
        codes = tuple(
            np.where((span.start <= columns) & (columns < span.stop), columns - span.start, size)
            for _, size, span in self.factors
        )
        return Matrix(dense, codes, self.sizes)

    def as_array(self) -> Array:
        """Return an array with each column in a row. Any dummies are formed."""
        return self.matvec(np.eye(self.columns)) if self.codes else self.dense

    def as_sparse(self) -> Any:
        from scipy.sparse import csr_array, hstack

        parts, starts = [csr_array(self.dense.T)], np.arange(len(self) + 1)
        for codes, size in zip(self.codes, self.sizes):
            dummies = csr_array((np.ones(len(self)), codes, starts), (len(self), size + 1))
            parts.append(dummies[:, :size])
        return csr_array(hstack(parts, "csr"))

    @classmethod
    def join(cls, parts: Sequence["Matrix"]) -> "Matrix":
        if len(filled := [part for part in parts if len(part)]) == 1:
            return filled[0]
        codes = tuple(map(np.concatenate, zip(*(part.codes for part in parts))))
        return cls(np.hstack([part.dense for part in parts]), codes, parts[0].sizes)


@dataclass(frozen=True)
class Gram:
    """AᵀDA is kept as its rows for the dense columns, and the sparse block of the levels."""

    dense: Array
    levels: Any = 0

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.dense + other.dense, self.levels + other.levels)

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
        for rows in [slice(None)] if self.signed.codes else pieces(self.signed.dense):
            part = self.signed.take(rows)
            yield rows, part.with_dense(np.abs(part.dense))


def level_sums(codes: Indices, size: int, values: Array | None = None) -> Array:
    """Sum the values of each level's rows, or count the rows if no values are given."""
    return np.bincount(codes, values, size + 1)[:size].astype(np.float64, copy=False)
