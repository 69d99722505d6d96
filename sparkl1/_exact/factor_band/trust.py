"""Each level's coefficient has a trust region, which reaches about as far as the pool's rows."""

import numpy as np

from sparkl1._exact.band.zones import side_codes
from sparkl1._exact.pool import Pool
from sparkl1._linalg.matrix import level_sums
from sparkl1._numeric import Array, or_one
from sparkl1._passes.tally import Census

BEYOND = 1.5  # times the distance that the pool shows
AT_LIMIT = 0.99  # of a limit: a step this long was stopped by it
LOOSEN, TIGHTEN = 4.0, 2.0  # a level's limits, after a step that they stopped and one they did not
# The actual descent as a share of the predicted one. Above the first, all limits grow tenfold.
GOOD_MODEL, POOR_MODEL, EXPANSION = 0.9, 0.5, 10.0


class LevelTrust:
    """The trust arrays have a column for each level. Two rows mean below the plane and above."""

    def __init__(self, pool: Pool, factors: tuple[Census, ...]) -> None:
        self.factors = factors
        levels, sizes = pool.sample.matrix.levels.pattern, abs(pool.residuals)
        means = levels.rmatvec(sizes) / or_one(levels.rmatvec(1.0 * (sizes > 0)))
        overall = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        self.typical = np.where(means > 0, means, overall)  # the size of residuals
        self.watched: Array = np.full((2, levels.columns), np.inf)  # by the last pass, densely
        self.limits = self.watched
        self.leeway: Array = np.ones(levels.columns)
        self.expansion = 1.0
        self.was_limiting = False

    def limits_for(self, pool: Pool) -> Array:
        """Return how far down and up each kept level may step."""
        farthest = self._farthest(pool)
        # A gap in the tail would let a level overshoot to its farthest row.
        trusted = self.watched * self.leeway * self.expansion
        shown = np.minimum(np.maximum(farthest, self.typical), trusted)
        self.limits = np.where(np.isinf(farthest), np.inf, BEYOND * shown)
        kept = pool.regression.kept - len(pool.sample.values)
        return self.limits[:, kept[kept >= 0]]

    def note_step(self, before: Pool, after: Pool) -> None:
        regression, step = after.regression, after.solution.x - before.solution.x
        step[len(regression.whitener) :] = regression.space.coordinates.level_moves(step)
        moves, (down, up) = regression.embed(step)[len(after.sample.values) :], self.limits
        stopped = np.abs(moves) > AT_LIMIT * np.where(moves > 0, up, down)
        self.leeway = np.maximum(1, self.leeway * np.where(stopped, LOOSEN, 1 / TIGHTEN))
        self.was_limiting = bool(stopped.any())

    def note_agreement(self, share: float) -> None:
        """Adjust the limits by `share`, the last step's actual descent over the predicted one."""
        if self.was_limiting and share > GOOD_MODEL:
            self.expansion *= EXPANSION
        elif self.was_limiting and share < POOR_MODEL:
            self.expansion = 1.0

    def _farthest(self, pool: Pool) -> Array:
        """Return each side's largest |residual| in the pool, or infinity for a complete level."""
        matrix, parts = pool.sample.matrix, []
        for (own, codes, _, size, _), census in zip(matrix.entries, self.factors):
            farthest, residuals = np.zeros(2 * size), pool.residuals[own]
            np.maximum.at(farthest, side_codes(codes, residuals > 0), np.abs(residuals))
            whole = level_sums(codes, size, 1.0 * (pool.sample.chance[own] == 1)) == census.counts
            parts.append(np.where(whole, np.inf, farthest.reshape(-1, 2).T))
        return np.hstack(parts)
