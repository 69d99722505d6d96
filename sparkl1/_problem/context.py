"""The context of a fit holds its data, what its first pass found, and its budget of passes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block, centred
from sparkl1._passes.data import Data
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Reservoir, Sample
from sparkl1._passes.tally import Census, Tally, structure_of
from sparkl1._problem.regression import Estimate, Target

# A pass may exceed a small `sample_size` while its rows stay under 16 MB. It takes at least 50 rows
# for each column, and from the seventh pass on, three times more rows each time.
TRIFLING_BYTES = 16 << 20
FEWEST_PER_COLUMN = 50
USUAL_PASSES, LATE_GROWTH = 6, 3
# With the default size a pass may collect one row in 500, up to 32 MB, which may save another pass.
# That exceeds the usual 100,000 rows once the data has more than 50 million.
WORTHWHILE_SHARE, MOST_TRIFLES = 1 / 500, 2
CENTRED_CELLS = 1 << 23  # are enough to tell which columns are far from zero
NO_SKETCH = np.zeros((0, 0))
# Without large factors, the samples of all the regressions in a pass share this much, or the size
# of one sample if that is more.
SHARED_BYTES = 160 << 20


@dataclass
class PassBudget:
    """A budget says how many passes a step may make, after those reserved for later steps."""

    limit: int
    spent: Callable[[], int]
    is_free: bool  # all the rows are on the driver, so a pass reads nothing
    reserved: int = 0

    @property
    def left(self) -> int:
        return self.limit - self.spent() - self.reserved

    def allows(self, passes: int) -> bool:
        return self.is_free or self.left >= passes

    def require(self, passes: int) -> None:
        if not self.allows(passes):
            least = self.limit - self.left + passes
            raise InputError(f"max_passes must be at least {least} for this fit")

    @contextmanager
    def reserving(self, passes: int) -> Iterator[None]:
        """Keep so many passes for what follows the block."""
        self.reserved += passes
        try:
            yield
        finally:
            self.reserved -= passes


@dataclass(frozen=True)
class Settings:
    sample_size: int
    intercept: bool
    sketch: str = "fct1"
    scores: str = "exact"
    seed: int = 0
    max_passes: int = 20
    labels: int = 0  # so many last dense columns are never features
    is_default_size: bool = False
    wants_coreset: bool = False  # as the start of an exact fit


# This returns what is to be fitted, in the columns as they are known so far. See `Data.revision`.
Ask = Callable[[], tuple[Settings, Sequence[Target]]]


@dataclass(frozen=True)
class FitContext:
    data: Data
    settings: Settings
    sketch: Array  # (ΠX)ᵀ, or `NO_SKETCH` if the first pass made none
    pilot: Sample  # uniform, or for a coreset with factors stratified
    whole: bool  # the pilot is all the data
    factors: tuple[Census, ...] = ()  # and after them the sparse parts
    guess: Tally | None = None  # a preview's estimate of the tally, before the first pass
    known_centre: Array | None = None

    @property
    def tally(self) -> Tally:
        return self.guess or self.data.tally

    def shared_rows(self, regressions: int, other_passes: int = 0) -> int:
        """Return how many rows the next pass may collect for each of so many regressions."""
        rows = pass_rows(self.data, self.settings, self.factors, self.tally.rows, other_passes)
        if self.factors:  # a level's few rows are no less needed for there being more models
            return rows
        affordable = SHARED_BYTES // Reservoir.bytes_for(self.data.columns, 1)
        return min(rows, max(rows, affordable) // regressions)

    @cached_property
    def budget(self) -> PassBudget:
        data = self.data
        return PassBudget(self.settings.max_passes, lambda: data.passes, self.whole)

    def run(self, work: Pass[Block, State]) -> State:
        """Run a pass, with no new read if all the rows are here."""
        if not self.whole:
            self.budget.require(1)
            return self.data.run(work)
        state = work.add(work.start(), block := self.pilot.as_block())
        if work.shuffle_buckets:
            return work.merge(state, work.gather(piece for _, piece in work.scatter([block])))
        return state

    @cached_property
    def centre(self) -> Array:
        """Return each column's offset: its median if far from zero, as for timestamps, or 0."""
        if self.known_centre is not None:
            return self.known_centre
        values = self.pilot.values[:, :: 1 + self.pilot.values.size // CENTRED_CELLS]
        middle = values.shape[1] // 2
        median = np.partition(values, middle, axis=1)[:, middle]
        low, high = np.sort(np.outer([0.99, 1.01], median), axis=0)[..., None]
        far = np.count_nonzero((low < values) & (values < high), axis=1) > 0.9 * values.shape[1]
        far &= self.settings.intercept & ((median != 1) | values.all(axis=1))  # not a dummy
        far[0] = False
        far[len(far) - self.settings.labels :] = False  # that would cost small labels their digits
        return np.where(far, median, 0.0)

    def with_losses(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Measure the loss of each estimate on all the rows, in one pass."""
        planes = np.array([each.regression.plane(each.x) for each in estimates])
        quantiles = [each.regression.quantile for each in estimates]
        return [
            replace(each, objective=float(loss) + each.regression.penalty(each.x))
            for each, loss in zip(estimates, self.run(LossPass(planes, quantiles, self.centre)))
        ]

    def centred(self, sample: Sample) -> Sample:
        return replace(sample, matrix=sample.matrix.with_dense(centred(sample.values, self.centre)))

    def centred_sketch(self) -> Array:
        return self.sketch - np.outer(self.centre, self.sketch[0])


def run_first_pass(data: Data, settings: Settings, work: Pass[Block, State]) -> State:
    PassBudget(settings.max_passes, lambda: data.passes, data.is_in_hand).require(1)
    state = data.run(work)
    require_rows(data.tally)
    return state


def pass_rows(
    data: Data, settings: Settings, factors: tuple[Census, ...], rows: int, other_passes: int = 0
) -> int:
    """Return how many rows the next pass may collect. `other_passes` read only kept rows."""
    columns = data.columns + sum(len(each.counts) for each in factors)
    cells = structure_of(factors, rows).cells
    cheap = TRIFLING_BYTES // Reservoir.bytes_for(data.columns + cells, 1)
    wanted = max(settings.sample_size, FEWEST_PER_COLUMN * columns)
    wanted *= LATE_GROWTH ** max(0, data.passes + other_passes + 1 - USUAL_PASSES)
    worthwhile = min(int(WORTHWHILE_SHARE * data.tally.rows), MOST_TRIFLES * cheap)
    return max(settings.sample_size, min(wanted, cheap), worthwhile * settings.is_default_size)


def require_rows(tally: Tally) -> None:
    if not tally.rows:
        why = f": all {tally.dropped:,} have a missing value, in {tally.where_missing()}"
        raise InputError("there are no rows to fit" + why * bool(tally.dropped))
    if tally.rows == tally.weightless:
        raise InputError("there are no rows to fit: every weight is zero")
