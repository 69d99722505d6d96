"""Hendricks and Koenker's density, R's `se = "nid"`, comes from fits at τ − h and τ + h.

A row's density is 2h over the distance between the two planes there, or 0 where they cross.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkl1._inference.bandwidth import hall_sheather
from sparkl1._numeric import Array
from sparkl1._problem.regression import Estimate, Target

TOUCHING = 1.5e-8  # of the residuals' scale. R takes this distance as zero, whatever their unit


def side_targets(targets: Sequence[Target], rows: int) -> list[Target]:
    """Return each target at the quantile τ − h, and then at τ + h."""
    return [
        replace(each, quantile=each.quantile + side * hall_sheather(each.quantile, rows))
        for each in targets
        for side in (-1, 1)
    ]


@dataclass(frozen=True)
class Quotients:
    gaps: Array  # for each model, the vector whose product with a centred row is the distance
    spans: Array  # 2h

    @classmethod
    def of(cls, sides: Sequence[Estimate]) -> "Quotients":
        planes = np.array([each.regression.plane(each.x) for each in sides])
        quantiles = np.array([each.regression.quantile for each in sides])
        return cls(planes[::2] - planes[1::2], quantiles[1::2] - quantiles[::2])

    def densities(self, distances: Array, scales: Array) -> Array:
        are_apart = distances > TOUCHING * scales[:, None]
        return self.spans[:, None] / np.where(are_apart, distances, np.inf)
