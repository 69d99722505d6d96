"""These helpers look up columns by name, classify their types and convert cells to numbers."""

import difflib
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from sparkl1._data.numerals import is_numeral
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Mask

Kind = Literal["number", "boolean", "date", "timestamp", "text", "other"]
Schema = list[tuple[str, Kind]]
FieldPath = tuple[str, ...]  # a struct column, and the fields on the way down from it

# This limits the features and dummies outside the largest factor. The driver's memory grows with
# the square of their number, and its time with the cube.
MAX_COLUMNS = 6000

_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class SparseColumns(NamedTuple):
    """One column of a source stands for these features. Its cells are lists of their entries."""

    names: tuple[str, ...]
    factor: str | None = None  # for slopes by level, the factor's name, or "" if it is unknown


@dataclass(frozen=True)
class Traits:
    """Traits record what a table says about its columns beyond their kinds."""

    categorical: frozenset[str] = frozenset()  # a pandas Categorical, whatever it holds
    index: frozenset[str] = frozenset()  # saved by pandas, and so no default feature
    types: Mapping[str, str] = field(default_factory=dict)  # for messages
    sparse: Mapping[str, SparseColumns] = field(default_factory=dict)
    fields: Sequence[FieldPath] = ()  # each is a column, named by its path with dots

    @classmethod
    def of(cls, schema: pa.Schema) -> "Traits":
        types = {each.name: str(each.type) for each in schema if kind_of(each.type) == "other"}
        with suppress(KeyError, TypeError, ValueError):
            saved = json.loads((schema.metadata or {})[b"pandas"])
            columns = saved["columns"]
            factors = (c["field_name"] for c in columns if c["pandas_type"] == "categorical")
            index = (name for name in saved["index_columns"] if isinstance(name, str))
            return cls(frozenset(factors), frozenset(index), types)
        return cls(types=types)

    def is_index(self, name: str) -> bool:
        """Return whether this is a saved pandas index. Spark keeps only its default name."""
        return name in self.index or name.startswith("__index_level_")


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def find_column(wanted: str, names: Sequence[str]) -> int:
    """Return a column's position, preferring an exact match to one that ignores case and spaces."""
    matches = [place for place, name in enumerate(names) if name == wanted] or [
        place for place, name in enumerate(names) if folded(name) == folded(wanted)
    ]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{len(matches)} columns are named {wanted!r}; rename all but one")
    by_folded = {folded(name): name for name in names}
    if (outer := by_folded.get(folded(wanted.partition(".")[0]))) is not None:
        raise InputError(f"there is no column {wanted!r}, and {outer!r} has no such field")
    close = [by_folded[each] for each in difflib.get_close_matches(folded(wanted), by_folded)]
    hint = f"did you mean {listing(close)}?" if close else f"the columns are {listing(names)}"
    raise InputError(f"there is no column {wanted!r}; {hint}")


def listing(names: Iterable[str], most: int = 12) -> str:
    shown = [repr(name[:60]) for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def stray_words(cells: Sequence[str]) -> list[str] | None:
    """Return the non-numerals, or None if they are most of the cells and of the distinct values."""
    words = [cell for cell in cells if not is_numeral(cell)]
    mostly = 2 * len(words) <= len(cells) or 2 * len(set(words)) <= len(set(cells))
    return words if mostly else None


def kind_of(arrow_type: pa.DataType) -> Kind:
    types = pa.types
    if types.is_dictionary(arrow_type):
        return kind_of(arrow_type.value_type)
    numeric = types.is_integer, types.is_floating, types.is_decimal, types.is_duration
    if types.is_null(arrow_type) or any(test(arrow_type) for test in numeric):
        return "number"
    if types.is_boolean(arrow_type):
        return "boolean"
    if types.is_date(arrow_type):
        return "date"
    if types.is_timestamp(arrow_type):
        return "timestamp"
    # Impala and old versions of Hive store text as plain bytes.
    return "text" if re.fullmatch("(large_)?(string|binary)(_view)?", str(arrow_type)) else "other"


def as_numbers(cells: pa.Array, name: str) -> Array:
    """Convert cells to floats, with NaN for null.

    Dates become days, and timestamps seconds, since 1970 in UTC. Durations become seconds.
    """
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if cells.type == pa.float16():  # older Arrow cannot cast it
        return cells.to_numpy(zero_copy_only=False).astype(np.float64)
    kind, ticks = kind_of(cells.type), 1.0
    if kind in ("text", "other") and cells.null_count < len(cells):
        found = [str(cell) for cell in cells.drop_null().to_pylist()]
        value = (stray_words(found) or found)[0]
        raise not_a_number(name, value)
    if kind == "date":
        cells = cells.cast(pa.date32()).cast(pa.int32())
    elif kind == "timestamp" or pa.types.is_duration(cells.type):
        cells, ticks = cells.cast(pa.int64()), _TICKS[cells.type.unit]
    elif pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.string())  # the direct cast is not correctly rounded
    if cells.type != pa.float64():
        cells = cells.cast(pa.float64(), safe=False)
    numbers = cells.to_numpy(zero_copy_only=False)
    return numbers if ticks == 1 else numbers / ticks


def complete_rows(columns: Iterable[pa.Array]) -> Mask:
    """Mark the rows that have neither a null nor a NaN."""
    return ~np.any([each.is_null(nan_is_null=True).to_numpy(False) for each in columns], axis=0)


def not_a_number(name: str, value: str) -> InputError:
    return InputError(
        f"column {name!r} must be numeric but holds the text {value[:60]!r}; "
        "if it marks a missing value in a file, list it in `null_values` (--null-values). "
        "Otherwise correct it, or list a feature in `categorical` (--categorical) to use its levels"
    )
