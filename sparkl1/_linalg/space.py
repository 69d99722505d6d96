"""A space says which columns a solver gets, in what coordinates, and how others depend on them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.matrix import Matrix, level_sums
from sparkl1._linalg.normal import NormalEquations
from sparkl1._linalg.rank import NEGLIGIBLE, ColumnSpace, remaining_space, typical_sizes
from sparkl1._numeric import Array, Indices, or_one

# The share of a level's rows that the other levels leave unexplained is zero or, even along a
# chain of 6,000 levels, far above this.
DEPENDENT_LEVEL = 1e-10
HUGE_ROW = 1e3  # times the typical size: larger rows are scaled down when the rank is judged


@dataclass(frozen=True)
class Relation:
    """A relation says Σ values·columns = 0 in every row. `column` is the latest, with value 1."""

    column: int
    columns: Indices
    values: Array


@dataclass(frozen=True)
class Space:
    """The kept columns span all the others, whose relations come latest first.

    With factors, the solver keeps whichever columns suit it, and `reported` moves a solution to
    the columns that no earlier ones explain, as R's `lm` chooses them.
    """

    kept: Indices
    coordinates: Coordinates
    relations: tuple[Relation, ...]
    doubtful: Indices  # see `ColumnSpace`

    @classmethod
    def of_dense(cls, space: ColumnSpace) -> "Space":
        relations = tuple(
            Relation(column, np.flatnonzero(values), values[values != 0])
            for column, values in reversed(space.relations.items())
        )
        coordinates = Coordinates.without_factors(space.whitener)
        return cls(space.kept, coordinates, relations, space.doubtful)

    def renumbered(self, columns: Indices) -> "Space":
        """Renumber the space for a wider matrix, in which its columns have the places `columns`."""
        relations = tuple(
            Relation(int(columns[each.column]), columns[each.columns], each.values)
            for each in self.relations
        )
        return Space(columns[self.kept], self.coordinates, relations, columns[self.doubtful])

    def reported(self, coefficients: Array) -> Array:
        """Return coefficients that give the same fit, with 0 for each relation's column."""
        moved = coefficients.astype(np.longdouble)
        for each in self.relations:
            moved[each.columns] -= moved[[each.column]] * each.values  # numpy 1 narrows a scalar
        return moved.astype(np.float64)

    def on_kept(self, functional: Array) -> Array:
        """Return the v with v·x = functional·reported(x), for any x on the kept columns."""
        functional = functional.copy()
        for each in reversed(self.relations):
            functional[each.column] -= functional[each.columns] @ each.values
        return functional[self.kept]


def factor_space(rows: Matrix, mass: Array, order: Indices, centre: Array) -> Space:
    """Find the space of a matrix with factors. `order` ranks the columns for choosing aliases.

    The rank is decided among the levels first, and then among what they leave of the dense columns.
    """
    count, levels = len(rows.dense), rows.levels
    independent, null_vectors = _level_rank(levels, mass)
    null_vectors = [(columns + count, values) for columns, values in null_vectors]
    scale = typical_sizes(rows.dense, np.ones(count))
    shrink = HUGE_ROW / np.abs(rows.dense / scale[:, None]).max(axis=0, initial=HUGE_ROW)
    projection, rest = _project(rows.dense, levels.select(independent), shrink**2)
    magnitudes = np.linalg.norm((np.abs(rows.dense) + np.abs(centre)[:, None]) * shrink, axis=1)
    dense = remaining_space(rest, shrink, magnitudes)
    for relation in dense.relations.values():
        effects = -relation @ projection
        effects[np.abs(effects) <= NEGLIGIBLE * (np.abs(relation) @ scale)] = 0
        columns = np.append(np.arange(count), independent + count)
        values = np.append(relation, effects)
        null_vectors.append((columns[values != 0], values[values != 0]))
    coordinates = Coordinates(dense.whitener, projection[dense.kept])
    kept = np.append(dense.kept, independent + count)
    return Space(kept, coordinates, _echelon(null_vectors, order), dense.doubtful)


def _level_rank(levels: Matrix, mass: Array) -> tuple[Indices, list[tuple[Indices, Array]]]:
    """Return the independent levels, and a sparse null vector for each of the others."""
    from scipy.sparse import csc_array, csr_array, vstack

    parts = NormalEquations(levels).eliminate(np.ones(len(levels)))
    own = np.arange(levels.columns)[parts.pivot]
    others = np.delete(np.arange(levels.columns), parts.pivot)
    scale = (parts.diagonal > 0) / np.sqrt(or_one(parts.diagonal))
    scale[np.isin(others, _heaviest_redundant(levels, mass))] = 0
    mixes, found = np.zeros((len(others), 0)), np.zeros(0, int)
    if len(others):
        scaled = parts.complement * scale * scale[:, None]
        upper, places, rank, _ = lapack.dpstrf(scaled, tol=DEPENDENT_LEVEL)
        rank *= scaled.max() > DEPENDENT_LEVEL  # LAPACK takes the first pivot unseen
        found, dependent = places[:rank] - 1, places[rank:] - 1
        mixes = 1.0 * (np.arange(len(others))[:, None] == dependent)
        if rank:
            right = scale[found, None] * parts.complement[np.ix_(found, dependent)]
            mixes[found] = -scale[found, None] * cho_solve((upper[:rank, :rank], False), right)
    vectors = csc_array(_whole(mixes))
    vectors = csc_array(vstack([vectors, -(csr_array(parts.shares) @ vectors)]))
    vectors.data = _whole(vectors.data)
    vectors.eliminate_zeros()
    columns, ends = np.append(others, own)[vectors.indices], vectors.indptr[1:]
    null_vectors = list(zip(np.split(columns, ends)[:-1], np.split(vectors.data, ends)))
    null_vectors += [(np.array([empty]), np.ones(1)) for empty in own[parts.totals == 0]]
    return np.sort(np.append(own[parts.totals > 0], others[found])), null_vectors


def _heaviest_redundant(levels: Matrix, mass: Array) -> list[int]:
    """Pick the heaviest level of each other factor that, like the pivot, covers every row.

    Such a factor has a redundant level. The rest are measured from it, so it should be well known.
    """
    full = [each for each in levels.factors if (each.codes < each.size).all()]
    others = [each.span for each in full if each.span != levels.pivot.span]
    weights = levels.rmatvec(mass)
    if len(others) == len(full):
        return []
    return [span.start + int(np.argmax(weights[span])) for span in others]


def _whole(values: Array) -> Array:
    """Round values that are almost integers, as relations among dummies nearly always are."""
    return np.where(np.abs(values - np.round(values)) < 1e-6, np.round(values), values)


def _project(dense: Array, levels: Matrix, weights: Array) -> tuple[Array, Array]:
    """Return each dense column's least-squares coefficients on the levels, and its residuals."""
    factorisation = NormalEquations(levels).factor(weights)
    projection, rest = np.zeros((len(dense), levels.columns)), dense.copy()
    for effects, column, residuals in zip(projection, dense, rest):
        for _ in range(3):  # normal equations lose digits, and refinement wins them back
            effects += factorisation.solve(levels.rmatvec(weights * residuals))
            residuals[:] = column - levels.matvec(effects)
    return projection, rest


def _echelon(null_vectors: list[tuple[Indices, Array]], order: Indices) -> tuple[Relation, ...]:
    """Combine the vectors until no two have the same latest column."""
    by_latest: dict[int, Relation] = {}
    for columns, values in sorted(null_vectors, key=lambda vector: len(vector[0])):
        while len(columns):
            latest = int(np.argmax(order[columns]))
            column, values = int(columns[latest]), values / values[latest]
            if (other := by_latest.get(column)) is None:
                by_latest[column] = Relation(column, columns, values)
                break
            columns, places = np.unique(np.append(columns, other.columns), return_inverse=True)
            terms = np.append(values, -other.values)
            values = level_sums(places, len(columns), terms)
            sizes = level_sums(places, len(columns), np.abs(terms))
            left = np.abs(values) > NEGLIGIBLE * sizes
            columns, values = columns[left], values[left]
    return tuple(sorted(by_latest.values(), key=lambda each: -order[each.column]))
