"""An interior point gets near a narrow dense program's optimum, and the simplex method ends it."""

from dataclasses import replace

import numpy as np

from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, Indices, hashed_uniform, or_one
from sparkl1._solvers.interior.frisch_newton import frisch_newton
from sparkl1._solvers.problem import Problem
from sparkl1._solvers.program import Program, Solution, Status
from sparkl1._solvers.simplex.pivoting import FREE, Edges, Simplex

ROUNDS = 8  # each starts from exact residuals, and so resolves a scale 10¹⁶ times finer
MANY_TIES = 200  # for each column: from here on, an interior point is faster than pivots among them
NEAR = 0.01  # the slope at a warm start, as a share of the total weight
# The rounding in an edge's slope may be this share of the weight that the edge moves.
PRECISE = 1e-4

ROUGH, FINE = 1e-4, 1e-7  # barriers: to place a band, and to rank the nearest rows
FEW_COLUMNS = 12  # up to here, pivoting from a rough x is cheaper than another attempt
SHORTEST = 1000  # fewer rows are not worth the attempts


def solve_to_vertex(problem: Problem, start: Array, warm: bool) -> Solution:
    try:
        return _Walk(problem).solve(start, warm)
    except np.linalg.LinAlgError:
        return Solution(Status.NUMERICAL_ERROR, start, 0 * start)


class _Walk:
    """This runs the simplex method on whitened unit rows, and checks it against the given rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, white = problem, problem.white
        self.norms = or_one(white.rows.norms())
        slopes = white.lower * self.norms, white.upper * self.norms
        rows = Matrix(white.rows.as_array() / self.norms)
        self.unit = Program(rows, white.target, *slopes, white.linear)
        draws = problem.draws / self.norms
        preference = problem.coordinates.gradient(problem.preference)
        self.simplex = Simplex(self.unit, draws, preference, problem.step_bound_rows)

    def solve(self, start: Array, warm: bool) -> Solution:
        problem, simplex = self.problem, self.simplex
        local = self._around(start)
        step = approach(local, warm and _is_near(local))
        simplex.choose_basis(np.abs(local.residuals(step)))
        at_corner = warm and not simplex.on_basis(local.target).any() and FREE not in simplex.basis
        x = start if at_corner else self._corner(start + problem.coordinates.step(step))
        self._break_ties(x)
        for _ in range(ROUNDS):
            simplex.place(self._around(x).target, problem.tolerance(x) / self.norms)
            status = simplex.run()
            if status is not Status.SOLVED:
                break
            x = self._sharpened(x + problem.coordinates.step(simplex.step))
            if simplex.on_basis(residuals := problem.residuals(x)).any():
                x = self._corner(x)
            # Rows that the corner has tied must get their sides from their tie-breaks.
            elif not simplex.step.any() and not simplex.residuals[residuals == 0].any():
                break
        else:
            status = Status.ITERATION_LIMIT
        shift = problem.coordinates.step(simplex.shift)
        if status is not Status.SOLVED:
            return Solution(status, x if problem.descent(start, x) > 0 else start, shift)
        edges = simplex.edges()
        if not self._is_precise(edges):
            return Solution(Status.INEXACT, x, shift)
        flat = (edges.directions[:, edge] for edge in simplex.flat(edges))
        steps = tuple(problem.coordinates.step(simplex.free_length(each) * each) for each in flat)
        return Solution(status, x, shift, self._duals(edges), steps)

    def _around(self, x: Array) -> Program:
        return replace(self.unit, target=self.problem.residuals(x) / self.norms)

    def _break_ties(self, x: Array) -> None:
        """Where many rows are tied at x, start from a basis that nearly breaks their ties."""
        local = self._around(x)
        tied = np.flatnonzero(local.target == 0)
        if len(tied) < MANY_TIES * len(x):
            return
        ties = replace(local.reduced_to(tied, local.target > 0), target=self.simplex.draws[tied])
        distances = np.full(len(local), np.inf)
        distances[tied] = np.abs(ties.residuals(approach(ties)))
        self.simplex.choose_basis(distances)

    def _corner(self, guess: Array) -> Array:
        """Return the x that fits the basis rows exactly, refined against the original rows."""
        simplex, program = self.simplex, self.problem.program
        held = simplex.basis != FREE
        rows = program.rows.as_array()[:, simplex.basis].astype(np.longdouble) * held
        target, inverse = simplex.on_basis(program.target), self._inverse()
        x = (np.zeros_like(guess) if held.all() else guess).astype(np.longdouble)
        for _ in range(4):
            x += inverse @ (target - x @ rows).astype(np.float64)
        return self.problem.without_noise(x.astype(np.float64), simplex.basis[held])

    def _sharpened(self, x: Array) -> Array:
        """Return the exact vertex, or x if the basis magnifies the rounding of rows tied at x."""
        corner, before = self._corner(x), self.simplex.residuals
        after = self.problem.residuals(corner)
        return x if ((after != 0) & (after * before <= 0)).any() else corner

    def _duals(self, edges: Edges) -> Array:
        """Return duals refined in the original columns, so each balances to its own rounding."""
        program, basis = self.problem.program, self.simplex.basis
        held, inverse = basis[basis != FREE], self._inverse()[:, basis != FREE]
        duals = program.slopes(self.simplex.side > 0)
        duals[held] = edges.duals[held] / self.norms[held]
        for _ in range(2):
            duals[held] -= program.imbalance(duals) @ inverse
        return np.clip(duals, program.lower, program.upper)

    def _is_precise(self, edges: Edges) -> bool:
        """Tell whether no direction rests on rows so light that the others' rounding hides them."""
        simplex = self.simplex
        doubtful = edges.noise > PRECISE * np.tile(simplex.on_basis(self.unit.width), 2)
        moved = np.abs(edges.directions[:, doubtful].T @ simplex.rows) @ self.unit.width
        return bool(((edges.noise[doubtful] <= PRECISE * moved) | (moved == 0)).all())

    def _inverse(self) -> Array:
        """Return the inverse of the basis rows, in their original scale and coordinates."""
        inverse = np.linalg.inv(self.simplex.matrix) / self.norms[self.simplex.basis]
        return self.problem.coordinates.whitener @ inverse


def _is_near(local: Program) -> bool:
    """Tell whether the slope at the start is so small that few rows must cross to cancel it."""
    gradient = local.imbalance(local.slopes(local.target > 0))
    return bool(np.linalg.norm(gradient) < NEAR * np.median(local.width) * len(local))


def approach(program: Program, warm: bool = False) -> Array:
    """Return an x whose nearest rows are, nearly always, those of the optimal vertex.

    `warm` says that few rows lie between x = 0 and the optimum. Rows must have unit norm.
    """
    count, columns = len(program), program.rows.columns
    short = max(SHORTEST, int(columns**0.5 * count ** (2 / 3)))  # Portnoy and Koenker's size
    if count < 3 * short:
        return frisch_newton(program, FINE)[0]
    x = np.zeros(columns) if warm else frisch_newton(_subsample(program, short), ROUGH)[0]
    for size in (2 * short, 2 * short, min(6 * short, count - 1)):
        centred = replace(program, target=program.residuals(x))
        near = np.argpartition(np.abs(centred.target), size)[:size]
        step, _ = frisch_newton(_band(centred, near), FINE)
        crossed = (centred.residuals(step) > 0) != (centred.target > 0)
        crossed[near] = False
        if crossed.sum() < size // 4:  # else the band missed the optimum, and the step is wild
            x = x + step
        elif warm:
            return approach(program)
        if crossed.sum() <= 2 or columns <= FEW_COLUMNS:
            return x
    return x + frisch_newton(replace(program, target=program.residuals(x)), FINE)[0]


def _subsample(program: Program, size: int) -> Program:
    width = program.width
    # Capped, so that a few very heavy rows do not use up the whole sample.
    chance = np.minimum(1, width * (size / np.minimum(width, 100 * np.median(width)).sum()))
    chance = np.maximum(chance, size / len(program))  # light rows may be the nearest
    draws = hashed_uniform(~np.arange(len(program), dtype=np.uint64))
    chosen = np.flatnonzero(draws < chance)
    return program.take(chosen, 1 / chance[chosen])


def _band(program: Program, near: Indices) -> Program:
    """Keep the near rows, and turn the others' linear term into one far row, which ends any ray."""
    band = program.reduced_to(near, program.target > 0)
    slope = float(np.linalg.norm(band.linear))
    if not slope:
        return band
    distance = 100 * np.abs(band.target).max() + np.median(np.abs(program.target))
    far = Program.of(
        Matrix(band.linear[:, None] / slope), np.array([distance]), np.zeros(1), np.array([slope])
    )
    return Program.join([replace(band, linear=far.linear), far])
