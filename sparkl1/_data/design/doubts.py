"""Refuse or warn about text that the user may not have meant as the levels of a factor."""

import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import listing, not_a_number, stray_words
from sparkl1._data.design.spellings import look_alikes
from sparkl1._data.files.text.dates import ANY_TIME
from sparkl1._data.numerals import ANY_AMOUNT
from sparkl1._errors import InputError, warn

_WHOLE_NUMBER = r"^\s*[-+]?\d+(\.0+)?\s*$"
_MEASURES = {"numbers": ANY_AMOUNT, "dates": ANY_TIME}


def refuse_non_levels(name: str, levels: pa.Array) -> None:
    """Refuse an undeclared factor that holds numbers with a few words, or measures as text."""
    if words := stray_words(levels.to_pylist()):
        raise not_a_number(name, min(words))
    refuse_measures(name, levels)


def refuse_measures(name: str, texts: pa.Array, otherwise: str = "") -> None:
    if what := _measure(texts):
        raise InputError(
            f"column {name!r} holds {what} as text, such as {texts[0]}; convert it, or to use it "
            f"as levels list it in `categorical` (--categorical) or write C(){otherwise}"
        )


def point_out_look_alikes(name: str, levels: pa.Array) -> None:
    if alike := look_alikes(levels):
        warn(f"levels of {name!r} differ only in case, padding or width: {listing(alike, 6)}")


def _measure(levels: pa.Array) -> str | None:
    filled = levels.filter(pc.not_equal(pc.utf8_trim_whitespace(levels), ""))

    def all_match(pattern: str) -> bool:
        return pc.all(pc.match_substring_regex(filled, pattern), min_count=0).as_py()

    if all_match(_WHOLE_NUMBER):
        return None
    matching = (what for what, shape in _MEASURES.items() if all_match(rf"^\s*(?:{shape})\s*$"))
    return next(matching, None)
