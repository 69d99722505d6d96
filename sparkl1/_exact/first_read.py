"""The first read is planned by a pilot fit, and is then often the only one.

The preview may be biased, so it only steers. The rank, the scales and the proof all come from the
read, which also draws a uniform sample in case the pilot was poor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._exact.band.band_pass import Band, BandPass
from sparkl1._exact.dense_band.guide import CovarianceGuide
from sparkl1._exact.pilot import fit_pilot, plan_read, preview_size
from sparkl1._exact.refinement import Refinement
from sparkl1._exact.search import Search
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, rough_norms, stream
from sparkl1._passes.base import CombinedPass
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.uniform import UniformPass, UniformSample
from sparkl1._problem.context import (
    NO_SKETCH,
    FitContext,
    Settings,
    require_first_pass,
    require_rows,
)
from sparkl1._problem.regression import Regression, Target
from sparkl1._problem.setup import pose
from sparkl1._solvers.program import Solution, Status
from sparkl1._threads import in_threads

WIDEST_WEIGHTS = 1e8


@dataclass(frozen=True)
class FirstRead:
    """This is what the read found. It has no bands if it had all the rows, or cannot use them."""

    context: FitContext
    pilots: Sequence[Search] = ()
    work: BandPass | None = None
    bands: Sequence[Band] = ()
    kept: Data | None = None

    @classmethod
    def run(
        cls, data: Data, settings: Settings, targets: Sequence[Target], later_passes: int
    ) -> "FirstRead | None":
        """Fit a pilot, and read the data. Return None, before any pass, if no pilot would serve."""
        require_first_pass(data, settings)
        rows, before = data.expected_rows(), data.passes
        if not (size := preview_size(data.columns, settings, targets, rows)):
            return None
        found = data.preview(UniformPass(data.columns, settings.sample_size, 1, share=1), size)
        if found is None:
            return None
        tally, drawn = found
        if data.passes > before:
            return cls(context_of(data, settings, drawn))
        pilot = fit_pilot(data, settings, targets, drawn.reservoir.sample(), tally, rows)
        plan = plan_read(pilot, rows is not None) if pilot else None
        if pilot is None or plan is None:
            return None
        work, both = plan.band, CombinedPass(plan.uniform, plan.band)
        data.expect(later_passes + (not work.may_prove))
        if work.keeps:
            (drawn, bands), kept = data.run_keeping(both, plan.most_kept)
        else:
            (drawn, bands), kept = data.run(both), None
        context, searches = context_of(data, settings, drawn), list(pilot.searches.values())
        if context.whole or not _suits(work.centre, context.pilot.values):
            return cls(context)
        return cls(replace(context, known_centre=work.centre), searches, work, bands, kept)

    @property
    def targets(self) -> list[Target]:
        return [each.pool.regression.target for each in self.pilots]

    @property
    def needs_coreset(self) -> bool:
        """Tell whether weights differ so much that the light rows could hide in the sums."""
        if self.work is None:
            return False
        weights = np.append(self.sample.weights, self.context.pilot.weights)
        return bool(weights.max() > WIDEST_WEIGHTS * weights.min())

    def resume(self) -> Refinement | None:
        """Pose the regressions anew from the rows that were read, and take their first steps."""
        if (work := self.work) is None:
            return None
        self.context.budget.require(0)
        regressions = pose(self.context, self.sample, self.targets)
        for each, spec in zip(regressions, work.specs):
            start = each.plane(each.clipped(-spec.plane.normal[each.kept]))
            if (start != spec.plane.normal).any():
                return None  # the pilot used a column that the data lacks, or lacked a bounded one
        numbers = range(len(regressions))
        searches = list(in_threads(lambda k: self._first_step(k, regressions[k]), numbers))
        refinement = Refinement(self.context, regressions, dict(enumerate(searches)))
        refinement.settle(searches, work, self.bands, self.kept)
        return refinement

    @cached_property
    def uniform(self) -> Sample:
        return self.context.centred(self.context.pilot)

    @cached_property
    def sample(self) -> Sample:
        """Return a centred sample of all the rows, which has those that the pilot never saw too.

        It is as dense as the uniform one for a usual row, and denser for one of high leverage.
        """
        parts, uniform, rng = self._pooled(0), self.uniform, stream(0, 6)
        features = np.unique(np.concatenate([each.features for each in self.targets])).astype(int)
        basis = np.zeros((len(uniform.values), len(features)))
        basis[features] = regular_inverse(uniform.values[features, :: 1 + len(uniform) // 5000])
        pulls = [rough_norms(basis, rows.values) * rows.weights for rows in parts]
        usual = np.median(np.concatenate(pulls)) or 1
        for place, (rows, own) in enumerate(zip(parts, pulls)):
            share = np.minimum(1, uniform.chance[0] * (1 + own / usual) / rows.chance)
            chosen = np.flatnonzero(rng.random(len(rows)) < share)
            parts[place] = rows.take(chosen, share[chosen])
        witnesses = self.bands[0].witnesses  # if they are many, the other rows show them too
        few = [witnesses.sample()] if witnesses.complete else []
        return Sample.join([*parts, *few])

    def _first_step(self, number: int, regression: Regression) -> Search:
        """Step from the pilot's plane. If many rows cross it, solve the sample instead."""
        context, work = self.context, self.work
        assert work
        spec, rng = work.specs[number], stream(context.settings.seed, 4, number)
        band, others = self._shared_out[number]
        x, shift = -spec.plane.normal[regression.kept], spec.shift[regression.kept]
        search = Search(context, regression, others, 0, rng, Solution(Status.INEXACT, x, shift))
        search.evidence = self.sample
        search.absorb(spec, band, work.precision, context.budget.left <= 0)
        if search.finished:
            return search
        guide, rows, tau = search.guide, search.pool.sample, regression.quantile
        assert isinstance(guide, CovarianceGuide)
        noise = (rows.mass * search.pool.norms) ** 2 * (1 - rows.chance)
        if guide.misled or noise @ guide.slope_variance > tau * (1 - tau) * noise.sum():
            pooled, best = Sample.join(self._pooled(number)), search.best
            search = Search(context, regression, pooled, 0, rng)
            search.best = best
        elif np.array_equal((pilot := self.pilots[number]).pool.regression.kept, regression.kept):
            assert isinstance(pilot.guide, CovarianceGuide)
            guide.off_plane.spread = pilot.guide.off_plane.spread  # wide data needs this start
        return search

    @cached_property
    def _shared_out(self) -> list[tuple[Band, Sample]]:
        """Take each row from a band's sample or the uniform one, whichever was likelier."""
        assert self.work
        uniform, specs = self.uniform, self.work.specs

        def share_out(number: int) -> tuple[Band, Sample]:
            is_thin = (band := self.bands[number]).chances(specs[number], uniform) < uniform.chance
            return replace(band, least_chance=float(uniform.chance[0])), uniform.where(is_thin)

        return list(in_threads(share_out, range(len(specs))))

    def _pooled(self, number: int) -> list[Sample]:
        assert self.work
        band, others = self._shared_out[number]
        sure, sampled, _ = band.split(self.work.specs[number])
        return [*sure, sampled, others]


def context_of(data: Data, settings: Settings, drawn: UniformSample) -> FitContext:
    require_rows(data.tally)
    return FitContext(data, settings, NO_SKETCH, drawn.reservoir.sample(), drawn.reservoir.complete)


def _suits(centre: Array, values: Array) -> bool:
    """Tell whether subtracting the pilot's centre is exact for nearly all the rows."""
    is_near = np.abs(values - centre[:, None]) <= np.abs(centre[:, None]) / 2
    return bool(((centre == 0) | (is_near.mean(axis=1) >= 0.9)).all())
