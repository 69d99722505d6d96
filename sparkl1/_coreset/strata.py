"""Data with large factors starts from a stratified sample, which has some rows of every level.

A sparse column counts as a level, whose rows are those in which it is not 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._linalg.matrix import Matrix
from sparkl1._numeric import Array, or_one
from sparkl1._passes.block import Block
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import rate_for
from sparkl1._passes.tally import Census, Tally, structure_of
from sparkl1._problem.context import NO_SKETCH, FitContext, Settings, pass_rows, run_first_pass

FEWEST_ROWS = 12  # expected of each level, which then has none with a chance of 6 in a million
SMALLEST_PASS = 30_000  # rows; fewer would save no time
WHOLE_LEVEL = 1e6  # a score so high that no thinning removes the row
UNIFORM_SHARE = 0.1  # of a sample of sparse data, since a row may have no entry at all
MOST_ENTRIES = 60_000_000  # of sparse rows in a pass, by default


def sample_levels(data: Data, settings: Settings, factors: tuple[Census, ...]) -> FitContext:
    """Run the first pass over data whose levels are too many to sketch."""
    structure = structure_of(factors, data.tally.rows)
    if settings.is_default_size and structure.entries * settings.sample_size > MOST_ENTRIES:
        settings = replace(settings, sample_size=int(MOST_ENTRIES / structure.entries))
    size, counted = (
        pass_rows(data, settings, factors, data.tally.rows),
        int(factors[0].counts.sum()),
    )
    counted = counted if structure.sizes else data.tally.weighted_rows
    rate = np.inf if counted <= settings.sample_size else 1.0
    strata = Strata.of(factors, min(size, enough_rows(factors)), data.tally)
    work = SamplingPass(strata.of_block, data.columns, size, rate, settings.seed, structure)
    kept = run_first_pass(data, settings, work)
    return FitContext(data, settings, NO_SKETCH, kept.sample(), kept.complete, factors)


def enough_rows(factors: tuple[Census, ...]) -> int:
    """Return how many rows a pass needs: about 3√count of each level. More only slow the solver."""
    counts = np.concatenate([each.counts for each in factors])
    return max(SMALLEST_PASS, int(np.minimum(counts, FEWEST_ROWS + 3 * np.sqrt(counts)).sum()))


def allot(counts: Sequence[Array], needs: Sequence[Array], rows: float) -> list[Array]:
    """Share out the rows in proportion to the needs, but to none more than its count."""
    limits, wishes = np.concatenate(counts), np.concatenate(needs)
    rate = rate_for(rows, wishes / or_one(limits), limits)
    ends = np.cumsum([len(each) for each in counts])
    return np.split(np.minimum(limits, rate * wishes), ends[:-1])


@dataclass(frozen=True)
class Strata:
    """A row's score sums its levels' sampling probabilities, and is raised if the row is heavy."""

    chances: tuple[Array, ...]
    mean_weights: Array  # in each level of the largest factor, or if there is none in all rows
    base: float = 0.0  # the score of a row with no entry

    @classmethod
    def of(cls, factors: tuple[Census, ...], rows: float, tally: Tally) -> "Strata":
        """Allot rows by √count, which serves the fit best, but give each level a dozen or more."""
        counts = [each.counts for each in factors]
        roots = [np.sqrt(each) for each in counts]
        floor = FEWEST_ROWS * sum(map(np.sum, roots)) / rows
        shares = allot(counts, [np.maximum(each, floor) for each in roots], rows)
        chances = tuple(
            np.where(share < each.counts, share / or_one(each.counts), WHOLE_LEVEL)
            for share, each in zip(shares, factors)
        )
        if not (coded := [each for each in factors if not each.is_sparse]):
            count = tally.weighted_rows
            return cls(chances, np.array([tally.weight / count]), UNIFORM_SHARE * rows / count)
        largest = max(coded, key=lambda each: len(each.counts))
        return cls(chances, or_one(largest.weights / or_one(largest.counts)))

    def scores(self, rows: Matrix) -> Array:
        return self.base + rows.levels.pattern.matvec(np.concatenate(self.chances))

    def emphasis(self, rows: Matrix, weights: Array | None) -> Array | float:
        """Return each weight over its level's mean, but at least 1: proofs need light rows too."""
        if weights is None:
            return 1.0
        levels = rows.largest_factor.codes if rows.factors else 0
        return np.maximum(1, weights / self.mean_weights[levels])

    def of_block(self, block: Block) -> Array:
        return self.scores(block.matrix) * self.emphasis(block.matrix, block.weights)
