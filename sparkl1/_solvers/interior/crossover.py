"""The crossover goes from the central path to a program's exact optimal face (Mehrotra and Ye).

Pivots would be too many and too slow. The interior-point method goes on until it shows which rows
are tied at the optimum. Projections then put x exactly on those rows, and balance their duals.

Once few rows are near the plane it goes on with those alone, and with the loss tilted a little, so
that it ends at the preferred vertex of the face. Failing that it does without the tilt, and
then with all the rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, repeat

import numpy as np

from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.ties import TieRule
from sparkl1._numeric import EPS, Array, Indices, Mask, hashed_uniform
from sparkl1._solvers.interior.active_set import Narrowed, approach_plane
from sparkl1._solvers.interior.frisch_newton import InteriorPoint
from sparkl1._solvers.problem import Problem, step_bounds
from sparkl1._solvers.program import Program, Solution, Status

FARTHEST_SHIFT = 1e5  # draws span 1, but a shift may have to tilt far to leave few ties on one side

FIRST_BARRIER, LAST_BARRIER = 1e-7, 1e-40  # between these, each iterate is tried
DECIDED = 10.0  # odds for or against a tie
REFINEMENTS = 4
ATTEMPTS = 3
MOST_PUSHES, PUSHED_GUESSES = 4, 3  # later guesses seldom differ
STILL = 1e-3  # of the move of the row that ends a push: no tie may move more
HIDDEN = 1e-3  # of a row's weight: a dual that is less sure than this proves nothing

# The tilt is this times the preference. A smaller one drowns in the rounding of the normal
# equations, and a larger one outweighs the slope of some edge that is not flat.
TILT = 5e-6
TILT_FROM = 20 * TILT  # a barrier; above it, the paths with and without the tilt are alike
# A tie that only the tilt makes shows at a barrier below the square of the tilt's slope, and the
# preferences along an edge may cancel to a hundredth.
TILTED_BARRIER = (TILT / 100 / DECIDED) ** 2
TILTED_TRIES = 3
# With two large factors and more columns than this, the tilt nearly always outweighs some edge.
MOST_TILTED = 1 / TILT


def solve_to_face(problem: Problem, start: Array, warm: bool) -> Solution:
    if warm and (solution := _break_ties(problem, start)).status is Status.SOLVED:
        return solution
    solution = descend(problem, start)
    if solution.status is not Status.SOLVED or not problem.draws.any():
        return solution
    if np.count_nonzero(problem.residuals(solution.x) == 0) <= len(start):
        return solution
    broken = _break_ties(problem, solution.x)
    return broken if broken.status is Status.SOLVED else replace(solution, shift=broken.shift)


def _break_ties(problem: Problem, x: Array) -> Solution:
    """Solve for the shift among the rows tied at x. That is bounded just if x is optimal."""
    residuals = problem.residuals(x)
    tied, above = np.flatnonzero(residuals == 0), residuals > 0
    ties = replace(problem.program.reduced_to(tied, above), target=problem.draws[tied])
    if not len(tied) or _is_plainly_unbounded(problem, ties):
        return Solution(Status.NO_PROGRESS, x, 0 * x)
    white, dense = problem.white.rows, problem.white.rows.dense_columns
    limits = np.full(len(x), FARTHEST_SHIFT)
    limits[:dense] /= np.median(white.norms()) or 1
    bounds = step_bounds(ties, problem.coordinates, 0 * x, limits, limits)
    whole = Program.join([ties, bounds])
    inner = Problem(whole, problem.coordinates, TieRule(1.0), 0 * whole.target, 0 * x, len(bounds))
    shift = descend(inner, 0 * x)
    # Rounding can tilt a flat direction as far as a step bound, whose dual is then rounding too.
    if shift.duals is None or not problem.is_balanced(ties.imbalance(shift.duals[: len(ties)])):
        return Solution(Status.NO_PROGRESS, x, shift.x)
    duals = problem.program.slopes(above)
    duals[tied] = shift.duals[: len(ties)]
    return Solution(Status.SOLVED, x, shift.x, duals)


def _is_plainly_unbounded(problem: Problem, ties: Program) -> bool:
    """Tell whether, in some column, no duals at all could balance the linear term."""
    middle = ties.imbalance((ties.lower + ties.upper) / 2)
    reach = abs(ties.rows).rmatvec(ties.width / 2)
    return not problem.is_balanced(np.maximum(np.abs(middle) - reach, 0))


@dataclass(frozen=True)
class _Guess:
    """A guess says which rows are tied on the optimal face, and on which side the others lie."""

    x: Array
    above: Mask
    ties: Indices
    duals: Array  # of the ties
    scales: Array  # their sizes of residual
    least_diagonal: Array  # of the dense columns; see `_least_diagonal`


def descend(problem: Problem, start: Array) -> Solution:
    """Solve by interior point and crossover. Each retry has a better start and new scales."""
    x, by_level = start, True
    for _ in range(ATTEMPTS):
        local = replace(problem.white, target=problem.residuals(x))
        whole = InteriorPoint(local, by_level)
        status, halfway = approach_plane(whole), whole.point.x
        if status is Status.SOLVED and (solution := _finish(problem, whole, x)):
            return solution
        # Where rounding hides a direction, the end of the path can be far worse than its middle.
        best = max(halfway, whole.point.x, key=local.descent)
        # A crossed factor can carry the residuals of huge levels into the rows of small ones. Their
        # own scales then block every step, so the next attempt gives all the rows one scale.
        was_blocked = by_level and whole.barrier > FIRST_BARRIER
        by_level = by_level and not was_blocked
        if local.descent(best) > 0:
            x = x + problem.coordinates.step(best)
        elif not was_blocked:
            break
    return Solution(Status.INEXACT if whole.status is Status.SOLVED else whole.status, x, 0 * x)


def _finish(problem: Problem, whole: InteriorPoint, origin: Array) -> Solution | None:
    tilt = problem.coordinates.gradient(TILT * problem.preference)
    guesses_of = partial(_guesses, problem, origin, _least_diagonal(whole))
    vertex = solution = None
    if tilt.any():
        narrowed = Narrowed(whole)
        if not whole.equations.second or len(tilt) <= MOST_TILTED:
            narrowed.advance(TILT_FROM)
            tilted = islice(guesses_of(narrowed.tilted(tilt), TILTED_BARRIER), TILTED_TRIES)
            vertex = next(_landings(problem, tilted), None)
        if vertex and vertex.duals is not None:
            return vertex
        solution = _first_proof(problem, guesses_of(narrowed, FIRST_BARRIER))
    solution = solution or _first_proof(problem, guesses_of(whole, FIRST_BARRIER))
    # So late on the path the tilted duals are noisy. But any optimal duals prove any optimal x.
    if vertex and solution:
        residuals = problem.residuals(vertex.x)
        if ((residuals == 0) | (solution.duals == problem.program.slopes(residuals > 0))).all():
            return replace(solution, x=vertex.x)
    return solution


def _least_diagonal(whole: InteriorPoint) -> Array:
    """Return a floor for the diagonal, so that the ties do not fit a column that is rounding."""
    program = whole.program
    return program.rows.squares(program.width / whole.scales) / len(program)


def _guesses(
    problem: Problem, origin: Array, least: Array, method: InteriorPoint, first_barrier: float
) -> Iterator[_Guess]:
    """Yield a guess at the optimal face from each iterate that leaves no row in doubt."""
    barrier = first_barrier
    while method.advance(barrier) is Status.SOLVED and method.barrier > LAST_BARRIER:
        odds, barrier = method.tie_odds(), method.halved_barrier
        if not ((odds > 1 / DECIDED) & (odds < DECIDED)).any():
            x, tied = origin + problem.coordinates.step(method.point.x), odds > 1
            duals, scales = method.point.duals(method.program)[tied], method.scales[tied]
            yield _Guess(x, method.all_above, method.rows[tied], duals, scales, least)


def _landings(problem: Problem, guesses: Iterable[_Guess]) -> Iterator[Solution]:
    pushes = chain([MOST_PUSHES] * PUSHED_GUESSES, repeat(0))
    return filter(None, map(partial(_land, problem), guesses, pushes))


def _first_proof(problem: Problem, guesses: Iterable[_Guess]) -> Solution | None:
    return next((each for each in _landings(problem, guesses) if each.duals is not None), None)


def _land(problem: Problem, guess: _Guess, pushes: int) -> Solution | None:
    """Project x onto the guessed ties, with duals if they balance. A wrong guess gives None."""
    program, ties, x = problem.program, guess.ties, guess.x
    given, white = program.take(ties), problem.white.rows.take(ties)
    weights = given.width / guess.scales
    projection = NormalEquations(white).factor(weights, guess.least_diagonal)
    for _ in range(REFINEMENTS):
        misses = given.residuals(x.astype(np.longdouble)).astype(np.float64)
        x = x + problem.coordinates.step(projection.solve(white.rmatvec(weights * misses)))
    x = problem.without_noise(x, ties)
    residuals = problem.residuals(x)
    if residuals[ties].any() or (residuals * np.where(guess.above, 1, -1) < 0).any():
        return None
    face, own = program.reduced_to(ties, guess.above), guess.duals
    for _ in range(REFINEMENTS):
        correction = projection.solve(problem.coordinates.gradient(face.imbalance(own)))
        own = np.clip(own - weights * white.matvec(correction), face.lower, face.upper)
    inexact = Solution(Status.INEXACT, x, 0 * x)
    if not problem.is_balanced(face.imbalance(own)):
        step = problem.coordinates.step(correction)
        pushed = _pushed(program, replace(guess, x=x, duals=own), step) if pushes else None
        return (pushed and _land(problem, pushed, pushes - 1)) or inexact
    if _hides_rows(problem, guess):
        return inexact
    duals = program.slopes(guess.above)
    duals[ties] = own
    return Solution(Status.SOLVED, x, 0 * x, duals)


def _pushed(program: Program, guess: _Guess, step: Array) -> _Guess | None:
    """Follow a step that keeps the ties, until one more row is tied. Other steps give None.

    The ridge holds x still on an edge that is nearly flat. The edge's slope is then left as an
    imbalance, and the solve that should remove it points along the edge.
    """
    sides, change = np.where(guess.above, 1, -1), program.rows.matvec(step)
    closing = sides * change
    closing[guess.ties] = 0
    ahead = np.flatnonzero(closing > np.abs(change[guess.ties]).max(initial=0) / STILL)
    if not len(ahead):
        return None
    lengths = (sides * program.residuals(guess.x))[ahead] / closing[ahead]
    row = ahead[lengths.argmin()]
    return replace(
        guess,
        x=guess.x + lengths.min() * step,
        ties=np.append(guess.ties, row),
        duals=np.append(guess.duals, program.slopes(guess.above)[row]),
        scales=np.append(guess.scales, guess.scales.max(initial=1e-100)),
    )


def _hides_rows(problem: Problem, guess: _Guess) -> bool:
    """Tell whether heavy levels are linked to the rest only by rows lighter than their rounding.

    The ties' duals are made to absorb that rounding, and no light row's may have far to go.
    """
    rows, width = problem.white.rows, problem.program.width
    signs = np.sign(hashed_uniform(np.arange(rows.columns, dtype=np.uint64)) - 0.5)
    noise = problem.coordinates.gradient(EPS * problem.column_weights * signs)
    noise[: rows.dense_columns] = 0
    if not (light := np.flatnonzero(HIDDEN * width < np.abs(noise).sum())).size:
        return False
    least = rows.squares(width) / len(rows)
    absorbed = NormalEquations(rows.take(guess.ties)).factor(width[guess.ties], least).solve(noise)
    return bool((np.abs(rows.take(light).matvec(absorbed)) > HIDDEN).any())
