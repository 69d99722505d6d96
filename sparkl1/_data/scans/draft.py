"""A draft design lacks only its levels. A pass finds them, or a preview guesses them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial

from sparkl1._data.columns import folded
from sparkl1._data.design.levels import LevelCounts, Levels, LevelsPass, read_levels
from sparkl1._data.design.request import Design, Request
from sparkl1._data.design.terms import MAX_LEVELS, MAX_SKETCHED
from sparkl1._data.scans.preview import RawTable
from sparkl1._errors import InputError, collecting_warnings

ASSUMED_MULTIPLE = 1000  # of a preview's rows, where the table's are not known


@dataclass(frozen=True)
class Draft:
    counting: Design  # the levels of its text features are counted
    request: Request
    with_levels: Callable[[dict[str, LevelCounts]], Design]
    unchecked: Collection[str] = ()  # interactions, whose levels join those of other factors

    @property
    def has_levels(self) -> bool:
        return any(term.kind == "text" for term in self.counting.features)

    @property
    def work(self) -> LevelsPass:
        most = MAX_LEVELS if self.request.large_factors else MAX_SKETCHED
        return LevelsPass(
            [*self.request.categorical, *self.unchecked], most, self.request.penalised
        )

    def completed(self, levels: Levels) -> Design:
        design = self.with_levels(self.work.finish(levels, self.unchecked))
        design.check(self.request.large_factors, self.request.penalised)
        return design

    def counted(self, table: RawTable) -> Design:
        """Complete the design by a pass of its own, if it has levels to find."""
        if not self.has_levels:
            return self.completed({})
        with table.engine(table.names, partial(read_levels, self.counting), cache=False) as engine:
            return self.completed(table.log.run(engine, self.work))

    def guessed(
        self, table: RawTable, needed: Sequence[str]
    ) -> tuple[Design, dict[str, LevelCounts]] | None:
        """Return the preview's design and levels, unless it lacks a `needed` feature."""
        preview = table.preview
        if not (self.has_levels and preview and preview.rows) or preview.is_whole:
            return None
        levels = preview.engine(table.names, partial(read_levels, self.counting)).run(self.work)
        found = {name: LevelCounts.merged(parts) for name, parts in levels.items()}
        multiple = preview.total / preview.rows if preview.total else ASSUMED_MULTIPLE
        try:
            with collecting_warnings():
                design = self.completed({k: [own.scaled(multiple)] for k, own in found.items()})
        except InputError:  # the preview may lack a level; a real error recurs in the pass
            return None
        names = set(map(folded, design.feature_names)) if needed else set()
        is_usable = set(map(folded, needed)) <= names and all(len(k.levels) for k in found.values())
        return (design, found) if is_usable else None
