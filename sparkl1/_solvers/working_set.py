"""A wide lasso is solved on a working set of columns, while the others are held at 0.

A held column's penalty can balance any pull of the rows up to its price. So if no held column
is pulled harder, the working set's duals extend to a proof for all the columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._blas import blas_for
from sparkl1._errors import InputError
from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal.equations import partition
from sparkl1._linalg.space import dense_space
from sparkl1._numeric import Array, Indices, Mask, hashed_uniform, or_one
from sparkl1._solvers.interior.frisch_newton import InteriorPoint
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Solution, Status

FEWEST_COLUMNS = 200  # a working set pays only if so many columns could be held at 0
MOST_COLUMNS = 10_000  # in a working set, whose normal equations may be dense
ROWS_PER_COLUMN = 4  # dense columns with more rows are mostly not 0, or else cheap
FIRST_ADMITTED, GROWTH = 200, 2  # columns in a round: at least so many, or times those in the set
ROUGH_ROUNDS, ROUGH_BARRIER = 12, 3e-3
# A column whose pull is above the first share of its price may soon be needed. Below the second
# share it is idle, and leaves the set.
NEARLY_NEEDED, IDLE = 0.7, 0.6
SPARE = 0.25  # of the set, at most, for such columns that are not needed yet
SETTLED = 0.1  # of the set: if fewer columns are to be admitted, the next solve is exact
DENSE_COLUMNS, DENSE_CELLS = 150, 1 << 20  # a working set up to this size is made dense


def holdable_columns(rows: Matrix, penalised: Indices) -> Indices:
    """Return the columns that a working set may leave out, or none if it would not pay."""
    dense = penalised[penalised < rows.dense_columns]
    sparse = penalised[penalised >= rows.dense_columns + sum(rows.sizes)]
    if len(sparse):
        sparse = np.setdiff1d(sparse, partition(rows)[0].columns)
    own = np.append(dense if ROWS_PER_COLUMN * len(dense) > len(rows) else dense[:0], sparse)
    return own if len(own) >= FEWEST_COLUMNS else own[:0]


def solve_on_working_set(
    problem: Problem, start: Array, warm: bool, solve: Callable[[Problem, Array, bool], Solution]
) -> Solution:
    """Find the working set by rough solves, and then solve exactly until no column is missing."""
    wide, x = _WideLasso(problem), start
    used = ~wide.may_hold | (x != 0)
    if not warm:
        used = wide.rough_working_set(used, x)
        x = x * used
    while True:
        with blas_for(0, int(used.sum())):
            part = wide.part(used)
            found = solve(part.problem, x[used], warm)
        x, shift = part.embedded(found.x), part.embedded(found.shift)
        if found.duals is None:
            return Solution(found.status, x if problem.descent(start, x) > 0 else start, shift)
        duals, pulls = wide.completed(part, found.duals)
        if not (np.abs(pulls[~used]) > 1).any() or problem.is_balanced(
            problem.program.imbalance(duals)
        ):
            return Solution(Status.SOLVED, x, shift, duals)
        used, warm = wide.admitting(used, np.abs(pulls), NEARLY_NEEDED), False


@dataclass(frozen=True)
class _Part:
    problem: Problem
    columns: Mask
    rows: Indices

    def embedded(self, entries: Array) -> Array:
        whole = np.zeros(len(self.columns))
        whole[self.columns] = entries
        return whole


class _WideLasso:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, (program := problem.program)
        self.pattern = program.rows.pattern
        is_alone = self.pattern.matvec(np.ones(program.rows.columns)) == 1
        is_even = (program.lower == -program.upper) & (program.target == 0) & (problem.draws == 0)
        self.penalties = np.flatnonzero(is_alone & is_even)
        self.penalty_rows = program.rows.take(self.penalties)
        self.prices = abs(self.penalty_rows).rmatvec(program.upper[self.penalties])
        self.may_hold = np.zeros(program.rows.columns, bool)
        self.may_hold[problem.holdable] = True

    def rough_working_set(self, used: Mask, start: Array) -> Mask:
        """Return a working set that nearly suffices.

        Each solve begins at `start`: the last x may fit most rows, and hide the problem's scale.
        """
        for _ in range(ROUGH_ROUNDS):
            with blas_for(0, int(used.sum())):
                part = self.part(used)
                duals = _rough_duals(part.problem, start[used])
            pulls = np.abs(self.completed(part, duals)[1])
            missing = np.count_nonzero(pulls[~used] > 1)
            is_settled = missing <= SETTLED * np.count_nonzero(used)
            is_idle = self.may_hold & (pulls < IDLE) & self._may_be_zero
            used = self.admitting(used & ~is_idle, pulls, NEARLY_NEEDED if is_settled else 1)
            if is_settled:
                break
        return used

    def admitting(self, used: Mask, pulls: Array, share: float) -> Mask:
        """Add the held columns that are pulled hardest, and beyond this share of their price."""
        count, needed = np.count_nonzero(used & self.may_hold), np.count_nonzero(pulls[~used] > 1)
        is_hopeless = 2 * count > MOST_COLUMNS and count + needed > 2 * MOST_COLUMNS
        if is_hopeless or (needed and count >= MOST_COLUMNS):
            raise InputError(
                f"the lasso leaves more than {MOST_COLUMNS:,} sparse columns in use or nearly so, "
                "which is the limit; raise alpha"
            )
        room = max(FIRST_ADMITTED, min(GROWTH * count, needed + int(SPARE * count)))
        room = min(room, MOST_COLUMNS - count)
        missing = np.flatnonzero(~used & (pulls > share))
        used = used.copy()
        used[missing[np.argsort(-pulls[missing], kind="stable")[:room]]] = True
        return used

    def part(self, used: Mask) -> _Part:
        """Pose the problem of these columns, and of the rows that have a cell in them."""
        problem, columns = self.problem, np.flatnonzero(used)
        rows = np.flatnonzero(self.pattern.matvec(1.0 * used))
        matrix = self.program.rows.select(columns)
        program = replace(self.program, rows=matrix, linear=self.program.linear[used]).take(rows)
        is_small = len(columns) <= DENSE_COLUMNS and len(columns) * len(rows) <= DENSE_CELLS
        draws = problem.draws[rows]
        if is_small and not matrix.factors:
            program = replace(program, rows=Matrix(program.rows.as_array()))
            if not draws.any():  # pivots would cycle among ties
                draws = hashed_uniform(rows.astype(np.uint64)) - 0.5
        bounds = int(np.count_nonzero(rows >= len(self.program) - problem.step_bound_rows))
        own = problem.ties, draws, problem.preference[used], bounds
        return _Part(Problem(program, _coordinates(program.rows), *own), used, rows)

    def completed(self, part: _Part, own: Array) -> tuple[Array, Array]:
        """Return duals for all the rows, and the pull on each column as a share of its price."""
        program, penalties = self.program, self.penalties
        sides = np.where(program.target == 0, self.problem.draws, program.target)
        duals = np.where(sides == 0, 0, program.slopes(sides > 0))
        duals[part.rows] = own
        others = duals.copy()
        others[penalties] = 0
        pulls = program.imbalance(others) / or_one(self.prices)
        shares = np.clip(pulls, -1, 1) * ~part.columns
        signs = self.penalty_rows.with_cells(np.sign)
        duals[penalties] -= program.upper[penalties] * signs.matvec(shares)
        return duals, pulls

    @cached_property
    def _may_be_zero(self) -> Mask:
        """Mark the columns that no bound holds away from 0."""
        program = self.program
        is_bound = (program.lower == 0) | (program.upper == 0)
        is_broken = is_bound & (program.slopes(program.target > 0) * program.target > 0)
        return self.pattern.rmatvec(1.0 * is_broken) == 0


def _coordinates(rows: Matrix) -> Coordinates:
    """Return coordinates for all the columns, which their penalties make independent.

    If most rows are penalties, they are left with one cell each, as `RowSpace` needs.
    """
    if not rows.is_dense and len(rows) > 2 * rows.columns:
        dense, coordinates, _ = dense_space(rows, np.zeros(rows.dense_columns))
        if not dense.relations:
            return coordinates
    return Coordinates.keeping_all(rows)


def _rough_duals(problem: Problem, start: Array) -> Array:
    """Return duals from early on the central path."""
    if not len(start):
        return problem.program.slopes(problem.program.target > 0)
    method = InteriorPoint(replace(problem.white, target=problem.residuals(start)))
    method.advance(ROUGH_BARRIER)
    return method.point.duals(method.program)
