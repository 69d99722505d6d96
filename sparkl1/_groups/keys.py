"""Compute group keys. Rows share a group if their cells would be one level of a factor."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import as_numbers, kind_of
from sparkl1._data.design.doubts import point_out_look_alikes
from sparkl1._data.design.spellings import LARGEST_WHOLE, Spellings, as_levels, plainest
from sparkl1._data.files.widening import plain
from sparkl1._data.numerals import WHOLE_WITH_POINT
from sparkl1._errors import InputError
from sparkl1._numeric import Indices

CHUNK_ROWS = 1 << 16


def respellings(name: str, distinct: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Return the texts that are variant spellings of a group, and the spelling for each."""
    try:
        (spellings := distinct.cast(pa.string()).drop_null()).validate(full=True)
    except pa.ArrowInvalid:
        raise InputError(f"column {name!r} holds bytes that are not UTF-8; convert it") from None
    own = plainest(name, spellings)
    point_out_look_alikes(name, own.unique().sort())
    differs = pc.not_equal(own, spellings)
    return spellings.filter(differs), own.filter(differs)


def respelt(text: pa.Array, old: pa.Array, new: pa.Array) -> pa.Array:
    return pc.coalesce(new.take(pc.index_in(text, value_set=old)), text)


def known_spellings(cells: pa.ChunkedArray) -> Spellings | None:
    """Index the values of a `by` column, or return None if its type has one spelling for each."""
    distinct = cells.cast(plain(cells.type)).unique()
    is_fraction = pa.types.is_decimal(distinct.type) or pa.types.is_floating(distinct.type)
    if kind_of(distinct.type) != "text" and not is_fraction:
        return None
    return Spellings(key_text(distinct).drop_null().unique().to_pylist())


def matched_text(cells: pa.Array, known: Spellings | None) -> pa.Array:
    """Return the cells' `key_text`, in a known group's spelling where there is one."""
    text = key_text(cells)
    if known is None:
        return text
    places = known.places(text, kind_of(cells.type) == "number")
    found = pa.array(np.nan_to_num(places).astype(int), mask=~(places >= 0))
    return pc.coalesce(known.levels.take(found), text)


def key_of(values: Sequence[Any], known: Sequence[Spellings | None]) -> str:
    """Return the key of the group that has these values in its `by` columns."""
    try:
        cells = [pa.array([each], from_pandas=True) for each in values]
        return group_keys(list(map(matched_text, cells, known)))[0].as_py()
    except (pa.ArrowException, OverflowError):
        raise InputError(f"no group can have the key {values!r}") from None


def group_keys(texts: Sequence[pa.Array]) -> pa.Array:
    """Join each row's `key_text` values into one key, with its length before each value."""
    lengths = (pc.utf8_length(each).cast(pa.string()) for each in texts)
    counted = (pc.binary_join_element_wise(*pair, ":") for pair in zip(lengths, texts))
    return pc.binary_join_element_wise(*(each.fill_null("null") for each in counted), ",")


def first_places(codes: Indices) -> Indices:
    """Return where each code first occurs. They must be numbered in that order, as by Arrow."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def key_text(cells: pa.Array) -> pa.Array:
    """Spell cells for a group key. 3 and 3.0 are equal, as are True and true, and NaN is null."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_integer(cells.type):
        return as_levels(cells)
    if pa.types.is_duration(cells.type):
        cells = pa.array(as_numbers(cells, ""))  # seconds, whatever the unit
    found = cells.dictionary_encode()
    if pa.types.is_floating(cells.type):
        numbers = found.dictionary.to_numpy(zero_copy_only=False)
        return pa.array(map(_as_spark_prints, numbers), pa.string()).take(found.indices)
    text = pc.replace_substring_regex(as_levels(found.dictionary), WHOLE_WITH_POINT, r"\1")
    is_boolean = pc.match_substring_regex(text, "^(?i:true|false)$")
    return pc.if_else(is_boolean, pc.ascii_lower(text), text).take(found.indices)


def _as_spark_prints(number: np.floating) -> str | None:
    """Format a float as Spark does, except that a whole number becomes an integer on both."""
    if not np.isfinite(number):
        return None if np.isnan(number) else "Infinity" if number > 0 else "-Infinity"
    if abs(number) < LARGEST_WHOLE and number % 1 == 0:
        return str(int(number))
    if 1e-3 <= abs(float(number)) < 1e7:
        return np.format_float_positional(number)
    digits, power = np.format_float_scientific(number, trim="0").split("e")
    return f"{digits}E{int(power)}"


def chunks(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.RecordBatch, Indices]]:
    """Yield batches of whole groups, with their bounds. Rows must be sorted by column 0."""
    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in filter(len, batches):
        starts = _starts(batch.column(0))
        if rows >= CHUNK_ROWS and (len(starts) > 2 or batch[0][0] != held[-1][0][-1]):
            yield _joined([*held, batch.slice(0, starts[-2])])
            held, rows, batch = [], 0, batch.slice(starts[-2])
        held.append(batch)
        rows += len(batch)
    if held:
        yield _joined(held)


def _joined(batches: Sequence[pa.RecordBatch]) -> tuple[pa.RecordBatch, Indices]:
    table = pa.Table.from_batches(batches)
    batch = pa.record_batch([each.combine_chunks() for each in table.columns], table.column_names)
    return batch, _starts(batch.column(0))


def _starts(keys: pa.Array) -> Indices:
    changes = pc.not_equal(keys[1:], keys[:-1]).to_numpy(zero_copy_only=False)
    return np.concatenate([[0], 1 + np.flatnonzero(changes), [len(keys)]])
