"""A pilot fit on a preview of the data plans the first read, which is then often the only one.

The preview may be biased, so it only steers. The rank, the scales and the proof all come from the
read, which also draws a uniform sample in case the pilot was poor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._exact.band.band_pass import Band, BandPass, BandSpec
from sparkl1._exact.band.zones import Ellipsoid, WaryEllipsoid
from sparkl1._exact.dense_band.guide import CovarianceGuide, proving_radius
from sparkl1._exact.pool import Pool
from sparkl1._exact.refinement import KEPT_BY_ONE, Refinement
from sparkl1._exact.search import Search
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import EPS, Array, mixed_down, rough_norms, stream
from sparkl1._passes.base import CombinedPass
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Reservoir, Sample
from sparkl1._passes.tally import Tally
from sparkl1._passes.uniform import UniformPass, UniformSample
from sparkl1._problem.context import FitContext, Settings, require_first_pass, require_rows
from sparkl1._problem.regression import Regression, Target
from sparkl1._problem.setup import pose
from sparkl1._solvers.program import Solution, Status
from sparkl1._threads import in_threads

NO_SKETCH = np.zeros((0, 0))
ROWS_PER_COLUMN = 25  # of a preview; with fewer, a band would hold most of the data
MOST_PREVIEWED_CELLS = 6_000_000  # of a DataFrame, which pass through the driver's heap
ASSUMED_MULTIPLE = 1000  # of the preview's rows, where the data's are not known
# A row that is kept costs about this share of one in the pilot, which sets the pilot's size.
KEPT_ROW_COST = 0.4
MOST_KEPT = 0.25  # of a task's rows, unless the pilot expects nearly as many
DRIVER_BYTES = 190 << 20  # of kept rows, by default, where the workers cannot keep them
# Runs of neighbouring rows, and the variance of their gradients over that of shuffled rows.
RUNS, MOST_DESIGN_EFFECT = 12, 3.0
HARDER = 4.0  # times the pilot's hardest pull, for a row to be kept whatever its residual
THINNED, FEWEST_ROWS = 0.25, 10_000  # of the capacity, for a sample of a band that is kept
MOST_BANDS = 12  # as wide as the median's
STRANGER = 10.0  # times the chance of a usual row on the plane, for a row unlike the pilot's
UNNOTICED = 1e-5  # of the band's width: how far the longest step along a relation moves a usual row
LEAST_EFFICIENCY = 0.25  # the share of its rows that a uniform sample must be worth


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
        if settings.wants_coreset or (rows is not None and rows <= settings.sample_size):
            return None
        size = _pilot_size(data.columns, settings, rows)
        is_too_large = rows is None and size * data.columns > MOST_PREVIEWED_CELLS
        if is_too_large or size < ROWS_PER_COLUMN * data.columns or are_many(targets):
            return None
        found = data.preview(UniformPass(data.columns, settings.sample_size, 1, share=1), size)
        if found is None:
            return None
        tally, drawn = found
        if data.passes > before:
            return cls(context_of(data, settings, drawn))
        pilot = _fit_pilot(data, settings, targets, drawn.reservoir.sample(), tally, rows)
        return cls._after(pilot, targets, rows is not None, later_passes) if pilot else None

    @classmethod
    def _after(
        cls, pilot: Refinement, targets: Sequence[Target], knows_rows: bool, later_passes: int
    ) -> "FirstRead | None":
        data, settings = pilot.context.data, pilot.context.settings
        searches = list(pilot.searches.values())
        is_trusted = not any(_drifts(each.pool) for each in searches)
        capacity = pilot.context.shared_rows(len(targets))
        if is_trusted and settings.is_default_size and not data.can_keep:
            capacity = max(
                capacity, DRIVER_BYTES // Reservoir.bytes_for(data.columns, len(targets))
            )
        work = pilot.plan(searches, capacity, KEPT_BY_ONE * is_trusted)
        may_prove = all(map(BandSpec.may_prove, work.specs))
        if not may_prove and are_uneven(searches[0].pool.norms * pilot.context.pilot.weights):
            return None
        is_risky = not knows_rows or capacity > settings.sample_size
        partitions = data.partitions if is_risky else None
        specs = [_wary(spec, each.pool, knows_rows) for spec, each in zip(work.specs, searches)]
        work = replace(work, specs=specs, partitions=partitions, keeps=work.keeps and data.can_keep)
        if work.keeps:
            work = replace(work, specs=list(map(_thinned, specs)))
        share = UniformPass.share if is_trusted else 1
        both = CombinedPass(
            UniformPass(data.columns, settings.sample_size, data.partitions, share), work
        )
        data.expect(later_passes + (not may_prove))
        if work.keeps:
            (drawn, bands), kept = data.run_keeping(
                both, max(MOST_KEPT, 1.25 * pilot.share_kept(work))
            )
        else:
            (drawn, bands), kept = data.run(both), None
        context = context_of(data, settings, drawn)
        if context.whole or not _suits(work.centre, context.pilot.values):
            return cls(context)
        return cls(replace(context, known_centre=work.centre), searches, work, bands, kept)

    @property
    def targets(self) -> list[Target]:
        return [each.pool.regression.target for each in self.pilots]

    def resume(self) -> Refinement | None:
        """Pose the regressions anew from the rows that were read, and take their first steps."""
        if (work := self.work) is None:
            return None
        self.context.budget.require(0)
        regressions = pose(self.context, self.sample, self.targets)
        starts = [
            each.plane(-spec.plane.normal[each.kept]) for each, spec in zip(regressions, work.specs)
        ]
        if any((start != spec.plane.normal).any() for start, spec in zip(starts, work.specs)):
            return None  # the data lacks a column that the pilot used
        numbers = range(len(regressions))
        searches = list(in_threads(lambda k: self._first_step(k, regressions[k]), numbers))
        refinement = Refinement(self.context, regressions, dict(enumerate(searches)))
        refinement.settle(searches, work, self.bands, self.kept)
        return refinement

    @cached_property
    def sample(self) -> Sample:
        """Return a centred sample of all the rows, which has those that the pilot never saw too.

        It is as dense as the uniform one for a usual row, and denser for one of high leverage.
        """
        rows, uniform = self._pooled(0), self.context.centred(self.context.pilot)
        features = np.unique(np.concatenate([each.features for each in self.targets])).astype(int)
        basis = np.zeros((len(rows.values), len(features)))
        basis[features] = regular_inverse(uniform.values[features, :: 1 + len(uniform) // 5000])
        pulls = rough_norms(basis, rows.values) * rows.weights
        share = np.minimum(
            1, uniform.chance[0] * (1 + pulls / (np.median(pulls) or 1)) / rows.chance
        )
        chosen = np.flatnonzero(stream(0, 6).random(len(rows)) < share)
        return rows.take(chosen, share[chosen])

    def _first_step(self, number: int, regression: Regression) -> Search:
        """Step from the pilot's plane. If many rows cross it, solve the sample instead."""
        context, work = self.context, self.work
        assert work
        spec, rng = work.specs[number], stream(context.settings.seed, 4, number)
        band, others = self._shared_out(number)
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
            search, best = Search(context, regression, self._pooled(number), 0, rng), search.best
            search.best = best
        elif np.array_equal((pilot := self.pilots[number]).pool.regression.kept, regression.kept):
            assert isinstance(pilot.guide, CovarianceGuide)
            guide.off_plane.spread = pilot.guide.off_plane.spread  # wide data needs this start
        return search

    def _shared_out(self, number: int) -> tuple[Band, Sample]:
        """Take each row from the band's sample or the uniform one, whichever was likelier."""
        assert self.work
        uniform, band = self.context.centred(self.context.pilot), self.bands[number]
        is_thin = band.chances(self.work.specs[number], uniform) < uniform.chance
        return replace(band, least_chance=float(uniform.chance[0])), uniform.where(is_thin)

    def _pooled(self, number: int) -> Sample:
        assert self.work
        band, others = self._shared_out(number)
        sure, sampled, _ = band.split(self.work.specs[number])
        return Sample.join([*sure, sampled, others])


def are_many(targets: Sequence[Target]) -> bool:
    """Tell whether the bands of these regressions would together hold nearly all the rows."""
    return sum(2 * (each.quantile * (1 - each.quantile)) ** 0.5 for each in targets) > MOST_BANDS


def are_uneven(scores: Array) -> bool:
    """Tell whether rows matter so unevenly that a uniform sample is worth few of its rows."""
    return bool(scores.sum() ** 2 < LEAST_EFFICIENCY * len(scores) * (scores @ scores))


def context_of(data: Data, settings: Settings, drawn: UniformSample) -> FitContext:
    require_rows(data.tally)
    return FitContext(data, settings, NO_SKETCH, drawn.reservoir.sample(), drawn.reservoir.complete)


def _pilot_size(columns: int, settings: Settings, rows: int | None) -> int:
    """Balance the cost of the pilot against that of the rows kept, a share c·√(d/m) of them."""
    enough = columns * (proving_radius(columns) / (0.7 * KEPT_BY_ONE)) ** 2
    if 0.7**2 * enough > settings.sample_size:  # no band would be kept
        return UniformPass(columns, settings.sample_size, 1).size(rows or 0)
    if rows is None:
        return min(settings.sample_size, MOST_PREVIEWED_CELLS // columns)
    best = (KEPT_ROW_COST * rows * proving_radius(columns) * columns**0.5 / 2) ** (2 / 3)
    return int(min(settings.sample_size, max(best, enough)))


def _fit_pilot(
    data: Data,
    settings: Settings,
    targets: Sequence[Target],
    preview: Sample,
    tally: Tally,
    rows: int | None,
) -> Refinement | None:
    """Fit the preview as if it were a uniform sample of all the rows."""
    if len(preview) < ROWS_PER_COLUMN * data.columns:
        return None
    multiple = ASSUMED_MULTIPLE if rows is None else max(1.1, rows / (tally.rows + tally.dropped))
    preview = replace(preview, chance=preview.chance / multiple)
    guess = Tally(int(multiple * tally.rows), weight=float(preview.mass.sum()))
    context = FitContext(data, settings, NO_SKETCH, preview, whole=False, guess=guess)
    sample = context.centred(preview)
    regressions = pose(context, sample, targets)
    if not all(len(each.kept) for each in regressions):
        return None
    return Refinement.of(context, sample, regressions)


def _drifts(pool: Pool) -> bool:
    """Tell whether neighbouring rows err alike, as in sorted data. That spoils a pilot."""
    slopes = (pool.regression.quantile - ~pool.above) * pool.sample.weights
    terms = mixed_down(pool.regression.whitener).T @ pool.rows.as_array() * slopes
    runs = np.add.reduceat(terms, np.arange(RUNS) * len(slopes) // RUNS, axis=1)
    spread = np.square(runs - runs.mean(axis=1, keepdims=True)).sum(axis=1)
    return bool((spread > MOST_DESIGN_EFFECT * np.square(terms).sum(axis=1)).any())


def _wary(spec: BandSpec, pool: Pool, knows_rows: bool) -> BandSpec:
    """Add to the band the rows unlike any of the pilot's, and let it find its own sampling rate."""
    off, on = (zone if knows_rows else replace(zone, rate=np.inf) for zone in spec.zones)
    relations, rows = pool.regression.space.relations, pool.sample
    if isinstance(off, Ellipsoid):
        vectors = np.zeros((rows.matrix.columns, len(relations)))
        for vector, each in zip(vectors.T, relations):
            vector[each.columns] = each.values
        terms = abs(rows.matrix).matvec(np.abs(vectors.T)).max(axis=1, initial=0)
        noise = np.abs(rows.matrix.matvec(vectors.T)).max(axis=1, initial=0) + 4 * EPS * terms
        reach = rows.matrix.norms(mixed_down(off.spread))
        width, pulls = off.radius * float(np.median(reach)), reach * rows.weights
        off = WaryEllipsoid(
            **vars(off),
            aliased=np.array([each.column for each in relations], int),
            relations=vectors
            * (UNNOTICED * (width or 1) / np.maximum(noise, 1e-80 * (width or 1))),
            hardest_pull=float(min(HARDER * pulls.max(), HARDER**2 * np.quantile(pulls, 0.999))),
            stranger_score=STRANGER * float(np.median(rows.matrix.norms(off.leverage)) or 1),
        )
    return replace(spec, off_plane=off, on_plane=on, relation=None)


def _thinned(spec: BandSpec) -> BandSpec:
    """Bring fewer rows to the driver, since the next step can have any that are kept."""
    shares = (max(THINNED, min(1, FEWEST_ROWS / zone.capacity)) for zone in spec.zones)
    off, on = (
        replace(zone, capacity=int(share * zone.capacity), rate=share * zone.rate)
        for share, zone in zip(shares, spec.zones)
    )
    return replace(spec, off_plane=off, on_plane=on)


def _suits(centre: Array, values: Array) -> bool:
    """Tell whether subtracting the pilot's centre is exact for nearly all the rows."""
    is_near = np.abs(values - centre[:, None]) <= np.abs(centre[:, None]) / 2
    return bool(((centre == 0) | (is_near.mean(axis=1) >= 0.9)).all())
