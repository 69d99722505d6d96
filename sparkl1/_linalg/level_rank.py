"""This module finds which levels and sparse columns depend on others, and how."""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, lapack

from sparkl1._linalg.coordinates import Standardising
from sparkl1._linalg.matrix import Matrix, level_sums, scaled_rows, stacked, with_data
from sparkl1._linalg.normal.equations import Elimination, NormalEquations
from sparkl1._linalg.normal.laplacian import first_largest
from sparkl1._linalg.normal.pivot import connected
from sparkl1._linalg.rank import ALIASED, NEGLIGIBLE
from sparkl1._numeric import Array, Indices, or_one

# A level is dependent if the others leave less than this share of it unexplained. An independent
# level's share is far higher, even along a chain of 6,000 levels.
DEPENDENT_LEVEL = 1e-10
SEPARATION = 1e-10  # the accuracy, beside the rest of a column, of a second factor's part in it

Vector = tuple[Indices, Array]  # some columns, and the value at each


def level_rank(levels: Matrix, mass: Array) -> tuple[Indices, list[Vector]]:
    """Return the independent columns, and a sparse null vector for each of the others."""
    if not levels.columns:
        return np.zeros(0, int), []
    sparse = Standardising.of(levels) if levels.sparse else None
    equations = NormalEquations(_without_rounding(levels, sparse) if sparse else levels)
    dependent, vectors = _parts_of_the_graph(equations, mass)
    independent = np.delete(np.arange(levels.columns), dependent)
    if len(dependent):
        own, more = level_rank(levels.select(independent), mass)
        return independent[own], vectors + [(independent[k], values) for k, values in more]
    dependent, table = _null_space(equations.eliminate(np.ones(len(levels))), mass)
    if sparse:
        table = _unstandardised(table, sparse, levels)
        # A column that the others only nearly explain stays.
        misses = abs(levels.as_sparse() @ table.T).sum(axis=0)
        holds = misses <= NEGLIGIBLE * (abs(table) @ abs(levels).rmatvec(np.ones(len(levels))))
        dependent, table = dependent[np.ravel(holds)], table[np.flatnonzero(holds)]
    else:
        table.data = _whole(table.data)
    table.eliminate_zeros()
    ends = table.indptr[1:]
    vectors = list(zip(np.split(table.indices, ends)[:-1], np.split(table.data, ends)))
    return np.delete(independent, dependent), vectors


def _without_rounding(levels: Matrix, sparse: Standardising) -> Matrix:
    """Standardise the columns. One that is constant in its level, but for rounding, becomes 0."""
    rows = sparse.rows(levels)
    noise = ALIASED * levels.largest_cells() / np.append(np.ones(sum(rows.sizes)), sparse.scales)
    is_clear = rows.largest_cells() > noise
    parts = (
        with_data(own, own.data * is_clear[span][own.indices]) for own, span in rows.sparse_parts
    )
    return Matrix(rows.dense, rows.codes, rows.sizes, tuple(parts))


def _parts_of_the_graph(equations: NormalEquations, mass: Array) -> tuple[Indices, list[Vector]]:
    """Find the parts of a two-way design in which one factor's effects can offset the other's.

    Return the second factor's heaviest level in each such part, and the part's null vector.
    """
    if not (second := equations.second):
        return np.zeros(0, int), []
    pivot, size = equations.pivot, equations.pivot.size + second.size
    first = np.where(pivot.blocks < pivot.size, pivot.blocks, size)  # `size` stands for no level
    labels = connected(first, pivot.size + second.codes, size + 1)
    is_free, labels = labels[:-1] != labels[-1], labels[:-1]
    weights = np.append(np.full(pivot.size, -1), level_sums(second.codes, second.size, mass))
    is_free &= np.bincount(labels, weights >= 0)[labels] > 0
    members = np.flatnonzero(is_free)[np.lexsort((-weights[is_free], labels[is_free]))]
    starts = np.flatnonzero(np.diff(labels[members], prepend=-1))
    columns = np.append(pivot.columns[0], np.arange(second.span.start, second.span.stop))[members]
    signs = np.where(members < pivot.size, -1.0, 1.0)
    return columns[starts], list(zip(np.split(columns, starts)[1:], np.split(signs, starts)[1:]))


def _null_space(parts: Elimination, mass: Array) -> tuple[Indices, Any]:
    """Return the dependent columns, and a CSR table with each one's null vector in a row."""
    from scipy.sparse import csr_array

    equations, layers, complement = parts.equations, parts.layers, parts.complement
    if parts.second:
        effects, _, complement = parts.second.separated(complement, parts.diagonal, SEPARATION)
    border = equations.rest[: len(complement)]
    is_redundant = np.isin(border, _heaviest_redundant(equations, mass))
    dependent, mixes = _dependent_columns(complement, parts.diagonal, is_redundant)
    rest = csr_array(mixes if equations.rows.sparse else _whole(mixes))
    own = [-(csr_array(shares) @ rest) for shares in parts.shares]
    if parts.second:
        firms = -effects.T @ mixes
        firms = csr_array(firms if equations.rows.sparse else _whole(firms))
        own[0], rest = own[0] - parts.second.shares @ firms, stacked([rest, firms])
    old = [
        sum(scaled_rows(each, layers.mixes[new, layer]) for new, each in enumerate(own))
        for layer in range(len(own))
    ]
    columns, count = equations.pivot.columns, equations.rows.columns
    found, places = stacked([*old, rest]).tocoo(), np.append(columns, equations.rest)
    shape = len(dependent), count + 1
    of_border = csr_array((found.data, (found.col, places[found.row])), shape)
    layer, block = np.nonzero((layers.totals == 0) & (columns < count))
    cells = np.repeat(np.arange(len(layer)), len(columns)), columns[:, block].T.ravel()
    of_pivot = csr_array((layers.mixes[layer, :, block].ravel(), cells), (len(layer), count + 1))
    table = stacked([of_border, of_pivot])[:, :count]
    return np.append(border[dependent], columns[layer, block]), table


def _dependent_columns(complement: Array, diagonal: Array, known: Any) -> tuple[Indices, Array]:
    """Return the dependent columns, which include those `known`, and their null vectors."""
    if not len(diagonal):
        return np.zeros(0, int), np.zeros((0, 0))
    scale = ((diagonal > 0) & ~known) / np.sqrt(or_one(diagonal))
    scaled = complement * scale * scale[:, None]
    upper, places, rank, _ = lapack.dpstrf(scaled, tol=DEPENDENT_LEVEL)
    rank *= scaled.max() > DEPENDENT_LEVEL  # LAPACK takes the first pivot unseen
    found, dependent = places[:rank] - 1, places[rank:] - 1
    mixes = 1.0 * (np.arange(len(diagonal))[:, None] == dependent)
    if rank:
        right = scale[found, None] * complement[np.ix_(found, dependent)]
        mixes[found] = -scale[found, None] * cho_solve((upper[:rank, :rank], False), right)
    return dependent, mixes


def _heaviest_redundant(equations: NormalEquations, mass: Array) -> list[int]:
    """Pick the heaviest level of each other factor that, like the pivot, covers every row.

    Such a factor has a redundant level. The rest are measured from it, so it should be well known.
    """
    levels = equations.rows
    full = [each.span for each in levels.factors if (each.codes < each.size).all()]
    others, weights = [span for span in full if span.start in equations.rest], levels.rmatvec(mass)
    if len(others) == len(full):
        return []
    return [span.start + int(np.argmax(weights[span])) for span in others]


def _unstandardised(table: Any, sparse: Standardising, levels: Matrix) -> Any:
    """Convert null vectors to the given columns, and leave out the terms that are rounding."""
    from scipy.sparse import csr_array, hstack

    def cleaned(table: Any, sizes: Array) -> Any:
        terms, counts = np.abs(table.data) * sizes[table.indices], np.diff(table.indptr)
        largest = np.repeat(terms[first_largest(terms, counts[counts > 0])], counts[counts > 0])
        return with_data(table, table.data * (terms > 10 * NEGLIGIBLE * largest))

    table, count = cleaned(table, np.ones(levels.columns)), sum(levels.sizes)
    slopes = table[:, count:]
    slopes = with_data(slopes, slopes.data / sparse.scales[slopes.indices])
    whole = csr_array(hstack([table[:, :count] - slopes @ sparse.means.T, slopes], "csr"))
    return cleaned(whole, or_one(levels.largest_cells()))


def _whole(values: Array) -> Array:
    """Round values that are almost integers, as relations among dummies nearly always are."""
    return np.where(np.abs(values - np.round(values)) < 1e-6, np.round(values), values)
