"""The searches of several regressions share each pass, over all the rows or over those kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._exact.aiming import Survey
from sparkl1._exact.band.axes import Axes
from sparkl1._exact.band.band_pass import BandPass, Keeps, Reading
from sparkl1._exact.band.relations import Relations
from sparkl1._exact.band.settled import Settled
from sparkl1._exact.pilot import context_of, rescaled
from sparkl1._exact.plan import choose_aim, choose_keeps, choose_room
from sparkl1._exact.search import Finding, Search
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import CombinedPass
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.uniform import UniformPass, UniformSample
from sparkl1._problem.context import Ask, FitContext, require_rows
from sparkl1._problem.regression import Regression
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads

MOST_KEPT_PASSES = 12  # over the rows that one read kept; after these, all the rows are read again


class Reads:
    """`sample` stands for all the rows. The rank and the scales are judged from it."""

    def __init__(
        self, context: FitContext, pilot: Sample, regressions: Sequence[Regression], ask: Ask
    ) -> None:
        self.context, self.sample, self.ask = context, pilot, ask
        self.searches = list(in_threads(lambda each: Search(each, pilot), regressions))
        self.axes: dict[bytes, Axes] = {}  # by the kept columns
        self.kept: Data | None = None
        self.kept_passes = self.all_kept_passes = 0  # since the last read, and in all

    @property
    def unfinished(self) -> list[Search]:
        return [search for search in self.searches if not search.is_finished]

    @property
    def inside_their_bands(self) -> list[Search]:
        may_go_on = self.kept is not None and self.kept_passes < MOST_KEPT_PASSES
        return [search for search in self.unfinished if may_go_on and search.is_inside_its_band]

    @property
    def _is_doubtful(self) -> bool:
        """Tell whether the next read is aimed by a table's first rows, which seemed shuffled."""
        preview = self.context.data.preview
        return self.context.guess is not None and not (preview and preview.is_random)

    def read_all_rows(self) -> None:
        """Read the source, and let each search take a step. The workers keep what it needs next."""
        searches, data = self.unfinished, self.context.data
        surveys = self._surveys(searches)
        keeps = choose_keeps(data, surveys)
        is_first, is_doubtful = self.context.guess is not None, self._is_doubtful
        work = self._band_pass(searches, surveys, keeps, keeps is not Keeps.NOTHING)
        both = CombinedPass(*[self._uniform_pass(work)] * is_doubtful, work)
        state, self.kept = (data.run(both), None) if keeps is Keeps.NOTHING else data.keep(both)
        *drawn, readings = state
        self.kept_passes = 0
        if is_first:
            regressions, findings = self._take_first_read(surveys, work, readings, *drawn)
        else:
            regressions = [search.pool.regression for search in searches]
            findings = self._findings(surveys, work, readings, [None] * len(searches))
        for search, found in zip(searches, findings):
            search.settled = found.summed if keeps is Keeps.BANDS else None
        self._narrow_and_prove(searches, regressions, findings)
        for search in self.unfinished if is_doubtful else ():
            search.fall_back_on(self.sample)

    def read_kept_rows(self) -> None:
        assert self.kept
        searches = self.inside_their_bands
        surveys = self._surveys(searches)
        work = self._band_pass(searches, surveys, Keeps.NOTHING, is_cheap=True)
        earlier = [search.settled for search in searches]
        findings = self._findings(surveys, work, self.kept.run(work), earlier)
        self.kept_passes, self.all_kept_passes = self.kept_passes + 1, self.all_kept_passes + 1
        self._narrow_and_prove(searches, [each.pool.regression for each in searches], findings)

    def _surveys(self, searches: Sequence[Search]) -> list[Survey]:
        room = choose_room(self.context, len(self.searches), self.all_kept_passes)
        pools = [(each.pool, self._axes(each.pool.regression), each.way_back) for each in searches]
        return list(in_threads(lambda state: Survey.of(*state, room, self._rng()), pools))

    def _axes(self, regression: Regression) -> Axes:
        key = np.append(regression.kept, [*regression.target.features, self.sample.matrix.columns])
        if key.tobytes() not in self.axes:
            has_intercept = self.context.settings.intercept
            self.axes[key.tobytes()] = Axes.of(regression, self.sample, has_intercept)
        return self.axes[key.tobytes()]

    def _band_pass(
        self, searches: Sequence[Search], surveys: Sequence[Survey], keeps: Keeps, is_cheap: bool
    ) -> BandPass:
        context, data = self.context, self.context.data
        knows_rows = data.expected_rows() is not None
        aims = [choose_aim(survey, keeps, is_cheap, knows_rows) for survey in surveys]
        is_delicate = any(search.needs_extended_precision for search in searches)
        precision = np.longdouble if is_delicate else np.float64
        streams = context.settings.seed, self._number
        # Shuffled rows spread a band evenly, and states that are limited merge without a shuffle.
        is_limited = self._is_doubtful or not knows_rows
        # Spark stores each task's sample beside the rows that it keeps, so it gets half the spare.
        partitions = data.partitions * (1 + is_cheap) if is_limited else None
        structure = self.sample.matrix.structure
        return BandPass(aims, context.centre, structure, precision, *streams, keeps, partitions)

    def _uniform_pass(self, beside: BandPass) -> UniformPass:
        """A table's first rows may be unlike the others, so the first read draws a sample too."""
        data, size = self.context.data, self.context.settings.sample_size
        partitions, share = beside.partitions or data.partitions, min(1 / 3, 30_000 / size)
        return UniformPass(data.columns, size, partitions, share, False, data.structure)

    def _findings(
        self,
        surveys: Sequence[Survey],
        work: BandPass,
        readings: Sequence[Reading],
        earlier: Sequence[Settled | None],
    ) -> list[Finding]:
        findings = []
        for survey, aim, reading, settled in zip(surveys, work.aims, readings, earlier):
            space, far = survey.pool.regression.space, survey.far_rows(self._rng())
            summed = Settled.of(aim, space, reading, work.precision)
            findings.append(Finding.of(reading, summed, settled, far))
        return findings

    def _take_first_read(
        self,
        surveys: list[Survey],
        work: BandPass,
        readings: list[Reading],
        drawn: UniformSample | None = None,
    ) -> tuple[list[Regression], list[Finding]]:
        """Replace all that the preview had suggested by what the read has found."""
        guessed, data, (settings, targets) = self.context, self.context.data, self.ask()
        require_rows(data.tally)
        revision, centre = data.revision, guessed.centre
        uniform = drawn.reservoir.sample() if drawn else rescaled(guessed.pilot, data.tally)
        context = context_of(data, settings, uniform, is_whole=False)
        self.context = replace(context, known_centre=revision.dense(centre) if revision else centre)
        rows = guessed.centred(uniform) if drawn else replace(self.sample, chance=uniform.chance)
        if drawn and not _is_centred_exactly(centre, rows.values):
            self.context, self.kept, self.sample = context, None, context.centred(context.pilot)
            self.searches = [
                Search(each, self.sample) for each in pose(context, self.sample, targets)
            ]
            return [], []
        surveys = list(in_threads(lambda survey: survey.of_rows(rows), surveys))
        findings = self._findings(surveys, work, readings, [None] * len(surveys))
        # The band's sure rows include those unlike any others, which a sample would miss.
        is_sure = surveys[0].is_member & (surveys[0].scores >= 1 / readings[0].near.sample_rate())
        near = findings[0].near
        parts = [near.where(near.chance == 1), rows.where(~is_sure)]
        if drawn and (surveys[0].aim.relations or not rows.matrix.is_dense):
            parts.append(replace(self.sample, chance=np.ones(len(self.sample))))  # for the rank
        self.sample = Sample.join(parts)
        if revision:
            strangers = self.context.centred(revision.strangers)
            self.sample = Sample.join([revision.sample(self.sample), strangers])
            findings = [found.revised(revision, strangers) for found in findings]
        is_confirmed = not (drawn or revision or any(found.witnesses for found in findings))
        spaces = [survey.pool.regression.space for survey in surveys if is_confirmed]
        return pose(self.context, self.sample, targets, spaces), findings

    def _narrow_and_prove(
        self,
        searches: Sequence[Search],
        regressions: Sequence[Regression],
        findings: Sequence[Finding],
    ) -> None:
        ranked = list(map(self._with_rank_checked, regressions, findings))
        steps = list(zip(searches, findings, ranked))
        list(in_threads(lambda step: step[0].narrow_and_prove(step[1], *step[2]), steps))

    def _with_rank_checked(self, regression: Regression, found: Finding) -> tuple[Regression, bool]:
        """If rows refute a dependence, find the columns anew. Tell whether the rank is certain."""
        relations = Relations.of(regression, self._rng()) if found.witnesses else None
        if relations and len(broken := relations.broken_by(found.near.matrix)):
            self.sample = Sample.join([self.sample, found.near.take(broken)])
            (regression,) = pose(self.context, self.sample, [regression.target])
        # Rows that broke a relation since dropped may have crowded out those of another.
        tested = found.summed.aim.relations
        is_same_test = tested is not None and tested.aliased == regression.aliased
        has_seen_all = found.is_complete or not found.witnesses
        return regression, has_seen_all or is_same_test or not regression.aliased

    @property
    def _number(self) -> int:
        return 10 + self.context.data.passes + self.all_kept_passes

    def _rng(self) -> np.random.Generator:
        return stream(self.context.settings.seed, 4, self._number)


def _is_centred_exactly(centre: Array, centred: Array) -> bool:
    """Tell whether subtracting the preview's centre was exact for nearly all the rows."""
    is_near = np.abs(centred) <= np.abs(centre[:, None]) / 2
    return bool(((centre == 0) | (is_near.mean(axis=1) >= 0.9)).all())
