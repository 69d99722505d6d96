"""The simplex method pivots from near the optimum to an optimal vertex, and gives its duals."""

from dataclasses import dataclass

import numpy as np

from sparkl1._numeric import EPS, Array, Indices
from sparkl1._solvers.program import Program, Status

FREE = -1  # a basis slot held by no row: a direction in which x has yet to be pinned
# Cosines between a row and an edge. Below the first the row is parallel to the edge, and below the
# second it is not worth a pivot that gains nothing.
SMALLEST_PIVOT, SMALLEST_OPTIONAL_PIVOT = 1e-11, 1e-8
INDEPENDENT = 1e-4  # the sine by which a row of the first basis must differ from the others
WALKING_ERROR = 1e-13  # of a residual that a pivot brings to zero, as a share of what it was


@dataclass(frozen=True)
class Edges:
    """A vertex has 2d edges, each with a slope, since each basis row can leave to either side."""

    directions: Array
    slopes: Array
    noise: Array  # the rounding in the slopes
    duals: Array


class Simplex:
    """This is a long-step simplex method after Barrodale and Roberts, on rows of unit norm.

    It decides by signs alone, so the sizes of outliers do not matter. It is lexicographic: a tied
    row's side is that of its tie-break, draw - row·shift. Among equally good vertices it seeks the
    least preference·x, without stepping onto the last `step_bound_rows` rows.
    """

    def __init__(
        self, program: Program, draws: Array, preference: Array, step_bound_rows: int
    ) -> None:
        self.program, self.rows, self.width = program, program.rows.as_array(), program.width
        self.draws, self.preference, self.firm = draws, preference, len(program) - step_bound_rows
        self.shift = np.zeros(len(self.rows))
        self.basis: Indices = np.full(len(self.rows), FREE)
        self.matrix: Array = np.eye(len(self.rows))
        self.step: Array = np.zeros(len(self.rows))  # of x, since `place`
        unplaced: Array = np.zeros(len(program))
        self.residuals = self.tolerance = self.breaks = self.side = unplaced

    def choose_basis(self, distances: Array) -> None:
        """Choose independent rows from among the nearest, and fill up with free directions."""
        size = len(self.rows)
        count = min(len(distances), 4 * size)
        nearest = np.argpartition(distances, count - 1)[:count]
        basis, span, found = np.full(size, FREE), np.zeros((size, size)), 0
        for index in nearest[np.argsort(distances[nearest])]:
            rest = self.rows[:, index] - (span[:found] @ self.rows[:, index]) @ span[:found]
            if found < size and np.linalg.norm(rest) > INDEPENDENT:
                basis[found], span[found] = index, rest / np.linalg.norm(rest)
                found += 1
        self.basis, self.matrix = basis, self.rows[:, basis].T.copy()
        if found < size:
            self.matrix[found:] = np.linalg.qr(span.T)[0].T[found:]

    def place(self, residuals: Array, tolerance: Array) -> None:
        """Take these as the residuals at the basis's vertex."""
        held = self.basis[self.basis != FREE]
        self.step, self.residuals, self.tolerance = 0 * self.step, residuals, tolerance
        self.residuals[held] = 0
        breaks = self.on_basis(self.draws - self.shift @ self.rows)
        self.shift += np.linalg.solve(self.matrix, breaks)
        self.breaks = self.draws - self.shift @ self.rows
        self.side = np.where(np.where(residuals == 0, self.breaks, residuals) > 0, 1.0, -1.0)
        self.side[held] = 0

    def on_basis(self, values: Array) -> Array:
        return np.where(self.basis == FREE, 0, values[self.basis])

    def run(self) -> Status:
        """Pivot to optimality."""
        optional_left = 100 + 10 * len(self.basis)
        for _ in range(1000 + 100 * len(self.basis)):
            edges = self.edges()
            descending = edges.slopes < -edges.noise
            if descending.any():
                steepness = edges.slopes / np.linalg.norm(edges.directions, axis=0)
                edge = int(np.argmin(np.where(descending, steepness, np.inf)))
                climb = -edges.slopes[edge] - edges.noise[edge]
                if not self._pivot(edge, edges.directions[:, edge], climb, len(self.program)):
                    return Status.NO_PROGRESS
                continue
            optional_left -= 1
            preferred = [
                e for e in self.flat(edges) if self.preference @ edges.directions[:, e] < 0
            ]
            pivots = (self._pivot(e, edges.directions[:, e], 0, self.firm) for e in preferred)
            if optional_left < 0 or not any(pivots):
                return Status.SOLVED
        return Status.ITERATION_LIMIT

    def edges(self) -> Edges:
        inverse = np.linalg.inv(self.matrix)
        duals = self.program.slopes(self.side > 0) * np.abs(self.side)
        basic = -self.program.imbalance(duals) @ inverse
        lower, upper = self.on_basis(self.program.lower), self.on_basis(self.program.upper)
        size = np.abs(duals).sum() + np.linalg.norm(self.program.linear)
        noise = 8 * EPS * size * np.linalg.norm(inverse, axis=0)
        duals[self.basis[self.basis != FREE]] = basic[self.basis != FREE]
        slopes = np.concatenate([basic - lower, upper - basic])
        return Edges(np.hstack([inverse, -inverse]), slopes, np.tile(noise, 2), duals)

    def flat(self, edges: Edges) -> list[int]:
        """Return the edges along which the loss is constant."""
        widths = np.tile(self.on_basis(self.width), 2)
        return np.flatnonzero(
            (edges.slopes <= np.minimum(edges.noise, 1e-3 * widths)) | (widths == 0)
        ).tolist()

    def free_length(self, direction: Array) -> float:
        """Return the multiple of the direction that reaches the first row, ignoring step bounds."""
        closing = (direction @ self.rows * self.side)[: self.firm]
        ahead = np.flatnonzero(closing > SMALLEST_OPTIONAL_PIVOT * np.linalg.norm(direction))
        return float((np.abs(self.residuals[ahead]) / closing[ahead]).min()) if len(ahead) else 0.0

    def _pivot(self, edge: int, direction: Array, climb: float, limit: int) -> bool:
        """Walk until the slope has risen by `climb`; the row met there joins the basis."""
        length = np.linalg.norm(direction)
        direction, climb = direction / length, climb / length
        change = direction @ self.rows
        change[np.abs(change) < SMALLEST_PIVOT] = 0
        closing = change * self.side
        ahead = np.flatnonzero(closing > (0 if climb else SMALLEST_OPTIONAL_PIVOT))
        meeting = self._meet(ahead, change[ahead], climb)
        if meeting is None or meeting[1][-1] >= limit:
            return False
        walk, crossed, together = meeting
        entering, slot = crossed[-1], edge % len(self.basis)
        if walk:
            self.step += walk * direction
            self.residuals -= walk * change
            self.residuals[together] = 0
        nudge = self.breaks[entering] / change[entering]
        self.shift += nudge * direction
        self.breaks -= nudge * change
        if self.basis[slot] != FREE:
            self.side[self.basis[slot]] = -1.0 if edge == slot else 1.0
        self.side[crossed] *= -1
        self.side[entering] = 0
        self.basis[slot], self.matrix[slot] = entering, self.rows[:, entering]
        return True

    def _meet(
        self, ahead: Indices, change: Array, climb: float
    ) -> tuple[float, Indices, Indices] | None:
        """Return the step length, the rows crossed up to the entering one, and all met with it."""
        residuals, rises = self.residuals[ahead], self.width[ahead] * np.abs(change)
        times, tied = np.abs(residuals / change), residuals == 0
        walk, together = 0.0, tied
        if not tied.any() or rises @ tied < climb:
            first = _first_until(times, rises, climb)
            if first is None:
                return None
            walk = float(times[first[-1]])
            slack = self.tolerance[ahead] + WALKING_ERROR * np.abs(residuals)
            together = ((np.abs(times - walk) * np.abs(change)) <= slack) & ~tied
            together[first[-1]] = True
        passed = (times < walk) & ~together
        met = ahead[together]
        distances = self.breaks[met] / change[together]
        order = _first_until(distances, rises[together], climb - rises @ passed)
        if order is None:  # the climb ends with the last of them, but for rounding
            order = np.argsort(distances)
        return walk, np.concatenate([ahead[passed], met[order]]), met


def _first_until(times: Array, rises: Array, needed: float) -> Indices | None:
    """Return the earliest events, in order, until their rises add up to `needed`, or else None."""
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
