"""An interior-point method gets near the optimum, and the program's width decides what ends it."""

from dataclasses import replace

import numpy as np

from sparkl1._linalg.coordinates import Coordinates
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.rank import column_space
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import Array, hashed_uniform, unrelated_numbers
from sparkl1._solvers.interior.crossover import solve_to_face
from sparkl1._solvers.preprocessing import solve_shortened
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program, Solution, Status
from sparkl1._solvers.simplex.vertex import solve_to_vertex
from sparkl1._solvers.working_set import solve_on_working_set

# The simplex method finishes a dense program of up to so many columns. A pivot costs their cube.
MOST_PIVOTED_COLUMNS = 300
# If the crossover fails, it also takes a program up to this size, with the dummies expanded. That
# is about a minute's work.
MOST_RESCUED_COLUMNS, MOST_RESCUED_CELLS = 1200, 20_000_000


def is_pivoted(rows: Matrix) -> bool:
    return rows.is_dense and rows.columns <= MOST_PIVOTED_COLUMNS


def solve(problem: Problem, start: Array, warm: bool, is_bounded: bool = True) -> Solution:
    """Choose the solver. `warm` says that the start solves a similar program.

    A long program is first shortened. If that fails, an interior point gets near the optimum,
    and the simplex method ends a narrow dense program, or a crossover any other. Those two need a
    program that `is_bounded`. A wide lasso gives them a working set of its columns.
    """
    if problem.holdable is not None and is_bounded:
        return solve_on_working_set(problem, start, warm, solve_all_rows)
    may_shorten = not problem.step_bound_rows and problem.holdable is None
    if may_shorten and (found := solve_shortened(problem, start, _unrescued)):
        return found
    if not is_bounded:
        return Solution(Status.NEEDS_STEP_BOUNDS, start, 0 * start)
    return solve_all_rows(problem, start, warm)


def solve_all_rows(problem: Problem, start: Array, warm: bool) -> Solution:
    program = problem.program
    if not program.rows.columns:
        return Solution(Status.SOLVED, start, start, program.slopes(program.target > 0))
    solution = _unrescued(problem, start, warm)
    is_final = solution.status is Status.SOLVED or is_pivoted(program.rows)
    return solution if is_final else _rescued(problem, solution)


def _unrescued(problem: Problem, start: Array, warm: bool) -> Solution:
    method = solve_to_vertex if is_pivoted(problem.program.rows) else solve_to_face
    return method(problem, start, warm)


def _rescued(problem: Problem, failed: Solution) -> Solution:
    """Retry a small program by simplex, whose basis is immune to extreme weights."""
    rows = problem.program.rows
    if rows.columns > MOST_RESCUED_COLUMNS or rows.columns * len(rows) > MOST_RESCUED_CELLS:
        return failed
    dummies = rows.as_array()
    if len((space := column_space(dummies)).kept) < rows.columns:
        return failed
    coordinates = Coordinates.without_factors(space.whitener)
    program = replace(problem.program, rows=Matrix(dummies))
    dense = replace(problem, program=program, coordinates=coordinates)
    solution = solve_to_vertex(dense, failed.x, warm=False)
    improved = solution.status is Status.SOLVED or problem.descent(failed.x, solution.x) > 0
    return solution if improved else failed


def solve_program(program: Program) -> Solution:
    """Solve a dense program from no guess. Columns that depend on earlier ones get 0."""
    space, columns = column_space(program.rows.as_array()), program.rows.columns
    kept = Program.of(program.rows.select(space.kept), program.target, program.lower, program.upper)
    coordinates = Coordinates.without_factors(space.whitener)
    draws = hashed_uniform(np.arange(len(program), dtype=np.uint64)) - 0.5
    preference = unrelated_numbers(len(space.kept)) * is_pivoted(kept.rows)
    problem = Problem(kept, coordinates, TieRule.of(program.target), draws, preference)
    solution = solve_all_rows(problem, np.zeros(len(space.kept)), warm=False)
    x, shift = np.zeros((2, columns))
    x[space.kept], shift[space.kept] = solution.x, solution.shift
    return Solution(solution.status, x, shift, solution.duals)
