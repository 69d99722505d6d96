"""A pilot is fitted to a preview of the data, and chooses the band of the first read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparkl1._exact.band.band_pass import BandPass, BandSpec
from sparkl1._exact.band.zones import Ellipsoid, WaryEllipsoid
from sparkl1._exact.dense_band.guide import proving_radius
from sparkl1._exact.pool import Pool
from sparkl1._exact.refinement import KEPT_BY_ONE, Refinement
from sparkl1._numeric import EPS, Array, mixed_down
from sparkl1._passes.data import MOST_PREVIEWED_CELLS, Data
from sparkl1._passes.reservoir import Reservoir, Sample
from sparkl1._passes.tally import Tally
from sparkl1._passes.uniform import UniformPass
from sparkl1._problem.context import NO_SKETCH, FitContext, Settings
from sparkl1._problem.regression import Target
from sparkl1._problem.setup import pose

ROWS_PER_COLUMN = 25  # of a preview; with fewer, a band would hold most of the data
ASSUMED_MULTIPLE = 1000  # of the preview's rows, where the data's are not known
# A row that is kept costs about this share of one in the pilot, which sets the pilot's size.
KEPT_ROW_COST = 0.4
MOST_KEPT = 0.25  # of a task's rows, unless the pilot expects nearly as many
# With the default sample size, the driver may collect this much in two cases: the band, where Spark
# refuses to cache it; and all the rows, if the targets pass both `are_many` and `is_process`.
DRIVER_BYTES = 190 << 20
# The preview is cut into runs of neighbouring rows. It is not trusted if their gradients have over
# so many times the variance that shuffled rows would give.
RUNS, MOST_DESIGN_EFFECT = 12, 3.0
HARDER = 4.0  # times the pilot's hardest pull, for a row to be kept whatever its residual
THINNED, FEWEST_ROWS = 0.25, 10_000  # of the capacity, for a sample of a band that is kept
MOST_BANDS = 12  # counted in widths of the median's band; 15 evenly spread quantiles exceed it
STRANGER = 10.0  # times the chance of a usual row on the plane, for a row unlike the pilot's
UNNOTICED = 1e-5  # of the band's width: how far the longest step along a relation moves a usual row
LEAST_EFFICIENCY = 0.25  # the share of its rows that a uniform sample must be worth


@dataclass(frozen=True)
class ReadPlan:
    band: BandPass
    uniform: UniformPass
    most_kept: float  # of a task's rows


def preview_size(
    columns: int, settings: Settings, targets: Sequence[Target], rows: int | None
) -> int:
    """Return how many rows to preview, or 0 if a pilot would not pay."""
    is_small = rows is not None and rows <= settings.sample_size
    if is_small or settings.wants_coreset or are_many(targets):
        return 0
    size = _pilot_size(columns, settings, rows)
    is_too_large = rows is None and size * columns > MOST_PREVIEWED_CELLS
    return 0 if is_too_large or size < ROWS_PER_COLUMN * columns else size


def fit_pilot(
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


def plan_read(pilot: Refinement, knows_rows: bool) -> ReadPlan | None:
    """Plan the read around the pilot's planes, or return None if a coreset is the better pilot."""
    context, searches = pilot.context, list(pilot.searches.values())
    data, size = context.data, context.settings.sample_size
    is_trusted = not any(_drifts(each.pool) for each in searches)
    capacity = context.shared_rows(len(searches))
    if is_trusted and context.settings.is_default_size and not data.can_keep:
        capacity = max(capacity, DRIVER_BYTES // Reservoir.bytes_for(data.columns, len(searches)))
    work = pilot.plan(searches, capacity, KEPT_BY_ONE * is_trusted)
    if not work.may_prove and are_uneven(searches[0].pool.norms * context.pilot.weights):
        return None
    specs = [_wary(spec, each.pool, knows_rows) for spec, each in zip(work.specs, searches)]
    keeps = work.keeps and data.can_keep
    # Spark stores each task's samples beside the rows that it keeps, so those get half the spare.
    partitions = data.partitions * (1 + keeps)
    work = replace(
        work,
        specs=list(map(_thinned, specs)) if keeps else specs,
        partitions=None if knows_rows and capacity <= size else partitions,
        keeps=keeps,
    )
    share, may_fit = UniformPass.share if is_trusted else 1, context.tally.rows < 2 * size
    uniform = UniformPass(data.columns, size, partitions, share, may_fit or not knows_rows)
    return ReadPlan(work, uniform, max(MOST_KEPT, 1.25 * pilot.share_kept(work)) if keeps else 0)


def are_many(targets: Sequence[Target]) -> bool:
    """Tell whether the bands of these regressions would together hold nearly all the rows."""
    return sum(2 * (each.quantile * (1 - each.quantile)) ** 0.5 for each in targets) > MOST_BANDS


def are_uneven(scores: Array) -> bool:
    """Tell whether rows matter so unevenly that a uniform sample is worth few of its rows."""
    return bool(scores.sum() ** 2 < LEAST_EFFICIENCY * len(scores) * (scores @ scores))


def _pilot_size(columns: int, settings: Settings, rows: int | None) -> int:
    """Balance the cost of the pilot against that of the rows kept.

    With m pilot rows of d columns, the band at the median holds the share `proving_radius`·√(d/m)
    of the data. That is (d + 2.3√d)/√m, times a margin of 1.12.
    """
    enough = columns * (proving_radius(columns) / (0.7 * KEPT_BY_ONE)) ** 2
    if 0.7**2 * enough > settings.sample_size:  # no band would be kept
        return UniformPass(columns, settings.sample_size, 1).size(rows or 0)
    if rows is None:
        return min(settings.sample_size, MOST_PREVIEWED_CELLS // columns)
    best = (KEPT_ROW_COST * rows * proving_radius(columns) * columns**0.5 / 2) ** (2 / 3)
    return int(min(settings.sample_size, max(best, enough)))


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
    return replace(spec, off_plane=off, on_plane=on)


def _thinned(spec: BandSpec) -> BandSpec:
    """Bring fewer rows to the driver, since the next step can have any that are kept."""
    shares = (max(THINNED, min(1, FEWEST_ROWS / zone.capacity)) for zone in spec.zones)
    off, on = (
        replace(zone, capacity=int(share * zone.capacity), rate=share * zone.rate)
        for share, zone in zip(shares, spec.zones)
    )
    return replace(spec, off_plane=off, on_plane=on)
