"""Pivot from a point near the optimum to an optimal vertex, and read off its duals."""

import numpy as np

from sparkl1._numeric import EPS, Array, Indices
from sparkl1._solvers.program import Program

FREE = -1  # a basis slot held by no row: a direction in which x has yet to be pinned
SMALLEST_PIVOT, SMALLEST_OPTIONAL_PIVOT = 1e-11, 1e-8


class Simplex:
    """A long-step simplex method in the manner of Barrodale and Roberts.

    It decides by signs alone, so the sizes of outliers do not matter. Rows must have unit norm
    and few exact ties. Among equally good vertices it seeks the least `preference @ x`, without
    stepping onto the rows from `firm` on.
    """

    def __init__(self, program: Program, x: Array, preference: Array, firm: int) -> None:
        self.program, self.preference, self.firm = program, preference, firm
        residuals = program.residuals(x)
        self.basis, self.matrix = _nearest_basis(program.rows, residuals)
        step = np.linalg.solve(self.matrix, self.on_basis(residuals))
        self.x = x + step
        self.place(residuals - step @ program.rows)

    def place(self, residuals: Array) -> None:
        """Take these as the residuals at the current vertex."""
        self.distance = np.abs(residuals)
        self.side = np.where(residuals > 0, 1.0, -1.0)
        self.side[self.basis[self.basis != FREE]] = 0

    def on_basis(self, values: Array) -> Array:
        return np.where(self.basis == FREE, 0, values[self.basis])

    def run(self) -> Array | None:
        """Pivot to optimality and return the duals, or None if that failed."""
        program = self.program
        ties_left = 100 + 10 * len(self.basis)
        for _ in range(1000 + 100 * len(self.basis)):
            try:
                edges = np.linalg.inv(self.matrix)
            except np.linalg.LinAlgError:
                return None
            duals = program.slopes(self.side > 0) * np.abs(self.side)
            basic = -(program.rows @ duals) @ edges
            lower, upper = self.on_basis(program.lower), self.on_basis(program.upper)
            # Each basis row can leave to either side: 2d edges, and the loss's slope along each.
            slopes = np.concatenate([basic - lower, upper - basic])
            edges = np.hstack([edges, -edges])
            lengths = np.linalg.norm(edges, axis=0)
            noise = 8 * EPS * np.abs(duals).sum() * lengths
            steepest = int(np.argmin(np.where(slopes < -noise, slopes / lengths, np.inf)))
            if slopes[steepest] < -noise[steepest]:
                climb = -slopes[steepest] - noise[steepest]
                if self._pivot(steepest, edges[:, steepest], climb, len(program)):
                    continue
                return None
            flat = slopes <= np.minimum(noise, 1e-3 * np.tile(upper - lower, 2))
            free = np.tile(self.basis == FREE, 2)
            better = np.flatnonzero((flat | free) & (self.preference @ edges < 0)).tolist()
            ties_left -= 1
            if ties_left < 0 or not any(self._pivot(e, edges[:, e], 0, self.firm) for e in better):
                held = self.basis != FREE
                duals[self.basis[held]] = np.clip(basic, lower, upper)[held]
                return duals
        return None

    def _pivot(self, edge: int, direction: Array, climb: float, limit: int) -> bool:
        """Walk until the slope has risen by `climb`; the row met there joins the basis."""
        program = self.program
        direction = direction / np.linalg.norm(direction)
        change = direction @ program.rows
        slot = edge % len(self.basis)
        closing = change * self.side
        ahead = np.flatnonzero(closing > (SMALLEST_PIVOT if climb else SMALLEST_OPTIONAL_PIVOT))
        closing = closing[ahead]
        # `climb` is per unit change of the leaving row's residual.
        climb *= abs(self.matrix[slot] @ direction)
        rises = (program.upper[ahead] - program.lower[ahead]) * closing
        crossed = _first_until(self.distance[ahead] / closing, rises, climb)
        if crossed is None or ahead[crossed[-1]] >= limit:
            return False
        entering = ahead[crossed[-1]]
        length = self.distance[entering] / closing[crossed[-1]]
        self.x = self.x + length * direction
        if self.basis[slot] != FREE:
            self.side[self.basis[slot]] = -1.0 if edge == slot else 1.0
            self.distance[self.basis[slot]] = 0
        self.distance = np.abs(self.distance - length * change * self.side)
        self.side[ahead[crossed]] *= -1
        self.side[entering] = 0
        self.basis[slot], self.matrix[slot] = entering, program.rows[:, entering]
        return True


def _first_until(times: Array, rises: Array, needed: float) -> Indices | None:
    """The earliest events, in order, up to the one at which the rises add up to `needed`."""
    count = 64
    while True:
        first = np.argpartition(times, count)[:count] if count < len(times) else None
        order = np.argsort(times) if first is None else first[np.argsort(times[first])]
        last = int(np.searchsorted(np.cumsum(rises[order]), needed))
        if last < len(order):
            return order[: last + 1]
        if first is None:
            return None
        count *= 16


def _nearest_basis(rows: Array, residuals: Array) -> tuple[Indices, Array]:
    """Independent rows from among the nearest, completed by free directions."""
    size = len(rows)
    count = min(len(residuals), 4 * size)
    nearest = np.argpartition(np.abs(residuals), count - 1)[:count]
    basis, span = np.full(size, FREE), np.zeros((size, size))
    found = 0
    for index in nearest[np.argsort(np.abs(residuals[nearest]))]:
        rest = rows[:, index] - (span[:found] @ rows[:, index]) @ span[:found]
        if found < size and np.linalg.norm(rest) > 1e-4:
            basis[found], span[found] = index, rest / np.linalg.norm(rest)
            found += 1
    matrix = rows[:, basis].T.copy()
    if found < size:
        matrix[found:] = np.linalg.qr(span.T)[0].T[found:]
    return basis, matrix
