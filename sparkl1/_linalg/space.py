"""A space says which columns a solver gets, in what coordinates, and how others depend on them."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._linalg.coordinates import Coordinates, Standardising
from sparkl1._linalg.level_rank import Vector, level_rank
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.rank import (
    ALIASED,
    NEGLIGIBLE,
    OFFSET_SHARE,
    ColumnSpace,
    remaining_space,
    typical_sizes,
)
from sparkl1._numeric import EPS, Array, Indices, or_one

HUGE_ROW = 1e3  # times the typical size: larger rows are scaled down when the rank is judged
REFINED = 1e-6  # the accuracy of each of up to four iterative solves
CLEAR = 0.01  # of every mix of the columns: if the levels leave so much, no rank is in doubt


@dataclass(frozen=True)
class Relation:
    """A relation says Σ values·columns = 0 in every row. `column` is the latest, with value 1."""

    column: int
    columns: Indices
    values: Array
    # The share of its terms by which a row may miss. `pose` measures it if a column is dense.
    tolerance: float = 10 * NEGLIGIBLE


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

    def in_order(self, order: Indices) -> "Space":
        """Choose the aliased columns anew. `order` ranks the columns."""
        vectors = [(relation.columns, relation.values) for relation in self.relations]
        return replace(self, relations=_echelon(vectors, order))

    def reported(self, coefficients: Array) -> Array:
        """Return long doubles that give the same fit, with 0 for each relation's column."""
        moved = coefficients.astype(np.longdouble)
        for each in self.relations:
            moved[each.columns] -= moved[[each.column]] * each.values  # numpy 1 narrows a scalar
        return moved

    def on_kept(self, functional: Array) -> Array:
        """Return the v with v·x = functional·reported(x), for any x on the kept columns."""
        functional = functional.copy()
        for each in reversed(self.relations):
            functional[each.column] -= functional[each.columns] @ each.values
        return functional[self.kept]


def factor_space(rows: Matrix, mass: Array, order: Indices, centre: Array) -> Space:
    """Find the space of a matrix with levels. `order` ranks the columns for choosing aliases.

    The rank is decided among the levels first, and then among what they leave of the dense columns.
    """
    count = len(rows.dense)
    independent, null_vectors = level_rank(rows.levels, mass)
    null_vectors = [(columns + count, values) for columns, values in null_vectors]
    levels = rows.levels.select(independent)
    dense, coordinates, relations = dense_space(levels.with_dense(rows.dense), centre)
    columns = np.append(np.arange(count), independent + count)
    null_vectors += [(columns[values != 0], values[values != 0]) for values in relations]
    kept = np.append(dense.kept, independent + count)
    return Space(kept, coordinates, _echelon(null_vectors, order), dense.doubtful)


def dense_space(rows: Matrix, centre: Array) -> tuple[ColumnSpace, Coordinates, list[Array]]:
    """Judge the dense columns beside independent levels. Return also each one's null vector."""
    scale = typical_sizes(rows.dense, np.ones(len(rows.dense)))
    shrink = HUGE_ROW / np.abs(rows.dense / scale[:, None]).max(axis=0, initial=HUGE_ROW)
    sparse = Standardising.of(rows) if rows.sparse else None
    levels = sparse.rows(rows.levels) if sparse else rows.levels
    projection, rest = _project(rows.dense, levels, shrink**2)
    for effects in projection if sparse else ():
        effects[:] = sparse.step(effects)  # type: ignore[union-attr]
    dense, null_vectors = remaining_space(rest, rows.dense, shrink, centre), []
    noise = NEGLIGIBLE * scale + ALIASED * OFFSET_SHARE * np.abs(centre)
    for relation in dense.relations.values():
        if relation @ centre and 0 in dense.relations:  # the intercept takes what centring left
            level = projection[:, np.argmax(np.abs(projection[0]))]
            relation[0] = -(relation @ level) / level[0]
        effects = -relation @ projection
        terms = np.abs(effects) * rows.levels.largest_cells()
        effects[terms <= np.abs(relation) @ noise] = 0
        null_vectors.append(np.append(relation, effects))
    return dense, Coordinates(dense.whitener, projection[dense.kept], sparse), null_vectors


def _project(dense: Array, levels: Matrix, weights: Array) -> tuple[Array, Array]:
    """Return each dense column's least-squares coefficients on the levels, and its residuals."""
    projection, rest = np.zeros((len(dense), levels.columns)), dense.copy()
    if not projection.size:
        return projection, rest
    factorisation, roots = NormalEquations(levels).factor(weights, is_mild=True), np.sqrt(weights)
    sizes, rough = or_one(np.linalg.norm(dense * roots, axis=1)), np.arange(len(dense))
    for _ in range(4):  # normal equations lose digits, and refinement wins them back
        for place in rough:
            effects = factorisation.solve(levels.rmatvec(weights * rest[place]), REFINED)
            projection[place] += effects
            rest[place] -= levels.matvec(effects)
        gram = (weighted := rest * roots / sizes[:, None]) @ weighted.T
        rough = np.flatnonzero(gram.diagonal() > EPS**2 / len(weights))  # in any one row
        if np.linalg.eigvalsh(gram[np.ix_(rough, rough)]).min(initial=1) > CLEAR**2:
            break
    return projection, rest


def _echelon(null_vectors: list[Vector], order: Indices) -> tuple[Relation, ...]:
    """Combine the vectors until no two have the same latest column.

    One long vector may meet thousands of short ones, so each meeting costs only the short one.
    """
    by_latest: dict[int, Relation] = {}
    work, sizes, ranked = np.zeros(len(order)), np.zeros(len(order)), np.argsort(order)
    for columns, values in sorted(null_vectors, key=lambda vector: len(vector[0])):
        touched, latest = [order[columns]], int(order[columns].max())
        work[touched[0]], sizes[touched[0]] = values, np.abs(values)
        while other := by_latest.get(latest):
            touched.append(places := order[other.columns])
            terms = work[latest] * other.values
            sizes[places] += np.abs(terms)
            left = work[places] - terms
            work[places] = np.where(np.abs(left) > NEGLIGIBLE * sizes[places], left, 0)
            latest = _last_nonzero(work, latest)
        places = np.unique(np.concatenate(touched))
        if latest >= 0:
            own = places[work[places] != 0]
            by_latest[latest] = Relation(int(ranked[latest]), ranked[own], work[own] / work[latest])
        work[places] = sizes[places] = 0
    return tuple(by_latest[each] for each in sorted(by_latest, reverse=True))


def _last_nonzero(values: Array, end: int) -> int:
    """Return the last place before `end` that is not 0, or -1. It is usually near."""
    length = 64
    while not len(found := np.flatnonzero(values[max(0, end - length) : end])):
        if length >= end:
            return -1
        length *= 8
    return max(0, end - length) + int(found[-1])
