"""A draft design lacks only its levels. A pass finds them, or a preview guesses them.

A guess saves that pass, because the fit's first read also counts the levels. If they differ from
the guess, the fit starts again with the true ones, so the design never depends on the preview.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import folded
from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.factors import FEW_DUMMIES
from sparkl1._data.design.levels import LevelCounts, Levels, LevelsPass, read_levels
from sparkl1._data.design.request import Design, Request
from sparkl1._data.design.terms import MAX_LEVELS, MAX_SKETCHED
from sparkl1._data.tables.sources import Source
from sparkl1._engines.base import Reader
from sparkl1._engines.runner import Check, PassLog
from sparkl1._errors import InputError, NewLevelError, collecting_warnings
from sparkl1._passes.block import Block
from sparkl1._passes.data import MOST_PREVIEWED_CELLS
from sparkl1._passes.tally import Tally

# A preview has between these numbers of rows, and no more than the fit's `sample_size`. So with a
# `sample_size` under 10,000 there is no preview, and the levels take a pass of their own.
FEWEST_ROWS, USUAL_ROWS = 10_000, 100_000


class WrongGuess(Exception):
    def __init__(self, design: Design) -> None:
        self.design = design  # the right one


@dataclass(frozen=True)
class Guessing:
    """Levels may be guessed from up to `most_rows` rows, if that gives every `needed` feature."""

    most_rows: int | None
    needed: Sequence[str]

    def rows(self, columns: int) -> int:
        rows = min(self.most_rows or USUAL_ROWS, USUAL_ROWS, MOST_PREVIEWED_CELLS // columns)
        return rows if rows >= FEWEST_ROWS else 0


@dataclass(frozen=True)
class Draft:
    counting: Design  # the levels of its text features are counted
    request: Request
    with_levels: Callable[[dict[str, LevelCounts]], Design]
    unchecked: Collection[str] = ()  # interactions, whose levels join those of other factors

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

    def design(
        self, source: Source, log: PassLog, guessing: Guessing | None
    ) -> "tuple[Design, Guess | None]":
        """Return the design, and if it is only a guess, the means to check it."""
        if not any(term.kind == "text" for term in self.counting.features):
            return self.completed({}), None
        columns, reader = self.counting.columns, partial(read_levels, self.counting)
        size = guessing.rows(len(columns)) if guessing else 0
        with source.engine(columns, reader, cache=False) as engine:
            rows = engine.expected_rows()
            if guessing and size and engine.has_previews and (rows is None or rows > size):
                with log.step(engine, "first levels", is_pass=False) as step:
                    preview = engine.preview(size)
                    levels = preview.run(self.work) if preview else {}
                    if preview and preview.is_whole:
                        step.name, step.is_pass = self.work.name, True
                        return self.completed(levels), None
                if design := self._guessed(levels, (rows or size) / size, guessing.needed):
                    return design, Guess(self, design)
            return self.completed(log.run(engine, self.work)), None

    def _guessed(self, levels: Levels, multiple: float, needed: Sequence[str]) -> Design | None:
        """Return the design of a preview, or None. A coded factor needs exact counts of rows."""
        found = {name: LevelCounts.merged(parts) for name, parts in levels.items()}
        if not found or not all(0 < len(each.levels) <= FEW_DUMMIES + 1 for each in found.values()):
            return None
        scaled = {name: [each.scaled(multiple)] for name, each in found.items()}
        try:
            with collecting_warnings():
                design = self.completed(scaled)
        except InputError:  # the preview may lack a level; a real error recurs in the pass
            return None
        has_needed = set(map(folded, needed)) <= set(map(folded, design.feature_names))
        return design if has_needed and not design.levels else None


@dataclass(frozen=True)
class Guess:
    draft: Draft
    design: Design

    @property
    def check(self) -> Check:
        return Check(_NotedLevels(**vars(self.draft.work)), self._confirm)

    @property
    def reader(self) -> Reader:
        return partial(_read_noting_levels, self.design, self.draft.counting)

    def _confirm(self, tally: Tally, levels: Levels) -> None:
        counted = (sum(part.counts.sum() for part in parts) for parts in levels.values())
        has_all_rows = all(rows == tally.weighted_rows for rows in counted)
        right, guess = self.draft.completed(levels), self.design
        is_same = (right.features, right.formula) == (guess.features, guess.formula)
        if not (has_all_rows and is_same and right.orders == guess.orders and not right.levels):
            raise WrongGuess(right)


def _read_noting_levels(
    design: Design, counting: Design, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Block]:
    """Yield blocks with their level counts as notes. After an unseen level, they have no rows."""
    waiting: deque[Levels] = deque()

    def counted() -> Iterator[pa.RecordBatch]:
        for batch in batches:
            waiting.extend(read_levels(counting, first_row, [batch]))
            yield batch

    def noting(block: Block) -> Block:
        return replace(block, notes=tuple(waiting.popleft() for _ in range(len(waiting))))

    rest = counted()
    try:
        yield from map(noting, read_blocks(design, first_row, rest))
    except NewLevelError:
        yield noting(empty := Block(np.empty((len(design.names), 0)), None, first_row))
        yield from (noting(empty) for _ in rest)


class _NotedLevels(LevelsPass):
    takes_empty_blocks = True

    def add(self, state: Levels, block: Block) -> Levels:
        for levels in block.notes:
            state = self.merge(state, levels)
        return state
