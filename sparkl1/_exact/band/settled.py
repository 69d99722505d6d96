"""A pass that keeps its band's rows has settled the others' signs, for all planes near its own."""

from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact.band.band_pass import Band, BandSpec
from sparkl1._linalg.ties import TIE
from sparkl1._numeric import EPS, Array


@dataclass(frozen=True)
class Settled:
    """The rows that were not kept add a linear term to the loss of any plane for which it `holds`.

    So a pass over the kept rows, `completed` by that term, stands for a pass over all the rows.
    """

    spec: BandSpec  # of the pass that summed them
    sums: Array  # see `Band`
    misplaced: float
    precision: type[np.floating]

    def holds(self, plane: Array) -> bool:
        """Tell whether it is certain that each settled row is on its side of this plane too."""
        first = self.spec.plane.normal
        if self._has_ties:  # any step would take some of them off the plane, to the wrong side
            return bool((np.abs(plane - first) <= TIE * np.abs(first)).all())
        return self.spec.off_plane.contains(first - plane)

    def suits(self, plane: Array, shift: Array) -> bool:
        """Tell whether the kept rows can also find the sides of the ties."""
        return self.holds(plane) and self.spec.on_plane.contains(shift - self.spec.shift)

    def completed(self, band: Band, plane: Array) -> Band:
        sums = self.sums.copy()
        sums[-1] += sums[:-1] @ (plane - self.spec.plane.normal)
        misplaced = band.misplaced + self.misplaced
        return replace(band, rest_sums=band.rest_sums + sums, misplaced=misplaced, perfect=False)

    def rounding(self, plane: Array, magnitudes: Array) -> float:
        """Bound the error of their loss at this plane, given Σ w·|a| for each column."""
        first = self.spec.plane.normal
        fitted = np.delete(np.abs(first) * magnitudes, self.spec.plane.label).sum()
        moved = float(np.abs(plane - first) @ magnitudes)
        own = float(np.finfo(self.precision).eps) * float(fitted)
        return 2 * (own + moved * (1 if self._has_ties else EPS))

    @property
    def _has_ties(self) -> bool:
        return not self.spec.on_plane.takes_all
