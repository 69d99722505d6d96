"""The searches of several regressions share each pass, over all the rows or over those kept."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparkl1._exact.band.band_pass import Band, BandPass, BandSpec, screen_for
from sparkl1._exact.band.settled import Settled
from sparkl1._exact.search import Search
from sparkl1._numeric import stream
from sparkl1._passes.data import Data
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._threads import in_threads

MOST_PASSES = 1000
MOST_KEPT_PASSES = 12  # over the rows that one read kept; after these, all the rows are read again
EXAMPLES = 2000  # rows that show which screen is tight, and what share a pass would keep
# The workers may keep these shares of the rows, for one regression and for all. The first applies
# to an estimate, so it stays below the quarter at which a task of the first read stops keeping.
KEPT_BY_ONE, KEPT_BY_ALL = 0.2, 0.7


class Refinement:
    def __init__(
        self, context: FitContext, regressions: Sequence[Regression], searches: dict[int, Search]
    ) -> None:
        self.context, self.regressions, self.searches = context, regressions, searches
        self.kept: Data | None = None
        # These count the passes over kept rows: since the last read, and in all.
        self.kept_passes = self.late_passes = 0

    @classmethod
    def of(
        cls, context: FitContext, sample: Sample, regressions: Sequence[Regression]
    ) -> "Refinement":
        """Start each search from the solution of the same sample."""

        def begin(number: int) -> Search:
            rng, own = stream(context.settings.seed, 4, number), regressions[number]
            return Search(context, own, sample, context.shared_rows(len(regressions)), rng)

        with_features = [number for number, each in enumerate(regressions) if len(each.kept)]
        return cls(context, regressions, dict(zip(with_features, in_threads(begin, with_features))))

    @property
    def misled(self) -> bool:
        return any(search.guide.misled for search in self.searches.values())

    def finish(self) -> list[Estimate]:
        """Run passes until every search ends or the budget is spent, and return the estimates."""
        for _ in range(MOST_PASSES):
            if not self.advance():
                break
        return [
            self.searches[k].best if k in self.searches else _without_features(self.context, each)
            for k, each in enumerate(self.regressions)
        ]

    def advance(self) -> bool:
        """Run one pass, and let its searches take a step. Return False if there is none to run."""
        searches = [each for each in self.searches.values() if not each.finished]
        local = [each for each in searches if each.is_within_kept_rows]
        if local and self.kept_passes < MOST_KEPT_PASSES:
            self._pass_over_kept_rows(local)
        elif searches and self.context.budget.left > 0:
            self._pass_over_all_rows(searches)
        else:
            return False
        return True

    def plan(self, searches: Sequence[Search], capacity: int, room: float = 0.0) -> BandPass:
        """Plan a pass. A band of up to the share `room` is kept, if a proof needs it."""
        context = self.context
        specs = list(in_threads(lambda each: each.next_band(capacity, room), searches))
        delicate = any(each.needs_extended_precision for each in searches)
        precision = np.longdouble if delicate else np.float64
        structure = context.pilot.matrix.structure
        number = 10 + context.data.passes + self.late_passes
        screen = screen_for(specs, context.centred(self._examples).values)
        work = BandPass(
            specs, context.centre, structure, precision, context.settings.seed, number, screen
        )
        keeping = replace(work, keeps=True)
        is_needed = room and any(map(BandSpec.needs_keeping, specs))
        return keeping if is_needed and self.share_kept(keeping) < KEPT_BY_ALL else work

    def share_kept(self, work: BandPass) -> float:
        """Estimate the share of the rows that a pass would keep."""
        _, kept = work.sift(work.start(), self._examples.as_block())
        return len(kept) / len(self._examples)

    def settle(
        self, searches: Sequence[Search], work: BandPass, bands: Sequence[Band], kept: Data | None
    ) -> None:
        """Take the rows that a pass has kept, if any, and give its searches the others' sums."""
        self.kept, self.kept_passes = kept, 0
        for search, spec, band in zip(searches if kept else (), work.specs, bands):
            search.settled = Settled(spec, band.settled_sums, band.misplaced, work.precision)

    def _pass_over_all_rows(self, searches: Sequence[Search]) -> None:
        data = self.context.data
        for search in self.searches.values():
            search.settled = None
        may_keep = not self.context.factors and data.can_keep
        work = self.plan(searches, self._capacity, KEPT_BY_ONE * may_keep)
        data.expect(self.context.budget.reserved + (0 if work.may_prove else 2))
        bands, kept = data.run_keeping(work, 1.0) if work.keeps else (self.context.run(work), None)
        self._absorb(searches, work, bands)
        self.settle(searches, work, bands, kept)

    def _pass_over_kept_rows(self, searches: Sequence[Search]) -> None:
        assert self.kept
        work = self.plan(searches, self._capacity)
        self.kept_passes, self.late_passes = self.kept_passes + 1, self.late_passes + 1
        self._absorb(searches, work, self.kept.run(work))

    def _absorb(self, searches: Sequence[Search], work: BandPass, bands: Sequence[Band]) -> None:
        last = self.context.budget.left <= 0

        def absorb(index: int) -> None:
            searches[index].absorb(work.specs[index], bands[index], work.precision, last)

        list(in_threads(absorb, range(len(searches))))

    @property
    def _capacity(self) -> int:
        return self.context.shared_rows(len(self.regressions), self.late_passes)

    @cached_property
    def _examples(self) -> Sample:
        pilot = self.context.pilot
        return pilot.take(slice(None, None, 1 + len(pilot) // EXAMPLES))


def _without_features(context: FitContext, regression: Regression) -> Estimate:
    """Measure the loss of a fit whose features all seem to be zero. If they are, it is optimal."""
    planes = np.eye(context.data.columns)[[regression.target.label, *regression.target.features]]
    quantiles = [regression.quantile] * len(planes)
    loss, *sizes = context.run(LossPass(planes, quantiles, context.centre))
    return Estimate(regression, np.zeros(0), loss, 0.0 if any(sizes) else loss, not any(sizes))
