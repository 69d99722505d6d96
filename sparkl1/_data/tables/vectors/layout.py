"""A vector is fitted as a factor for each one-hot run, sparse parts, and numeric columns."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import MAX_COLUMNS, Schema, SparseColumns
from sparkl1._data.sparse_cells import of_entries
from sparkl1._data.tables.vectors.entries import PARTS, Entries, is_dense, read_dense, read_entries
from sparkl1._data.tables.vectors.runs import PositionUsage, Run
from sparkl1._data.tables.vectors.sparse_parts import SparsePart, divide
from sparkl1._errors import DataChangedError, InputError
from sparkl1._numeric import Indices

ALL_ZERO = "all zero"  # the level of a row with no 1 in a run
BATCH_CELLS = 1 << 24  # 128 MB: a small batch of sparse vectors can be a large one of numbers


@dataclass(frozen=True)
class VectorLayout:
    """A layout divides the positions among numbers, runs and parts. Others are 0 in fitted rows."""

    name: str
    size: int
    numbers: Indices
    runs: Sequence[Run] = ()
    parts: Sequence[SparsePart] = ()

    @classmethod
    def of(cls, name: str, usage: PositionUsage, penalised: bool = False) -> "VectorLayout":
        (runs, parts), is_number = divide(usage, penalised), usage.counts > 0
        is_number[0] |= not is_number.any()  # some column must tell which vectors are missing
        for positions in [each.positions for each in runs] + [each.positions for each in parts]:
            is_number[positions] = False
        if is_number.sum() > MAX_COLUMNS:
            raise InputError(
                f"the vectors in column {name!r} have {is_number.sum():,} positions that are "
                f"seldom 0; the limit is {MAX_COLUMNS:,}, except with the lasso"
            )
        return cls(name, len(is_number), np.flatnonzero(is_number), runs, parts)

    def key(self, position: int) -> str:
        return f"{self.name}[{position}]"

    def factor(self, run: Run | SparsePart) -> str:
        return f"{self.name}[{run.positions[0]}:{run.positions[-1] + 1}]"

    def levels(self, run: Run) -> list[str]:
        """Return a run's positions as labels, zero-padded so that they sort in numeric order."""
        digits = len(str(run.positions[-1]))
        return [str(position).zfill(digits) for position in run.positions.tolist()]

    @property
    def schema(self) -> Schema:
        numbers: Schema = [(self.key(position), "number") for position in self.numbers]
        columns: Schema = [*numbers, *((self.factor(run), "text") for run in self.runs)]
        columns += [(self.factor(part), "number") for part in self.parts]
        return [columns[place] for place in self._order]

    @property
    def sparse(self) -> dict[str, SparseColumns]:
        return {
            self.factor(part): SparseColumns(
                tuple(map(self.key, part.positions.tolist())), "" if part.is_slope else None
            )
            for part in self.parts
        }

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

    @property
    def used(self) -> Indices:
        return np.flatnonzero(self._owners >= 0)

    @property
    def _grouped(self) -> list[Indices]:
        return [each.positions for each in self.runs] + [each.positions for each in self.parts]

    @cached_property
    def _order(self) -> Indices:
        """Order the columns by position, since the later collinear column is aliased."""
        return np.argsort([*self.numbers, *(own[0] for own in self._grouped)])

    @cached_property
    def _owners(self) -> Indices:
        """Return each position's index among the numbers, the runs and the parts, or -1."""
        owners = np.full(self.size, -1)
        owners[self.numbers] = np.arange(len(self.numbers))
        for place, positions in enumerate(self._grouped, len(self.numbers)):
            owners[positions] = place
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
        for place in range(len(arrays), len(arrays) + len(self.parts)):
            chosen = np.flatnonzero(owners == place)
            starts = np.searchsorted(entries.rows[chosen], np.arange(len(entries.missing) + 1))
            columns = self._columns_in_parts[entries.positions[chosen]]
            arrays.append(of_entries(starts, columns, entries.values[chosen], entries.missing))
        return [arrays[place] for place in self._order]

    @cached_property
    def _columns_in_parts(self) -> Indices:
        columns = np.zeros(self.size, np.int32)
        for part in self.parts:
            columns[part.positions] = np.arange(len(part.positions))
        return columns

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
