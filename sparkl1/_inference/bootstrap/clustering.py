"""A coefficient may rest on a few clusters, as when nearly all firms of a panel are treated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._inference.cluster_pass import Ways
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._numeric import Indices
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Regression

MOST_CHECKED = 40  # columns
MANY_BY_WEIGHT, MANY_BY_LEVERAGE = 45, 15  # clusters, by Kish's count; fewer need the jackknife
# No method covers if up to four clusters have this share of the leverage, far beyond their size.
LEADERS, LEADING_SHARE, EXCESS = 4, 0.8, 2.5


@dataclass(frozen=True)
class Clustering:
    ways: Ways  # without their pairs
    confined: Sequence[int]  # the block columns that rest on too few clusters for any method
    has_uneven_leverage: bool  # on any of the others

    @property
    def count(self) -> int:
        return min((way.clusters for way in self.ways), default=0)

    @property
    def needs_jackknife(self) -> bool:
        if len(self.ways) != 1:
            return False
        (way,) = self.ways
        return self.has_uneven_leverage or way.rows**2 < MANY_BY_WEIGHT * way.squared_weight


def leverage_of(regression: Regression, sample: Sample, columns: Indices) -> tuple[list[int], bool]:
    """A cluster's leverage is its share of what the other columns leave unexplained of one."""
    space, confined, is_uneven = regression.space, [], False
    aliased = set(regression.aliased)
    related = [relation.columns for relation in space.relations if relation.column in aliased]
    white = space.coordinates.rows(regression.rows(sample))
    normal = NormalEquations(white).factor(sample.mass, is_mild=True)
    owners = np.unique(sample.units, return_inverse=True)[1]
    sizes = np.bincount(owners, sample.mass) / sample.mass.sum()
    for column in np.setdiff1d(columns, np.concatenate([columns[:0], *related]))[:MOST_CHECKED]:
        chosen = space.on_kept(1.0 * (np.arange(sample.matrix.columns) == column))
        unexplained = white.matvec(normal.solve(space.coordinates.gradient(chosen)))
        shares = np.bincount(owners, sample.mass * unexplained**2)
        leaders = np.argsort(-(shares := shares / shares.sum()))[:LEADERS]
        least = np.maximum(LEADING_SHARE, EXCESS * sizes[leaders].cumsum())
        if (shares[leaders].cumsum() > least).any():
            confined.append(int(column))
        else:
            is_uneven |= bool(shares @ shares * MANY_BY_LEVERAGE > 1)
    return confined, is_uneven
