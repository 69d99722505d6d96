"""This simplex method solves many short, narrow programs at once, along an extra array axis.

One of these is solved in less time than numpy takes to be called. It has none of the care of
`pivoting.py` for ties and scales, so its answers must be checked, and the failures solved by that.
"""

from dataclasses import dataclass, fields

import numpy as np

from sparkl1._numeric import Array, Indices, Mask
from sparkl1._solvers.simplex.pivoting import FREE

NOISE = 1e-13  # the rounding in an edge's slope, as a share of the largest weight


@dataclass
class Programs:
    """Each program minimises Σ max(lower·r, upper·r) + tilt·x. Zero-width rows pad short ones."""

    rows: Array  # program, column, row; orthonormal
    residuals: Array  # at the start, and with no ties
    lower: Array
    upper: Array
    tilt: Array


@dataclass
class _Walks(Programs):
    numbers: Indices
    basis: Indices
    inverse: Array  # of the basis rows: its columns are the edges
    noise: Array

    def take(self, chosen: Mask) -> "_Walks":
        return _Walks(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def best_edges(self) -> tuple[Indices, Array, Array]:
        """Return each program's slot to free, its direction, and the rate of descent along it."""
        own, is_free = np.arange(len(self.basis))[:, None], self.basis == FREE
        slopes = np.where(self.residuals > 0, self.upper, self.lower) * (self.residuals != 0)
        pull = self.tilt - (self.rows @ slopes[:, :, None])[:, :, 0]
        duals = (pull[:, None] @ self.inverse)[:, 0]
        up = self.lower[own, self.basis] * ~is_free - duals
        down = duals - self.upper[own, self.basis] * ~is_free
        rates = np.maximum(up, down)
        steepness = rates / np.sqrt(np.square(self.inverse).sum(axis=1)) - self.noise[:, None]
        slots = np.where(is_free, np.inf, steepness).argmax(axis=1)
        chosen = own[:, 0], slots
        directions = self.inverse[own[:, 0], :, slots] * np.where(up > down, 1, -1)[chosen][:, None]
        return slots, directions, np.where((is_free | (steepness > 0))[chosen], rates[chosen], -1)

    def pivot(self, slots: Indices, directions: Array, rates: Array) -> None:
        """Walk until the descent ends. The row that is met there takes the slot."""
        own = np.arange(len(slots))
        change = (directions[:, None] @ self.rows)[:, 0]
        lengths = self.residuals / change
        lengths[~(lengths > 0)] = np.inf
        order = np.argsort(lengths, axis=1)
        rises = ((self.upper - self.lower) * np.abs(change))[own[:, None], order]
        entering = order[own, (np.cumsum(rises, axis=1) >= rates[:, None]).argmax(axis=1)]
        self.residuals -= lengths[own, entering][:, None] * change
        self.basis[own, slots] = entering
        held = np.where(self.basis == FREE, entering[:, None], self.basis)
        self.residuals[own[:, None], held] = 0
        along = (self.rows[own, :, entering][:, None] @ self.inverse)[:, 0]
        edge = self.inverse[own, :, slots] / along[own, slots][:, None]
        self.inverse -= edge[:, :, None] * along[:, None]
        self.inverse[own, :, slots] = edge


def pivot_together(programs: Programs) -> tuple[Indices, Mask]:
    """Return each program's basis, all `FREE` if it failed, and which rows lie above the plane."""
    count, columns, _ = programs.rows.shape
    basis, above = np.full((count, columns), FREE), np.zeros(programs.residuals.shape, bool)
    noise = NOISE * (programs.upper - programs.lower).max(axis=1)
    inverse = np.tile(np.eye(columns), (count, 1, 1))
    walks = _Walks(
        **vars(programs), numbers=np.arange(count), basis=basis.copy(), inverse=inverse, noise=noise
    )
    with np.errstate(all="ignore"):
        for _ in range(30 + 15 * columns):
            slots, directions, rates = walks.best_edges()
            if not (going := rates >= 0).all():
                done = walks.numbers[~going]
                basis[done], above[done] = walks.basis[~going], walks.residuals[~going] > 0
                if not going.any():
                    break
                walks = walks.take(going)
                slots, directions, rates = slots[going], directions[going], rates[going]
            walks.pivot(slots, directions, rates)
    return basis, above
