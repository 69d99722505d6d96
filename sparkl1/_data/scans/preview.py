"""A preview brings some rows to the driver once, for the levels, the knots and the pilot alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers, kind_of
from sparkl1._data.design.blocks import joined
from sparkl1._data.design.keys import hashed
from sparkl1._data.tables.sources import Source
from sparkl1._engines.base import Engine, Reader
from sparkl1._engines.local import of_batches
from sparkl1._engines.runner import PassLog
from sparkl1._engines.sampling import Drawn, DrawPass, read_stretches
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array

# Rows are cut into runs of neighbours. They are not shuffled if a column differs between the runs
# with over so many times the variance that chance would give it.
RUNS, MOST_DESIGN_EFFECT = 16, 3.3
TESTED_CELLS, MOST_REGRESSED = 1 << 20, 200
JOINED_ROWS = 1 << 16


@dataclass
class RawPreview:
    """See `Preview`."""

    table: "RawTable"
    batches: Sequence[pa.RecordBatch]
    total: int | None
    is_whole: bool
    is_random: bool

    @property
    def rows(self) -> int:
        return sum(map(len, self.batches))

    @property
    def numbers(self) -> int:
        return self.table.columns - len(self.levels)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        table, sparse = self.table, self.table.source.traits.sparse
        places = (table.names.index(name) for name in table.factors)
        counts = (max((len(each[k].unique()) for each in self.batches), default=0) for k in places)
        return (*counts, *(len(sparse[name].names) for name in table.names if name in sparse))

    @cached_property
    def is_shuffled(self) -> bool:
        """Test each column, and what the earlier ones leave of it, which shows a drifting label."""
        if self.is_random:
            return True
        cells = self._some_cells()
        if cells.shape[1] < 4 * RUNS or not np.ptp(cells, axis=1).all():
            return False
        cells -= cells.mean(axis=1, keepdims=True)
        if len(cells) <= MOST_REGRESSED:
            cells = np.vstack([cells, regular_inverse(cells).T @ cells])
        middle = np.median(cells[:, :: 1 + cells.shape[1] // 1000], axis=1, keepdims=True)
        signs = np.sign(cells - middle)[:, : cells.shape[1] // RUNS * RUNS]
        runs = signs.reshape(len(signs), RUNS, -1)
        between = runs.mean(axis=2).var(axis=1, ddof=1) * runs.shape[2]
        return bool((between <= MOST_DESIGN_EFFECT * signs.var(axis=1)).all())

    def engine(self, columns: Sequence[str], reader: Reader) -> Engine:
        places = [self.table.names.index(name) for name in columns]
        return of_batches([batch.select(places) for batch in self.batches], reader)

    def _some_cells(self) -> Array:
        """Return evenly spread complete rows, with each level as a random number."""
        table, stride, parts = self.table, 1 + self.rows * self.table.columns // TESTED_CELLS, []
        for batch in self.batches:
            named = zip(table.names, batch.take(np.arange(0, len(batch), stride)).columns)
            columns = [
                hashed(cells) if name in table.factors else as_numbers(cells, name)
                for name, cells in named
                if kind_of(cells.type) != "other" and (name in table.factors or not _is_text(cells))
            ]
            parts.append(np.array(columns))
        cells = np.hstack(parts)
        return cells[:, (np.abs(cells) < 1e100).all(axis=0)]


def _is_text(cells: pa.Array) -> bool:
    return kind_of(cells.type) == "text"


class RawTable:
    """See `Table`. Once a preview has all the rows, every engine reads those."""

    def __init__(
        self, source: Source, names: Sequence[str], factors: Sequence[str], log: PassLog
    ) -> None:
        self.source, self.names, self.factors, self.log = source, list(names), factors, log
        self.preview: RawPreview | None = None

    @property
    def columns(self) -> int:
        return len(self.names)

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        if self.preview and self.preview.is_whole:
            return self.preview.engine(columns, reader)
        engine = self.source.engine(columns, reader, cache)
        if self.preview:
            engine.learn_from(self._raw)
        return engine

    @property
    def room(self) -> float:
        return self._raw.room

    @property
    def is_in_memory(self) -> bool:
        return self._raw.is_in_memory

    def expected_rows(self) -> int | None:
        return self._raw.expected_rows()

    def first_rows(self, rows: int) -> RawPreview | None:
        with self.log.step(self._raw, "no preview", is_pass=False) as step:
            if not self._raw.has_previews or (engine := self._raw.preview(rows)) is None:
                return None
            batches = [stretch.batch for stretch in engine.items()]
            found = sum(map(len, batches))
            step.name = "collect" if engine.is_whole else f"preview of {found:,} rows"
            step.is_pass = engine.is_whole
        self.log.is_in_hand = engine.is_whole
        total = found if engine.is_whole else self.expected_rows()
        return self._previewing(batches, total, engine.is_whole, engine.is_random)

    def random_rows(self, scale: float, most: int) -> RawPreview:
        total = self.expected_rows() or 1
        rate = min(1.0, scale / total ** (1 / 3), 1.1 * most / total)
        engine = self._raw.thinned(scale) if self._raw.has_previews else self._raw
        drawn: Drawn = self.log.run(engine, DrawPass(rate, most, self.columns))
        self._raw.learn_from(engine)
        found = sum(map(len, drawn.thin(most).batches))
        self.log.rename_last_step(f"sample of {found:,} rows")
        return self._previewing(drawn.batches, round(found / drawn.rate), False, True)

    def _previewing(
        self, batches: Sequence[pa.RecordBatch], total: int | None, is_whole: bool, is_random: bool
    ) -> RawPreview:
        batches = list(joined(batches, JOINED_ROWS if is_whole else 1 << 30))
        self.preview = RawPreview(self, batches, total, is_whole, is_random)
        return self.preview

    @cached_property
    def _raw(self) -> Engine:
        return self.source.engine(self.names, read_stretches, cache=False)
