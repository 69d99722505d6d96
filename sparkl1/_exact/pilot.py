"""The pilot is the sample whose fit gives the first band. It only steers, and may be biased."""

from dataclasses import replace

from sparkl1._coreset.algorithm import sketch_data
from sparkl1._exact.plan import Pilot, Plan
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.tally import Tally, census_of
from sparkl1._passes.uniform import UniformPass
from sparkl1._problem.context import NO_SKETCH, Ask, FitContext, Settings, run_first_pass


def draw_pilot(plan: Plan, data: Data, ask: Ask) -> FitContext:
    settings, _ = ask()
    if plan.pilot is Pilot.CORESET:
        return sketch_data(data, settings)
    if plan.pilot is Pilot.PREVIEW and len(rows := data.previewed()):
        tally = Tally(round(float((1 / rows.chance).sum())), weight=float(rows.mass.sum()))
        return FitContext(data, settings, NO_SKETCH, rows, False, census_of(rows), tally)
    share = min(1, settings.sample_size / plan.rows)  # of them, if they prove to be more
    work = UniformPass(data.columns, plan.rows, data.partitions, share, structure=data.structure)
    drawn = run_first_pass(data, settings, work).reservoir
    return context_of(data, ask()[0], drawn.sample(), drawn.complete)


def context_of(data: Data, settings: Settings, rows: Sample, is_whole: bool) -> FitContext:
    """Return the context of a first pass, given a uniform sample in the columns that it read."""
    if revision := data.revision:
        rows = Sample.join([revision.sample(rows), revision.strangers])
    return FitContext(data, settings, NO_SKETCH, rows, is_whole, data.factors)


def rescaled(rows: Sample, tally: Tally) -> Sample:
    """Give a preview's rows the chances that the true count of rows shows."""
    multiple = tally.weighted_rows / (1 / rows.chance).sum()
    return replace(rows, chance=(rows.chance / multiple).clip(max=1))
