"""These types describe a column of a file and hold a batch of the cells read from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import FieldPath, Kind, find_column, folded, kind_of
from sparkl1._data.fields import find_fields
from sparkl1._data.files.options import DATE_ORDERS

ARROW_TYPES = {
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
    "text": pa.string(),
}
VERBATIM = b"sparkl1.verbatim"  # in a field's metadata: a CSV's cells, which may all be numbers


@dataclass(frozen=True)
class Style:
    """A style records how a column's cells have been written so far."""

    date_orders: frozenset[str] = frozenset(DATE_ORDERS)  # those that fit them all
    is_in_doubt: bool = False  # those orders read some cell as different dates
    currencies: frozenset[str] = frozenset()
    # Words such as DE and APAC, among which NA may be one too. It is None before any word.
    has_codes: bool | None = False

    def __and__(self, other: "Style") -> "Style":
        orders = self.date_orders & other.date_orders
        in_doubt = len(orders) > 1 and (self.is_in_doubt or other.is_in_doubt)
        signs = self.currencies | other.currencies
        return Style(orders, in_doubt, signs, self.has_codes or other.has_codes)


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind | None  # None while no value has shown it
    type: pa.DataType | None = None  # None for text to parse, and where the files share none
    optional: bool = False  # it is null in a file that lacks it, which is otherwise an error
    verbatim: bool = False  # it is passed on, not parsed
    role: Literal["categorical", "index"] | None = None  # as pandas saved it
    style: Style = Style()
    needs_spark: bool = (
        False  # pyarrow may have to refuse its cells, so any session should read them
    )
    fields: tuple["Column", ...] = ()  # of a struct whose `type` does not give them
    path: FieldPath = ()  # if it is a field of another column

    @property
    def arrow_type(self) -> pa.DataType:
        return self.type or ARROW_TYPES.get(self.kind or "number", pa.string())

    def place_in(self, names: Sequence[str]) -> int | None:
        """Find the stored column, which for a field is its struct."""
        name = self.path[0] if self.path else self.name
        if self.optional and name not in names and folded(name) not in map(folded, names):
            return None
        return find_column(name, names)

    def children(self) -> dict[str, "Column"]:
        typed = self.type if self.type is not None and pa.types.is_struct(self.type) else ()
        own = self.fields or [Column(each.name, kind_of(each.type), each.type) for each in typed]
        return {each.name: each for each in own}


def with_field_columns(columns: Sequence[Column], used: Sequence[str]) -> list[Column]:
    """Add a column for each field of a struct that is among the used names."""
    found = find_fields(used, {each.name: each for each in columns}, Column.children)
    return [
        *columns,
        *(replace(own, name=".".join(path), path=path) for path, own in found.items()),
    ]


class Cells(NamedTuple):
    rows: int
    arrays: Sequence[pa.Array | None]  # None for an optional column that is absent


def count(mask: pa.Array) -> int:
    """Count the true entries without `true_count`, which crashes pyarrow 14."""
    return pc.sum(mask).as_py() or 0
