"""Sort groups, report on them and predict from their coefficients, all in Arrow tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import find_column
from sparkl1._data.design.spellings import Spellings, as_levels
from sparkl1._data.files.widening import plain
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._groups.keys import (
    CHUNK_ROWS,
    first_places,
    group_keys,
    key_text,
    matched_text,
    respellings,
    respelt,
)
from sparkl1._groups.layout import UNSEEN_GROUP, WEIGHT, GroupLayout
from sparkl1._linalg.unidentified import BROKEN
from sparkl1._numeric import Array
from sparkl1._results.predict.arrays import values_in_memory
from sparkl1._results.predict.rules import UNIDENTIFIED_ADVICE, Rules
from sparkl1._threads import in_threads


def unified(table: pa.Table, texts: Mapping[int, str]) -> pa.Table:
    """Give each group one spelling in the text columns. `texts` maps their indices to names."""
    for place, name in texts.items():
        cells = table[place].cast(plain(table[place].type))
        old, new = respellings(name, cells.unique())
        if len(old):
            parts = [respelt(as_levels(each), old, new) for each in cells.chunks]
            table = table.set_column(place, table.column_names[place], pa.chunked_array(parts))
    return table


def sorted_batches(table: pa.Table, by: Sequence[int]) -> Iterator[pa.RecordBatch]:
    """Yield the rows sorted by the columns at the indices `by`, with the group's key first."""
    parts = in_threads(lambda batch: _keys([batch[k] for k in by]), table.to_batches(CHUNK_ROWS))
    keys = pa.chunked_array(list(parts), pa.string()).cast(pa.large_string()).combine_chunks()
    codes = keys.dictionary_encode().indices.to_numpy()
    firsts = table.select(by).take(first_places(codes))
    names = firsts.column_names
    firsts = pa.table([pc.cast(each, plain(each.type)) for each in firsts.columns], names)
    ranks = np.argsort(pc.sort_indices(firsts, [(name, "ascending") for name in names]))
    order, table = np.argsort(ranks[codes], kind="stable"), table.add_column(0, "key", keys)
    table = table.combine_chunks()
    for start in range(0, len(order), CHUNK_ROWS):
        yield from table.take(order[start : start + CHUNK_ROWS]).to_batches()


def rekeyed(layout: GroupLayout, rows: pa.Table) -> pa.Table:
    """Recompute the keys of decimals and durations, which vary with Spark's settings or unit."""
    types = [rows[name].type for name in layout.cells]
    if not any(pa.types.is_decimal(each) or pa.types.is_duration(each) for each in types):
        return rows
    keys = _keys([rows[name].combine_chunks() for name in layout.cells])
    return rows.set_column(rows.column_names.index("key"), "key", keys)


def _keys(columns: Sequence[pa.Array]) -> pa.Array:
    return group_keys(list(map(key_text, columns)))


def shown(layout: GroupLayout, rows: pa.Table) -> pa.Table:
    listed = rows.filter(pc.or_(rows["term"].is_valid(), rows["error"].is_valid()))
    names = [each.name for each in layout.by]
    return listed.select([*layout.cells, *layout.shown]).rename_columns([*names, *layout.shown])


def of_group(rows: pa.Table, key: str) -> pa.Table:
    return rows.filter(pc.equal(rows["key"], key))


def troubles(rows: pa.Table) -> dict[str, Any]:
    """Count groups, dropped rows, unproven fits, errors and warnings, with sample messages."""
    codes = rows["key"].combine_chunks().dictionary_encode().indices.to_numpy()
    groups = rows.take(first_places(codes))
    found = {"groups": len(groups), "dropped": pc.sum(groups["dropped"]).as_py()}
    is_unproven = ~rows["certified"].to_numpy() & rows["error"].is_null().to_numpy()
    found["unproven"] = len(np.unique(codes[is_unproven]))
    for name in ("error", "warning"):
        own = groups.select(["key", name]).drop_null()
        found |= {f"{name}s": len(own), name: [each[0].as_py() for each in own.columns if len(own)]}
    return found


def scored_columns(layout: GroupLayout, rows: Any) -> list[tuple[float, str]]:
    """List what a row is multiplied by: each quantile's estimates, and then any weights."""
    is_checked = WEIGHT in rows.schema.names
    if is_checked and isinstance(rows, pa.Table):
        is_checked = bool(rows[WEIGHT].fill_null(0).to_numpy().any())
    estimates = [(quantile, "estimate") for quantile in layout.quantiles]
    return estimates + [(layout.quantiles[0], WEIGHT)] * is_checked


class GroupLookup:
    """This index finds a coefficient at its place: the group times the slots, plus its slot."""

    def __init__(self, layout: GroupLayout, rows: pa.Table) -> None:
        self.layout, found = layout, rows["key"].combine_chunks().dictionary_encode()
        self.keys, groups = found.dictionary.cast(pa.string()), found.indices.to_numpy().astype(int)
        slots = rows["slot"].fill_null(-1).to_numpy()
        self.has_failed = np.bincount(groups, slots < 0, len(self.keys) + 1) > 0
        places, self.tables = groups * len(layout.slots) + slots, []
        for quantile, name in scored_columns(layout, rows):
            own = np.flatnonzero((rows["quantile"].to_numpy() == quantile) & (slots >= 0))
            own = own[np.argsort(places[own])]
            self.tables.append(np.append(rows[name].to_numpy()[own], np.nan))
        self.places = np.append(places[own], 2**62)  # all quantiles have the same slots

    def as_arrays(self) -> pa.Table:
        """Return each group's key, whether it failed, and an array by slot for each table."""
        count, width = len(self.keys), len(self.layout.slots)
        columns = [self.keys, self.has_failed[:-1]]
        offsets = pa.array(np.arange(count + 1) * width, pa.int32())
        for values in self.tables:
            cells = np.full(count * width, np.nan)
            cells[self.places[:-1]] = values[:-1]
            columns.append(pa.ListArray.from_arrays(offsets, pa.array(cells, from_pandas=True)))
        return pa.table(columns, list(map(str, range(len(columns)))))

    def predict(
        self, table: MemoryTable, known: Sequence[Spellings | None], rules: Rules
    ) -> list[Array]:
        """Return an array of predictions for each quantile."""
        layout, names = self.layout, [name for name, _ in table.schema]
        by = [names[find_column(each.name, names)] for each in layout.by]
        batches = (batch for shard in table.shards() for batch in shard.batches(by))
        texts = (list(map(matched_text, each.columns, known)) for each in batches)
        keys = pa.chunked_array(list(map(group_keys, texts)), pa.string())
        groups = pc.index_in(keys, value_set=self.keys).fill_null(-1).to_numpy().astype(int)
        values, ones = values_in_memory(layout.probes, table, rules), np.ones(table.rows)
        entries = [(ones, 0 * ones)] * layout.intercept + [
            (cells, start * ones) if term.levels is None else (1 + 0 * cells, np.nan_to_num(cells))
            for term, start, cells in zip(layout.slotted, layout.starts, values)
        ]
        totals, offset = [0 * ones for _ in self.tables], sum(values[len(layout.slotted) :])
        is_unseen = np.zeros(table.rows, bool)
        for times, slots in entries:
            wanted = groups * len(layout.slots) + slots.astype(int)
            found = np.searchsorted(self.places, wanted)
            found[is_absent := self.places[found] != wanted] = -1
            is_unseen |= is_absent & ~self.has_failed[groups] & ~np.isnan(times)
            with np.errstate(invalid="ignore"):
                for total, estimates in zip(totals, self.tables):
                    total += times * estimates[found]
        if len(totals) > len(layout.quantiles):
            is_unseen |= np.abs(totals.pop()) > BROKEN
        if rules.unseen == "error" and is_unseen.any():
            group = layout.described(keys[int(is_unseen.argmax())].as_py())
            raise InputError(f"{UNSEEN_GROUP}{group}{UNIDENTIFIED_ADVICE}")
        return [np.where(is_unseen, np.nan, total + offset) for total in totals]
