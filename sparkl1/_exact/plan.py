"""Every choice of an exact fit is made here, and logged with its reason. None affects the proof."""

import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from sparkl1._exact.aiming import Room, Survey, roughly
from sparkl1._exact.band.band_pass import Aim, Keeps
from sparkl1._exact.band.sizing import deviations_for
from sparkl1._exact.band.spread import radius_for
from sparkl1._exact.in_hand.process import is_process
from sparkl1._passes.data import Data, Preview, Table
from sparkl1._passes.reservoir import Reservoir
from sparkl1._problem.context import FitContext, Settings
from sparkl1._problem.regression import Target

USUAL_ROWS = 100_000  # of a preview
FIRST_CELLS = 6_000_000  # a DataFrame's first rows must pass through the driver's heap
PILOT_BYTES = 48 << 20  # or the usual rows, if that is more
ROWS_PER_COLUMN = 25  # with fewer, a pilot tells little
# A row of the band costs these shares of a row of the pilot, on a worker and on the driver.
KEPT_ROW_COST, COLLECTED_ROW_COST = 0.15, 0.45
LEVELS_SHARE = 0.3  # of the rows: first rows whose levels alone would keep more are too few
WIDE_COLUMNS = 200  # with more, a band holds most of the rows, so a table in memory needs no pilot
MOST_BANDS = 12  # counted in widths of the median's band; 15 evenly spread quantiles exceed it
# With the default sample size, the driver may collect this much where that saves reads.
DRIVER_BYTES = 190 << 20
MODELS_IN_FULL = 6  # where passes are cheap, a model gets no more than one of so many would
NEARLY_ALL = 0.75  # of the rows: if the bands hold more, every row is kept, and none is settled
# A band below this share of the driver's capacity is widened, which costs nothing and may save a
# pass. The share grows with each pass after the third, since the estimates have then failed.
ROOMY, GROWTH = 0.05, 2.0
OVERSAMPLING = 1.1  # a reservoir thins a surplus at no loss, but cannot make up a shortfall

log = logging.getLogger("sparkl1.plan")


class Pilot(Enum):
    ALL_ROWS = "all the rows"
    PREVIEW = "the preview"
    UNIFORM = "a uniform sample"
    CORESET = "the coreset"


@dataclass(frozen=True)
class Plan:
    pilot: Pilot
    reason: str
    rows: int = 0  # that a pass may collect for it


def default_sample_size(columns: int, levels: int) -> int:
    """Return enough rows for each column and level that a fit converges in few passes.

    The more levels there are, the fewer rows each has, and the fewer of them it needs.
    """
    # 100,000 rows, or 1,000 a column if that is more. They are capped at 400 MB, which binds from
    # 224 columns on, but the cap is never below 25 rows a column.
    dense = min(max(100_000, 1000 * columns), max(50_000_000 // columns, 25 * columns))
    # Large factors ask for 400 rows a level up to about 1,100 levels, then 40 for each level more,
    # and beyond 80,000 levels 20 for each.
    return max(dense, min(400 * levels, 400_000 + 40 * levels, 2_000_000 + 20 * levels))


def choose_preview(table: Table, sample_size: int | None, may_scan: bool) -> None:
    """Fetch the rows from which the levels and knots are guessed, and the pilot is fitted."""
    total = table.expected_rows()
    reachable = FIRST_CELLS // table.columns if total is None else sys.maxsize
    is_wide = table.is_in_memory and table.columns > WIDE_COLUMNS and (total or 0) > USUAL_ROWS
    if is_wide and not sample_size and (few := table.first_rows(WIDE_COLUMNS)) and not few.levels:
        return
    first = table.first_rows(min(sample_size or USUAL_ROWS, reachable))
    if first and first.is_whole:
        return
    numbers, levels = (first.numbers, first.levels) if first else (table.columns, ())
    size = sample_size or default_sample_size(numbers + 1, sum(levels))
    most = sample_size or max(USUAL_ROWS, PILOT_BYTES // (8 * table.columns))
    row_cost = KEPT_ROW_COST if table.room else COLLECTED_ROW_COST
    # A pilot of this many times rows^(2/3) costs as much as the rows in its band.
    scale = (row_cost * _band_width(numbers, levels)) ** (2 / 3)
    if first and total and total <= size:
        first = table.first_rows(size)
    elif first and (first.is_shuffled or not total):
        wanted = min(most, scale * total ** (2 / 3)) if total else min(size, reachable)
        first = table.first_rows(int(wanted)) if wanted > 1.5 * first.rows else first
    if may_scan and (flaw := _flaw(first)):
        log.info("a scan samples the rows, since %s", flaw)
        table.random_rows(scale, most)


def _flaw(first: Preview | None) -> str | None:
    """Say why a table's first rows would be a poor pilot."""
    if first is None:
        return "the first are costly to reach"
    if first.is_whole or first.is_random:
        return None
    if not first.is_shuffled:
        return "they are not in random order"
    if first.rows < ROWS_PER_COLUMN * first.numbers:
        return "the first are too few for so many columns"
    is_coarse = _band_width(0, first.levels) > LEVELS_SHARE * first.rows**0.5
    return "the first are too few for so many levels" if is_coarse and not first.total else None


def _band_width(numbers: int, levels: Sequence[int]) -> float:
    """Return about the share of the rows in the median's band, times the root of the pilot's."""
    factors = deviations_for(sum(levels)) * sum(size**0.5 for size in levels)
    return radius_for(np.ones(numbers)) * numbers**0.5 + factors


def choose_plan(data: Data, settings: Settings, targets: Sequence[Target]) -> Plan:
    plan = _plan(data, settings, targets)
    log.info("the pilot is %s, since %s", plan.pilot.value, plan.reason)
    return plan


def _plan(data: Data, settings: Settings, targets: Sequence[Target]) -> Plan:
    size, rows, preview = settings.sample_size, data.expected_rows(), data.preview
    if rows is not None and rows <= size:
        return Plan(Pilot.ALL_ROWS, "they fit in the sample", size)
    if settings.wants_coreset and not data.structure.cells:
        return Plan(Pilot.CORESET, "a sketch or scores were named")
    is_wide = data.columns > WIDE_COLUMNS and not data.structure.cells
    if rows and is_wide and data.is_in_memory and settings.is_default_size:
        return Plan(Pilot.ALL_ROWS, "a band around a sample's fit would hold most", rows)
    most = _driver_rows(data, 1) * settings.is_default_size
    bands = sum(2 * (target.quantile * (1 - target.quantile)) ** 0.5 for target in targets)
    is_plain = is_process(targets) and not data.structure.cells
    if rows is not None and rows <= most and is_plain and bands > MOST_BANDS:
        return Plan(Pilot.ALL_ROWS, "the bands of so many quantiles would hold most", most)
    if preview is None:
        return Plan(Pilot.UNIFORM, "there is no preview", size)
    order = "a random sample" if preview.is_random else "the first rows, which serve as a sample"
    return Plan(Pilot.PREVIEW, f"it holds {order}", size)


def choose_room(context: FitContext, searches: int, kept_passes: int) -> Room:
    """Choose how many rows the next pass collects for each of so many searches."""
    most = context.shared_rows(searches, kept_passes)
    if context.settings.is_default_size:  # a larger sample may save a pass, or even a read
        models = max(searches, MODELS_IN_FULL) if context.data.room else searches
        most = max(most, _driver_rows(context.data, models))
    late = min(max(0, context.data.passes + kept_passes - 2), 9)
    return Room(most * min(ROOMY * GROWTH**late, 0.35), most)


def choose_keeps(data: Data, surveys: Sequence[Survey]) -> Keeps:
    """Choose the rows that a read leaves with the workers."""
    share = min(1.0, sum(survey.share for survey in surveys))
    if data.room == 1 and any(survey.is_shaky for survey in surveys):
        keeps, reason = Keeps.EVERYTHING, "many rows tie among several factors"
    elif all(survey.fits for survey in surveys):
        keeps, reason = Keeps.NOTHING, "the bands fit on the driver"
    elif share > data.room or not data.room:
        keeps, reason = Keeps.NOTHING, "they have no room, or the source reads as fast as a copy"
    else:
        keeps = Keeps.EVERYTHING if share > NEARLY_ALL else Keeps.BANDS
        reason = f"the bands hold about {share:.0%} of the rows"
    log.info("the workers keep %s, since %s", keeps.value, reason)
    return keeps


def choose_aim(survey: Survey, keeps: Keeps, is_cheap: bool, knows_rows: bool) -> Aim:
    """Choose how much of a band to collect. `is_cheap` says that a next pass reads kept rows."""
    capacity = survey.aim.capacity
    if survey.fits:
        return survey.aim
    wanted: float = capacity
    if is_cheap:  # enough for the next band to fit, as it shrinks by about width / √rows
        dense, levels = survey.pool.rows.dense_columns, survey.pool.rows.levels.columns
        width = 2 * dense**0.5 + deviations_for(levels) * levels**0.5
        enough = (1.5 * width * survey.rows / capacity) ** 2
        wanted = min(capacity, max(enough if knows_rows else capacity / 4, capacity / 8, 10_000))
    aim = survey.sampled(OVERSAMPLING * wanted, int(wanted), knows_rows)
    return aim if keeps is Keeps.BANDS else roughly(aim)


def _driver_rows(data: Data, searches: int) -> int:
    return DRIVER_BYTES // Reservoir.bytes_for(data.columns + data.structure.cells, searches)
