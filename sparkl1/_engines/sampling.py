"""One scan draws a uniform sample of a table's rows as they are, without knowing their number.

The best pilot for n rows has about c·n^(2/3). So Spark passes on the i-th row of partition p with
the chance c / ∛(i·p). The merges then thin all rows to the least chance, which is about c / ∛n.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._engines.base import Reader
from sparkl1._numeric import Array, stream
from sparkl1._passes.base import Pass

ROW_BITS = 33  # of `monotonically_increasing_id`; the partition's number stands above them


@dataclass(frozen=True)
class Stretch:
    """These are some neighbouring rows, with the chance that each had to be here."""

    batch: pa.RecordBatch
    identity: int
    chances: Array | float = 1.0


def read_stretches(first_row: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Stretch]:
    for batch in filter(len, batches):
        yield Stretch(batch, first_row)
        first_row += len(batch)


def thinned(frame: Any, scale: float) -> Any:
    """Sample a DataFrame in the JVM, and add each row's chance as the last column."""
    drawn = frame.selectExpr("*", "rand(0) as draw", "monotonically_increasing_id() as id")
    place = f"(id % {1 << ROW_BITS} + 1D) * (shiftright(id, {ROW_BITS}) + 1D)"
    chosen = drawn.where(f"draw * draw * draw * {place} < {scale**3}D")
    return chosen.selectExpr(*frame.columns, f"least(1D, {scale}D / cbrt({place})) as chance")


def with_chances(
    reader: Reader, first_row: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Any]:
    """Read a `thinned` DataFrame with a reader that yields stretches."""
    for batch in batches:
        chances = batch.columns[-1].to_numpy()
        rows = pa.RecordBatch.from_arrays(batch.columns[:-1], batch.schema.names[:-1])
        for stretch in reader(first_row, [rows]):
            own, chances = np.split(chances, [len(stretch.batch)])
            yield replace(stretch, chances=own)
        first_row += len(batch)


@dataclass
class Drawn:
    """Each row of the table is here if its key, a uniform number, is below the rate."""

    rate: float
    batches: list[pa.RecordBatch] = field(default_factory=list)
    keys: list[Array] = field(default_factory=list)

    def thin(self, most: int) -> "Drawn":
        if len(keys := np.concatenate([np.zeros(0), *self.keys])) > most:
            self.rate = min(self.rate, np.partition(keys, most)[most])
        pairs = [(batch, own, own < self.rate) for batch, own in zip(self.batches, self.keys)]
        self.batches = [batch if stay.all() else batch.filter(stay) for batch, _, stay in pairs]
        self.keys = [own[stay] for _, own, stay in pairs]
        return self


@dataclass(frozen=True)
class DrawPass(Pass[Stretch, Drawn]):
    rate: float
    most: int  # rows
    columns: int

    name = "sample"

    def start(self) -> Drawn:
        return Drawn(self.rate)

    def add(self, state: Drawn, block: Stretch) -> Drawn:
        keys = block.chances * stream(0, 8, block.identity).random(len(block.batch))
        rate = min(state.rate, float(np.min(block.chances)))
        chosen = np.flatnonzero(keys < rate)
        return self.merge(state, Drawn(rate, [block.batch.take(chosen)], [keys[chosen]]))

    def merge(self, state: Drawn, other: Drawn) -> Drawn:
        rate = min(state.rate, other.rate)
        state = Drawn(rate, state.batches + other.batches, state.keys + other.keys)
        return state.thin(self.most) if sum(map(len, state.keys)) > 1.5 * self.most else state

    def state_bytes(self) -> int:
        return 12 * self.columns * self.most
