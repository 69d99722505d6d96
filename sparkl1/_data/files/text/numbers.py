"""This module parses numbers with decimal commas, thousands separators and currency signs."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import not_a_number
from sparkl1._data.files.column import Column, count
from sparkl1._data.numerals import CURRENCY, SPACERS, WRITTEN
from sparkl1._errors import InputError

PLAIN = "plain"  # a point, as is usual between commas, though no cell has proved it


def first_misfit(text: pa.Array, pattern: str) -> str | None:
    misfits = text.filter(pc.invert(pc.match_substring_regex(text, pattern)))
    return misfits[0].as_py() if len(misfits) else None


def currencies(text: pa.Array) -> frozenset[str]:
    signs = pc.extract_regex(text, rf"(?P<sign>{CURRENCY})").drop_null().field("sign")
    return frozenset(signs.unique().to_pylist())


def decimal_marks(text: pa.Array) -> set[str]:
    """Return the marks that some cell proves to be decimal: "0,5" does, and "1,500" does not."""
    text = _without_currency(text)
    point, comma = (pc.match_substring_regex(text, WRITTEN[mark]) for mark in ".,")
    only = {".": pc.and_not(point, comma), ",": pc.and_not(comma, point)}
    return {mark for mark, cells in only.items() if count(cells)}


def plain_numbers(cells: pa.Array) -> pa.Array | None:
    """Cast cells that need no cleaning, as most do not, straight to floats, or return None."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.string()).cast(pa.float64())
    return None


def parse_numbers(text: pa.Array, column: Column, mark: str | None) -> pa.Array:
    """Parse with this decimal mark. If it is None, these cells must prove one, or need none."""
    text = _amounts(text, column) if column.style.currencies else text
    if mark is None or (mark == PLAIN and count(pc.match_substring(text, ","))):
        mark = _proven_mark(text, column.name, mark)
    mark = "." if mark == PLAIN else mark
    if mark == "." and (numbers := plain_numbers(text)) is not None:
        return numbers
    if (value := first_misfit(text, WRITTEN[mark])) is not None:
        if any(re.match(pattern, value) for pattern in WRITTEN.values()):
            raise InputError(
                f"column {column.name!r} holds {value!r}, but the decimal mark is {mark!r}; "
                "correct the cell, or set `decimal` (--decimal)"
            )
        raise not_a_number(column.name, value)
    return _respelled(text, mark).cast(pa.float64())


def with_points(text: pa.Array) -> pa.Array:
    """Respell the numbers that have a decimal comma or thousands, and leave every other cell."""
    is_marked = pc.match_substring_regex(text, "[.,]")
    is_number = pc.match_substring_regex(text, WRITTEN[","])
    return pc.if_else(pc.and_(is_marked, is_number), _respelled(text, ","), text)


def _respelled(text: pa.Array, mark: str) -> pa.Array:
    grouping = "," if mark == "." else "."
    text = pc.replace_substring_regex(text, rf"^\+|[{SPACERS}{grouping}]", "")
    return pc.replace_substring(pc.replace_substring(text, "−", "-"), ",", ".")


def _amounts(text: pa.Array, column: Column) -> pa.Array:
    if len(signs := sorted(column.style.currencies | currencies(text))) > 1:
        raise InputError(f"column {column.name!r} mixes {' and '.join(signs)}; convert it to one")
    # Accountants put a negative amount in parentheses, and write a dash for nothing.
    text = pc.replace_substring_regex(_without_currency(text), r"^\((.*)\)$", r"-\1")
    return pc.replace_substring_regex(text, "^-$", "0")


def _proven_mark(text: pa.Array, name: str, likely: str | None) -> str:
    marked = text.filter(pc.match_substring_regex(text, "[.,]"))
    if proven := decimal_marks(marked[:100]) or decimal_marks(marked):
        return likely or max(proven)
    for value in (each for each in marked[:1].to_pylist() if re.match(WRITTEN["."], each)):
        raise InputError(
            f"column {name!r} holds {value!r}, which may have a decimal mark or a thousands "
            "separator; set `decimal` (--decimal) to '.' or ','"
        )
    return "."


def _without_currency(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, rf"^([-+−(]?) ?(?:{CURRENCY}) *(.)", r"\1\2")
    return pc.replace_substring_regex(text, rf"(\d)[{SPACERS}]?(?:{CURRENCY})(\)?)$", r"\1\2")
