"""The end of the central path is followed with the rows near the plane. The others are summed."""

import copy
from dataclasses import replace

import numpy as np

from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._solvers.interior.frisch_newton import InteriorPoint
from sparkl1._solvers.program import Status

NEAR = 30.0  # widths of the barrier's smoothing; x seldom moves so far as the barrier falls
# Summing a row moves its dual to a bound. Those moves cancel at the median, but not in a tail, and
# the near rows must then be so many that this share of their weight makes up for them.
MOST_DISTURBANCE, WIDENING = 0.15, 3.0
FEW = 0.35  # of the rows in use: fewer near ones are worth a new start of the normal equations
LATEST = 1e-4  # a barrier: if the near rows are many even now, they are ties


def approach_plane(method: InteriorPoint) -> Status:
    """Iterate until few rows are near."""
    status = Status.SOLVED
    while status is Status.SOLVED and method.barrier > LATEST and _near(method) is None:
        status = method.advance(method.halved_barrier)
    return status


def _near(method: InteriorPoint) -> Mask | None:
    """Mark the rows near the plane, or return None if they are too many."""
    distances, point, reach = method.distances(), method.point, NEAR
    while reach < np.inf and np.count_nonzero(near := distances < reach) < FEW * len(near):
        moves = np.where(method.above, point.headroom, -point.footroom)
        if abs(moves @ ~near) < MOST_DISTURBANCE * (method.program.width @ near):
            return near
        reach *= WIDENING
    return None


def _with_next_rows(method: InteriorPoint, near: Mask) -> Indices:
    """Add to the near rows the next on each side of each level, which may lie in a wide gap."""
    rows, near = method.program.rows, near.copy()
    beyond = np.where(near, np.inf, np.abs(method.point.positive - method.point.negative))
    for part in rows.entries:
        sides, nearest = (
            2 * part.codes + method.above[part.rows],
            np.full(2 * part.size + 2, np.inf),
        )
        np.minimum.at(nearest, sides, beyond[part.rows])
        near[np.arange(len(rows))[part.rows][beyond[part.rows] == nearest[sides]]] = True
    return method.rows[near]


class Narrowed(InteriorPoint):
    """This method continues another on the near rows, and leaves that one unchanged.

    An iteration that takes a summed row across the plane is made again, with that row in use.
    """

    def __init__(self, whole: InteriorPoint) -> None:
        self.whole, self.rows, self.sides = whole, whole.rows, whole.above
        self.tilt: Array | float = 0.0
        self.point, self.barrier, self.status = whole.point, whole.barrier, whole.status
        self.infeasibility, self.iterations, self.stalls, self.leaps = whole.infeasibility, 0, 0, 0
        near = _near(whole)
        self._use(whole.rows if near is None else _with_next_rows(whole, near))

    def tilted(self, tilt: Array) -> "Narrowed":
        """Return a copy that goes on with tilt·x added to the loss."""
        other = copy.copy(self)
        other.tilt, other.program = tilt, replace(self.program, linear=self.program.linear - tilt)
        other.infeasibility = max(self.infeasibility, self.barrier)
        return other

    @property
    def all_above(self) -> Mask:
        sides = self.sides.copy()
        sides[self.rows] = self.above
        return sides

    def _iterate(self) -> None:
        before = self.point, self.barrier, self.infeasibility
        super()._iterate()
        if (needed := self._rows_needed(before[0].x)) is not None:
            self.point, self.barrier, self.infeasibility = before
            self._use(needed)
        elif self.may_narrow and (near := _near(self)) is not None:
            self._use(_with_next_rows(self, near))

    def _rows_needed(self, earlier: Array) -> Indices | None:
        """If a summed row has crossed, return the rows in use and all that came half way."""
        program = self.whole.program
        if len(self.rows) == len(program):
            return None
        residuals = program.residuals(self.point.x)
        needed = (residuals > 0) != self.sides
        needed[self.rows] = False
        if not needed.any():
            return None
        needed |= np.abs(residuals) < np.abs(program.residuals(earlier)) / 2
        needed[self.rows] = True
        return np.flatnonzero(needed)

    def _use(self, rows: Indices) -> None:
        """Switch to these rows. A row that comes into use starts on the central path."""
        whole, old, old_rows = self.whole, self.point, self.rows
        self.sides = self.all_above
        self.may_narrow = len(rows) < 2 * FEW * len(old_rows)  # else it has ceased to pay
        program = whole.program.reduced_to(rows, self.sides)
        self.rows, self.program = rows, replace(program, linear=program.linear - self.tilt)
        self.equations, self.scales = NormalEquations(program.rows), whole.scales[rows]
        self.first_products = whole.first_products[rows]
        self.least_curvature = whole.least_curvature[rows]
        self.point = self._centred(old.x, program.residuals(old.x), self.barrier)
        places = np.minimum(np.searchsorted(rows, old_rows), len(rows) - 1)
        stay = rows[places] == old_rows
        for new_part, old_part in zip(self.point.parts, old.parts):
            new_part[places[stay]] = old_part[stay]
        self.infeasibility = max(self.infeasibility, self.barrier)
