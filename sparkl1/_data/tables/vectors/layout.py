"""A vector is fitted as a factor for each one-hot run, and numeric columns for the rest."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import MAX_COLUMNS, Schema
from sparkl1._data.tables.vectors.entries import PARTS, Entries, is_dense, read_dense, read_entries
from sparkl1._data.tables.vectors.runs import PositionUsage, Run
from sparkl1._errors import DataChangedError, InputError
from sparkl1._numeric import Indices

ALL_ZERO = "all zero"  # the level of a row with no 1 in a run
BATCH_CELLS = 1 << 24  # 128 MB: a small batch of sparse vectors can be a large one of numbers


@dataclass(frozen=True)
class VectorLayout:
    """A layout assigns positions to numeric columns or runs. Others are 0 in every fitted row."""

    name: str
    size: int
    numbers: Indices
    runs: Sequence[Run] = ()

    @classmethod
    def of(cls, name: str, usage: PositionUsage) -> "VectorLayout":
        runs, is_number = usage.runs(), usage.counts > 0
        others = is_number.sum() - max((len(run.positions) for run in runs), default=0)
        if others > MAX_COLUMNS:
            raise InputError(
                f"the vectors in column {name!r} use {others:,} positions besides their longest "
                f"one-hot run (0 or 1, and at most one 1 in a row); the limit is {MAX_COLUMNS:,}"
            )
        is_number[0] |= not is_number.any()  # some column must tell which vectors are missing
        for run in runs:
            is_number[run.positions] = False
        return cls(name, len(is_number), np.flatnonzero(is_number), runs)

    def key(self, position: int) -> str:
        return f"{self.name}[{position}]"

    def factor(self, run: Run) -> str:
        return f"{self.name}[{run.positions[0]}:{run.positions[-1] + 1}]"

    def levels(self, run: Run) -> list[str]:
        """Return a run's positions as labels, zero-padded so that they sort in numeric order."""
        digits = len(str(run.positions[-1]))
        return [str(position).zfill(digits) for position in run.positions.tolist()]

    @property
    def schema(self) -> Schema:
        numbers: Schema = [(self.key(position), "number") for position in self.numbers]
        columns: Schema = [*numbers, *((self.factor(run), "text") for run in self.runs)]
        return [columns[place] for place in self._order]

    def references(self, intercept: bool, penalised: bool) -> dict[str, str | None]:
        """Choose the reference levels so that the factors span exactly what the runs do.

        Once the model has a constant, the last position of a full run is collinear with earlier
        columns. A penalty identifies its coefficient all the same.
        """
        references, has_constant = dict[str, str | None](), intercept
        for run in self.runs:
            if not run.is_full:
                references[self.factor(run)] = ALL_ZERO
            elif penalised:
                references[self.factor(run)] = None
            elif has_constant:
                references[self.factor(run)] = str(run.positions[-1])
            has_constant |= run.is_full
        return references

    def unfold(
        self, others: Sequence[str], batches: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        """Convert batches of vectors to batches of the `schema`, followed by the `others`."""
        levels = [pa.array([*self.levels(run), ALL_ZERO]) for run in self.runs]
        step = BATCH_CELLS // max(1, len(self.numbers))
        for batch in (each.slice(k, step) for each in batches for k in range(0, len(each), step)):
            if len(self.numbers) == self.size and is_dense(batch):
                arrays = list(map(pa.array, read_dense(self.size, batch)))
            else:
                arrays = self._arrays(read_entries(self.size, others, batch), levels)
            arrays += batch.columns[PARTS:]
            yield pa.RecordBatch.from_arrays(arrays, [str(place) for place in range(len(arrays))])

    @cached_property
    def _order(self) -> Indices:
        """Order the numbers and runs by position, since the later collinear column is aliased."""
        return np.argsort([*self.numbers, *(run.positions[0] for run in self.runs)])

    @cached_property
    def _owners(self) -> Indices:
        """Return each position's index among the numbers followed by the runs, or -1."""
        owners = np.full(self.size, -1)
        owners[self.numbers] = np.arange(len(self.numbers))
        for place, run in enumerate(self.runs, len(self.numbers)):
            owners[run.positions] = place
        return owners

    def _arrays(self, entries: Entries, levels: Sequence[pa.Array]) -> list[pa.Array]:
        owners, fitted = self._owners[entries.positions], entries.fitted[entries.rows]
        self._require(not (fitted & (owners < 0)).any())
        own = (owners >= 0) & (owners < len(self.numbers))
        table = np.zeros((len(self.numbers), len(entries.missing)))
        table[:, entries.missing] = np.nan
        table[owners[own], entries.rows[own]] = entries.values[own]
        arrays = list(map(pa.array, table))
        for place, (run, names) in enumerate(zip(self.runs, levels), len(self.numbers)):
            codes = self._codes(run, entries, np.flatnonzero(fitted & (owners == place)))
            arrays.append(pa.DictionaryArray.from_arrays(codes, names, mask=entries.missing))
        return [arrays[place] for place in self._order]

    def _codes(self, run: Run, entries: Entries, own: Indices) -> Indices:
        rows = entries.rows[own]
        self._require((entries.values[own] == 1).all() and np.diff(rows).all())
        self._require(not run.is_full or len(rows) == entries.fitted.sum())
        # A row that is not fitted may hold anything. It gets a level that the fit knows.
        codes = np.where(entries.fitted, len(run.positions), 0).astype(np.int32)
        codes[rows] = np.searchsorted(run.positions, entries.positions[own])
        return codes

    def _require(self, holds: bool | np.bool_) -> None:
        if not holds:
            raise self.changed()

    def changed(self) -> DataChangedError:
        return DataChangedError(
            f"the data changed: the vectors in column {self.name!r} differ from those of the "
            "first pass; fit a snapshot, such as a table version or a saved copy"
        )
