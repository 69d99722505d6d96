"""A read that keeps its band's rows has settled the others' signs, for all planes near its own."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact.band.band_pass import Aim, Reading, Sums
from sparkl1._linalg.space import Space
from sparkl1._linalg.ties import TIE
from sparkl1._numeric import EPS, Array, Indices


@dataclass(frozen=True)
class Settled:
    """The rows that were not kept add a linear term to the loss of any plane for which it `holds`.

    So a pass over the kept rows, with that term, stands for a pass over all the rows.
    """

    aim: Aim  # of the read
    space: Space  # in which its band was sized
    places: Indices  # of its columns among today's; only kept rows have cells in any others
    sums: Sums
    precision: type[np.floating]

    @classmethod
    def of(
        cls, aim: Aim, space: Space, reading: Reading, precision: type[np.floating]
    ) -> "Settled":
        places = np.arange(len(aim.shift))
        return cls(aim, space, places, reading.settled_sums, precision)

    def holds(self, plane: Array) -> bool:
        """Tell whether it is certain that each settled row is on its side of this plane too."""
        first = self.aim.plane.normal
        step = first - self._as_read(plane)
        step[np.abs(step) <= TIE * np.abs(first)] = 0  # `rounding` allows for this
        return self.aim.band.contains(step)

    def holds_ties(self, shift: Array) -> bool:
        """Tell whether the kept rows suffice to find the sides of the ties."""
        tie_band = self.aim.tie_band
        if tie_band is None or self.aim.band.radius:  # then every tie was kept
            return True
        return tie_band.contains(self._as_read(shift) - self.aim.shift)

    def sums_at(self, plane: Array) -> Sums:
        gradient = np.zeros(len(plane))
        gradient[self.places] = self.sums.gradient
        return replace(
            self.sums.moved(plane[self.places] - self.aim.plane.normal), gradient=gradient
        )

    def rounding(self, plane: Array, magnitudes: Array) -> float:
        """Bound the error that this plane adds to their loss, given each column's Σ w·|a|."""
        first = self.aim.plane.normal
        moves = np.abs(plane[self.places] - first)
        errors = EPS * moves
        # Without ties, the band's clearance covers a move that `holds` ignores.
        if self.aim.tie_band:
            errors += moves * (moves <= TIE * np.abs(first))
        return 2 * float(errors @ magnitudes[self.places])

    def _as_read(self, vector: Array) -> Array:
        """Return a vector in the columns of the read, which gives each settled row the same fit.

        Only relations among dummies are used for that, since they hold without rounding.
        """
        axes = self.aim.band.axes
        first = len(self.places) - len(axes.inflation)
        is_dummy = np.zeros(len(self.places), bool)
        is_dummy[0], is_dummy[first : first + sum(self.aim.band.sizes)] = axes.has_intercept, True
        exact = tuple(
            replace(relation, values=np.round(relation.values))
            for relation in self.space.relations
            if is_dummy[relation.columns].all()
            and np.abs(relation.values - np.round(relation.values)).max() < 1e-9
        )
        return on_kept_columns(replace(self.space, relations=exact), vector[self.places])


def on_kept_columns(space: Space, vector: Array) -> Array:
    """Move a vector along the relations until it is 0 outside the kept columns, if that can be."""
    relations = space.relations
    columns = np.concatenate([space.kept[:0], *(relation.columns for relation in relations)])
    dropped = np.setdiff1d(columns, space.kept)
    if not vector[dropped].any() or len(dropped) != len(relations):
        return vector
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import spsolve

    ends = np.cumsum([0, *(len(relation.columns) for relation in relations)])
    values = np.concatenate([relation.values for relation in relations])
    layout = columns.astype(np.int32), ends.astype(np.int32)
    table = csc_array((values, *layout), (len(vector), len(relations)))
    return vector - table @ np.atleast_1d(spsolve(table[dropped], vector[dropped]))
