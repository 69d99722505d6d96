"""Convert a CSV's unused columns to numbers for a typed output format, where that loses nothing."""

import tempfile
from collections.abc import Iterator, Set
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.files.column import VERBATIM, count
from sparkl1._data.files.text.cells import MISSING_WORDS
from sparkl1._data.numerals import DIGITS

# A cell that is not missing has the first of these shapes that it matches.
_SHAPES = {
    "whole": r"^(0|-?[1-9][0-9]{0,14})$",
    "long": r"^-?[1-9][0-9]{15,17}$",  # a double would round it
    "overlong": r"[1-9](\.?[0-9]){17}",
    "grouped": r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$",  # the point may separate thousands
    "decimal": rf"^-?{DIGITS}\.[0-9]+$|^-?[1-9]((\.[0-9]+)?e[-+]|\.[0-9]+E-?)[0-9]{{1,2}}$",
    "text": r"",
}
_PADDED = r"\.[0-9]+0$"  # 1.10: a fixed number of decimals, or else a version


def typed_batches(batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """Convert text to numbers. Even the last row can rule out a type, so rows wait in a file."""
    seen: dict[int, set[Any]] = {
        place: set() for place, field in enumerate(schema) if VERBATIM in (field.metadata or {})
    }
    if not seen:
        yield from batches
        return
    with tempfile.TemporaryFile() as spool:
        with pa.ipc.new_stream(spool, schema) as writer:
            for batch in batches:
                for place, facts in seen.items():
                    facts |= set() if "text" in facts else _facts(batch[place])
                writer.write_batch(batch)
        spool.seek(0)
        types = {place: _type(facts) for place, facts in seen.items()}
        for batch in pa.ipc.open_stream(spool):
            arrays = [_as(types[k], c) if k in types else c for k, c in enumerate(batch.columns)]
            yield pa.RecordBatch.from_arrays(arrays, schema.names)


def typed_frame(frame: Any) -> Any:
    """Convert a Spark DataFrame's text columns to numbers, at the cost of one more read."""
    from pyspark.sql import functions as sql

    names, marker = frame.columns, VERBATIM.decode()
    places = [k for k, field in enumerate(frame.schema) if marker in field.metadata]
    if not places:
        return frame
    frame = frame.toDF(*(f"c{place}" for place in range(len(names))))
    cells = list(map(sql.col, frame.columns))
    present = {k: sql.when(~sql.lower(cells[k]).isin(*MISSING_WORDS), cells[k]) for k in places}

    def facts(text: Any) -> list[Any]:
        # Java's $ would also match before a last line break.
        shapes = (sql.when(text.rlike(x.replace("$", r"\z")), k) for k, x in _SHAPES.items())
        decimals = sql.length(sql.regexp_extract(text, r"\.([0-9]*)", 1))
        return [sql.coalesce(*shapes), sql.when(text.rlike(_PADDED), "padded"), decimals]

    found = frame.agg(*(sql.collect_set(x) for k in places for x in facts(present[k]))).first()
    for number, place in enumerate(places):
        kind = _type({fact for each in found[3 * number : 3 * number + 3] for fact in each})
        filled = sql.when(cells[place] != "", cells[place])
        cells[place] = (
            filled if kind == "string" else present[place].cast(kind.replace("int64", "long"))
        )
    return frame.select(*(each.alias(name, metadata={}) for each, name in zip(cells, names)))


def _facts(cells: pa.Array) -> set[Any]:
    """Return the cells' shapes, their counts of decimals, and "padded" if decimals end in 0."""
    rest = numerals = _present(cells).drop_null()
    facts: set[Any] = set()
    for shape, pattern in _SHAPES.items():
        if count(matches := pc.match_substring_regex(rest, pattern)):
            facts.add(shape)
            rest = rest.filter(pc.invert(matches))
    if count(pc.match_substring_regex(numerals, _PADDED)):
        facts.add("padded")
    decimals = pc.replace_substring_regex(numerals, r"^[^.]*\.?([0-9]*).*$", r"\1")
    return facts | set(pc.binary_length(decimals).unique().to_pylist())


def _type(facts: Set[Any]) -> str:
    shapes, widths = facts & set(_SHAPES), [fact for fact in facts if isinstance(fact, int)]
    if shapes and shapes <= {"whole", "long"}:
        return "int64"
    is_decimal = "decimal" in shapes and shapes <= {"whole", "grouped", "decimal"}
    return "double" if is_decimal and ("padded" not in facts or len(widths) == 1) else "string"


def _as(kind: str, cells: pa.Array) -> pa.Array:
    if kind == "string":
        return pc.if_else(pc.equal(cells, ""), None, cells)
    return _present(cells).cast(kind)


def _present(cells: pa.Array) -> pa.Array:
    return pc.if_else(
        pc.is_in(pc.ascii_lower(cells), value_set=pa.array(MISSING_WORDS)), None, cells
    )
