"""This module parses numbers with decimal commas, thousands separators and currency signs."""

import re
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import not_a_number
from sparkl1._data.files.column import Column, count
from sparkl1._data.numerals import CURRENCY, SPACERS, WRITTEN
from sparkl1._errors import InputError

PLAIN = "plain"  # the likely mark of a comma-separated file in which no cell proves one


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


class NumberParser:
    """This parses one column of one file, batch by batch, with one decimal mark throughout.

    The mark is the one given, else the one that the column proves, else `likely`.
    """

    def __init__(self, column: Column, decimal: str | None, likely: str | None) -> None:
        self.name, self.decimal, self.likely = column.name, decimal, likely
        self.signs = column.style.currencies

    def if_plain(self, cells: pa.Array) -> pa.Array | None:
        """Cast cells that need no cleaning, as most do not, straight to floats, or return None."""
        if (self.decimal or self.likely) in (".", PLAIN):
            with suppress(pa.ArrowInvalid):
                numbers = cells.cast(pa.string()).cast(pa.float64())
                if self.decimal is None and count(pc.match_substring(cells, ".")):
                    self.decimal = "."
                return numbers
        return None

    def __call__(self, text: pa.Array) -> pa.Array:
        text = self._amounts(text) if self.signs else text
        if self.decimal is None:
            self.decimal = self._settle_decimal(text)
        mark = self.decimal or "."
        if mark == ".":
            with suppress(pa.ArrowInvalid):
                return text.cast(pa.float64())
        if (value := first_misfit(text, WRITTEN[mark])) is not None:
            if any(re.match(pattern, value) for pattern in WRITTEN.values()):
                raise InputError(
                    f"column {self.name!r} holds {value!r}, but the decimal mark is {mark!r}; "
                    "correct the cell, or set `decimal` (--decimal)"
                )
            raise not_a_number(self.name, value)
        grouping = "," if mark == "." else "."
        text = pc.replace_substring_regex(text, rf"^\+|[{SPACERS}{grouping}]", "")
        text = pc.replace_substring(pc.replace_substring(text, "−", "-"), ",", ".")
        return text.cast(pa.float64())

    def _amounts(self, text: pa.Array) -> pa.Array:
        if len(signs := sorted(self.signs | currencies(text))) > 1:
            raise InputError(f"column {self.name!r} mixes {' and '.join(signs)}; convert it to one")
        # Accountants put a negative amount in parentheses, and write a dash for nothing.
        text = pc.replace_substring_regex(_without_currency(text), r"^\((.*)\)$", r"-\1")
        return pc.replace_substring_regex(text, "^-$", "0")

    def _settle_decimal(self, text: pa.Array) -> str | None:
        marked = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
        proven = decimal_marks(marked[:100]) or decimal_marks(marked)
        if proven or not len(marked):
            return max(proven, default=None)
        value = marked[0].as_py()
        if self.likely in (".", ",") or not re.match(WRITTEN["."], value):
            return self.likely if self.likely in (".", ",") else "."
        if self.likely == PLAIN and not self.signs and not count(pc.match_substring(marked, ",")):
            return "."
        raise InputError(
            f"column {self.name!r} holds {value!r}, which may have a decimal mark or a thousands "
            "separator; set `decimal` (--decimal) to '.' or ','"
        )


def _without_currency(text: pa.Array) -> pa.Array:
    text = pc.replace_substring_regex(text, rf"^([-+−(]?) ?(?:{CURRENCY}) *(.)", r"\1\2")
    return pc.replace_substring_regex(text, rf"(\d)[{SPACERS}]?(?:{CURRENCY})(\)?)$", r"\1\2")
