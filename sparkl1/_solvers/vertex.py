"""Solve a program exactly: an interior point gets close, and the simplex method finishes."""

from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import EPS, Array, column_norms, hashed_uniform, or_one
from sparkl1._solvers.approach import approach
from sparkl1._solvers.program import Program
from sparkl1._solvers.rank import column_space
from sparkl1._solvers.simplex import FREE, Simplex


@dataclass(frozen=True)
class Vertex:
    x: Array
    jitter: float  # ties were broken by adding this multiple of the draws to the targets
    shift: Array  # x + shift is optimal for those jittered targets
    duals: Array | None  # feasible duals that prove x optimal; None if the solver gave up


def solve(program: Program) -> Vertex:
    """Solve from no guess. Columns that depend on earlier ones get the coefficient 0."""
    space = column_space(program.rows)
    whitener = np.zeros((len(program.rows), len(space.kept)))
    whitener[space.kept] = space.whitener
    draws = hashed_uniform(np.arange(len(program), dtype=np.uint64)) - 0.5
    return Solver(program, whitener, draws).solve()


class Solver:
    """A program in well-conditioned coordinates, each row scaled to unit norm.

    `draws`, in [-1/2, 1/2], break ties between rows. See `Simplex` for `firm`.
    """

    def __init__(
        self, program: Program, whitener: Array, draws: Array, firm: int | None = None
    ) -> None:
        self.program, self.whitener, self.draws = program, whitener, draws
        self.firm = len(program) if firm is None else firm
        self.rows = whitener.T @ program.rows
        self.norms = or_one(column_norms(self.rows))
        self.rows /= self.norms
        self.slopes = program.lower * self.norms, program.upper * self.norms
        # Any fixed preference makes the choice among many optima independent of the seed.
        self.preference = np.sqrt(np.arange(2, len(whitener) + 2)) @ whitener

    def solve(self, guess: Vertex | None = None) -> Vertex:
        """Solve from scratch, or from a guess and with its jitter."""
        program = self.program
        if not self.whitener.size:
            x: Array = np.zeros(len(self.whitener))
            return Vertex(x, 0.0, x, program.slopes(program.target > 0))
        start = np.zeros(len(self.whitener)) if guess is None else guess.x
        local = self._around(start, 0.0 if guess is None else guess.jitter)
        simplex = self._simplex(
            local, approach(local, warm=guess is not None and self._is_near(local))
        )
        x = self._corner(simplex, start)
        jitter = self._jitter_size(x) if guess is None else guess.jitter
        # Starting again from the corner keeps the jitter's digits, however far x has come.
        local = self._around(x, jitter)
        step = np.linalg.solve(simplex.matrix, simplex.on_basis(local.target))
        ties = np.abs(local.target * self.norms) < jitter
        if ties.mean() > 0.5 and (guess is None or not np.allclose(x, start, 1e-12, 0)):
            step = approach(local)  # the jitter decides, on a scale that was too small to see
        return self._finish(self._simplex(local, step), x, jitter)

    def _is_near(self, local: Program) -> bool:
        """Whether the slope at the guess is so small that few rows must cross to cancel it."""
        gradient = local.rows @ local.slopes(local.target > 0)
        return bool(
            np.linalg.norm(gradient) < 0.01 * np.median(local.upper - local.lower) * len(local)
        )

    def _around(self, x: Array, jitter: float) -> Program:
        residuals = self.program.residuals(x) + jitter * self.draws
        return Program(self.rows, residuals / self.norms, *self.slopes)

    def _simplex(self, local: Program, step: Array) -> Simplex:
        return Simplex(local, step, self.preference, self.firm)

    def _jitter_size(self, x: Array) -> float:
        """A change of the targets far above rounding, and far below residuals that are no ties."""
        some = self.program.take(np.arange(0, len(self.program), len(self.program) // 9999 + 1))
        sizes = np.abs(some.residuals(x))
        magnitude = float(np.quantile(np.abs(x) @ np.abs(some.rows), 0.9))
        clear = sizes[sizes > 1e4 * EPS * magnitude]
        typical = float(np.quantile(clear, 0.1)) if len(clear) else 0.0
        return max(1e-9 * min(typical, magnitude or np.inf), 1024 * EPS * magnitude) or 1e-30

    def _finish(self, simplex: Simplex, origin: Array, jitter: float) -> Vertex:
        """Pivot to the jittered optimum, then on to the true one."""
        duals = simplex.run()
        x = self._corner(simplex, origin)
        shift = (origin - x) + self.whitener @ simplex.x
        for _ in range(3):
            # Without the jitter, a row that is no tie may be on the other side. Ties keep theirs.
            residuals = self.program.residuals(x)
            wrong = np.flatnonzero(residuals * simplex.side < 0)
            rounding = 64 * EPS * (np.abs(x) @ np.abs(self.program.rows[:, wrong]))
            wrong = wrong[np.abs(residuals[wrong]) > rounding]
            if duals is None or not len(wrong):
                break
            placed = simplex.side * np.maximum(np.abs(residuals), 1e-6 * jitter * abs(self.draws))
            placed[wrong] = residuals[wrong]
            simplex.place(placed / self.norms)
            duals, before = simplex.run(), x
            x = self._corner(simplex, origin)
            shift += before - x
        return Vertex(x, jitter, shift, None if duals is None else duals / self.norms)

    def _corner(self, simplex: Simplex, origin: Array) -> Array:
        """The x that fits the basis rows exactly, refined against the rows as they were given."""
        held = simplex.basis != FREE
        rows = self.program.rows[:, simplex.basis].astype(np.longdouble) * held
        target = simplex.on_basis(self.program.target)
        guess = origin + self.whitener @ simplex.x
        try:
            inverse = self.whitener @ np.linalg.inv(simplex.matrix) / self.norms[simplex.basis]
        except np.linalg.LinAlgError:
            return guess
        x = (np.zeros_like(guess) if held.all() else guess).astype(np.longdouble)
        for _ in range(4):
            x += inverse @ (target - x @ rows).astype(np.float64)
        x = x.astype(np.float64)
        # A coefficient of 1e-33 is a zero, if the rows fit as well without it.
        parts = np.abs(x) * np.abs(rows).max(axis=1)
        clean = np.where(parts < EPS * parts.max(), 0.0, x)
        rounding = 2 * EPS * (np.abs(target) + np.abs(clean) @ np.abs(rows))
        return clean if (np.abs(target - clean @ rows) <= rounding).all() else x
