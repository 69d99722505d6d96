"""This module parses written dates and times, and rejects an ambiguous order of day and month."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.files.column import ARROW_TYPES, Column, Style
from sparkl1._data.files.options import DATE_ORDERS
from sparkl1._errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
FIRST_SHORT_YEAR = 1969  # as in POSIX
DOUBTFUL_YEARS = range(2040, 2069)  # with two digits, these are more often years of birth
_MONTH, _DAY = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?", r"\d\d?(?:st|nd|rd|th)?"
_DIGITS_ONLY = r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
ANY_DATE = (
    rf"(?i:\d{{4}}[-/.]\d\d?[-/.]\d\d?|{_DIGITS_ONLY}|\d{{4}}[- ]{_MONTH}[- ]\d\d?"
    rf"|(?:{_DAY}\.?[- /]?{_MONTH}[-, /]*|{_MONTH} {_DAY}[, ]+)(?:\d{{4}}|\d\d))"
)
ANY_TIME = rf"{ANY_DATE}(?:(?:T|,? +)\d\d?:\d\d.*)?"
_PARTS = (
    rf"^(?P<date>{ANY_DATE})(?:(?:T|,? +)(?P<hour>\d\d?)"
    r"(?P<rest>:\d\d(?::\d\d(?:\.\d{1,6})?)?)\d*"
    r"[ \x{202f}]?(?P<half>(?i:[ap]\.?m\.?))? ?(?:UTC|GMT)?(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?)?$"
)


def date_style(text: pa.Array) -> Style:
    dates = pc.extract_regex(text, rf"^(?P<date>{_DIGITS_ONLY})(?:\D|$)").drop_null().field("date")
    readings = [each for each in map(_readings, dates.unique().to_pylist()) if each]
    orders = frozenset(DATE_ORDERS).intersection(*readings)
    return Style(orders, any(len({each[order] for order in orders}) > 1 for each in readings))


def parse_times(text: pa.Array, column: Column, given: str | None) -> pa.Array:
    name, kind = column.name, column.kind or "date"
    with suppress(pa.ArrowInvalid):  # ISO 8601 needs no rewriting
        if kind == "date":
            return text.cast(pa.date32())
        return text.cast(pa.timestamp("us")).cast(ARROW_TYPES[kind])
    parts = pc.extract_regex(text, _PARTS if kind == "timestamp" else rf"^(?P<date>{ANY_DATE})$")
    if len(misfits := text.filter(pc.and_(text.is_valid(), parts.is_null()))):
        example = "2024-01-31" if kind == "date" else "2024-01-31 09:30"
        raise InputError(
            f"column {name!r} holds {misfits[0].as_py()[:60]!r}, which is not a {kind} "
            f"such as {example}"
        )
    date, *clock = parts.flatten()
    iso = _each_distinct(date, lambda cell: _date(cell, column, given).isoformat())
    if clock:
        hour, rest, half, zone = clock
        hour = _each_distinct(pc.binary_join_element_wise(hour, half, "|"), _hour)
        zone = pc.if_else(pc.equal(zone, ""), "Z", zone)
        iso = pc.binary_join_element_wise(iso, "T", hour, rest, zone, "")
    try:
        return iso.cast(ARROW_TYPES[kind])
    except pa.ArrowInvalid as error:
        raise InputError(f"column {name!r}: {error}") from None


def _each_distinct(text: pa.Array, rewrite: Callable[[str], str]) -> pa.Array:
    coded = text.dictionary_encode()
    return pa.array(map(rewrite, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def _hour(hour_and_half: str) -> str:
    hour, half = hour_and_half.lower().split("|")
    if half and int(hour) <= 12:
        return f"{int(hour) % 12 + 12 * half.startswith('p'):02}"
    return hour.zfill(2)


def _date(cell: str, column: Column, given: str | None) -> dt.date:
    def refusal(reason: str) -> InputError:
        return InputError(
            f"column {column.name!r} holds {cell!r}, which {reason}. If it holds codes, list it "
            "in `categorical` (--categorical)"
        )

    if not (readings := _readings(cell)):
        raise refusal("is no day of the calendar")
    settle = "set `date_order` (--date-order) to dmy, mdy or ymd"
    if re.fullmatch(_DIGITS_ONLY, cell):
        orders = [given] if given else column.style.date_orders
        readings = {order: readings[order] for order in orders if order in readings}
    if not (dates := sorted(set(readings.values()))):
        raise refusal(f"has another order of day and month than its column; {settle}")
    if len(dates) > 1:
        choice = " or ".join(map(str, dates))
        raise refusal(f"may be {choice}: no cell shows if the day or month is first; {settle}")
    if not re.search(r"\d{4}", cell):
        if not given and re.fullmatch(r"\d+[-.]\d+[-.]\d+", cell):  # as versions and codes are
            raise refusal(f"may be a date with a short year; {settle}")
        if dates[0].year in DOUBTFUL_YEARS:
            raise refusal("may be in either century; write its years with four digits")
    return dates[0]


def _readings(cell: str) -> dict[str, dt.date]:
    """Return the date for each order of day, month and year in which the cell is valid."""
    words = re.findall(r"\d+|[a-z]{3,}", cell.lower())
    if len(words[0]) == 4 and words[0].isdigit():
        orders: Iterable[str] = ["ymd"]
    elif not words[0].isdigit() or not words[1].isdigit():
        orders = ["dmy" if words[0].isdigit() else "mdy"]
    else:
        orders = DATE_ORDERS if len(words[2]) == 2 and len(words[0]) == 2 else ["dmy", "mdy"]
    readings = {}
    for order in orders:
        year, month, day = (words[order.index(part)] for part in "ymd")
        short = FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100
        number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
        with suppress(ValueError):
            readings[order] = dt.date(short if len(year) == 2 else int(year), number, int(day))
    return readings
