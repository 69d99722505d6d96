"""Match a level however it is stored: 1 and 1.0, TRUE and true, composed and decomposed accents.

An exact match always wins. Prediction in memory and on Spark both match by the keys made here.
"""

import unicodedata
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import kind_of, listing
from sparkl1._data.numerals import PRINTED
from sparkl1._errors import InputError, warn
from sparkl1._numeric import Array, Indices

LARGEST_WHOLE = 2.0**53  # beyond, one double stands for several whole numbers
_PADDED_NUMBER = r"^0[0-9]+$"
_BOOLEANS = ("true", "false")


def as_levels(cells: pa.Array) -> pa.Array:
    """Return the cells as text. A timestamp at midnight is spelled as its date."""
    if pa.types.is_dictionary(cells.type) and kind_of(cells.type) != "text":
        cells = cells.dictionary_decode()
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    if pa.types.is_timestamp(cells.type):
        text = cells.cast(pa.timestamp(cells.type.unit)).cast(pa.string())
        return pc.replace_substring_regex(text, r"( 00:00:00)?(\.0+)?$", "")
    try:
        return cells.cast(pa.string())
    except pa.ArrowInvalid:
        raise InputError("a column of levels holds bytes that are not UTF-8; convert it") from None


def as_codes(cells: pa.Array) -> tuple[Indices, pa.Array]:
    """Return each cell's place in a list of texts, in which one may recur. The last is null."""
    if pa.types.is_boolean(cells.type):
        indices, texts = cells.cast(pa.int8()), pa.array([False, True])
    else:
        is_coded = pa.types.is_dictionary(cells.type)
        coded = cells if is_coded else as_levels(cells).dictionary_encode()
        indices, texts = coded.indices, coded.dictionary
    if indices.null_count:
        indices = indices.cast(pa.int64()).fill_null(len(texts))
    texts = pa.concat_arrays([as_levels(texts), pa.nulls(1, pa.string())])
    return indices.to_numpy().astype(np.intp), texts


def merging_keys(texts: pa.Array) -> pa.Array:
    """Spell each text as its key, which decides what is one level, group, cluster or segment.

    Versions 1.1 and 1.10 stay apart.
    """
    coded = texts.dictionary_encode()
    keys, numbers = _plain(coded.dictionary), _numbers(coded.dictionary, PRINTED)
    if (whole := numbers == np.floor(numbers)).any():
        integers = pa.array(np.where(whole, numbers, 0).astype(int))
        keys = pc.if_else(whole, integers.cast(pa.string()), keys)
    return keys.take(coded.indices)


def plainest(name: str, spellings: pa.Array) -> pa.Array:
    """Map the distinct spellings of each level to one. A level's only spelling is kept as it is."""
    keys = merging_keys(spellings)
    codes = keys.dictionary_encode().indices.to_numpy()
    if not (shared := np.bincount(codes)[codes] > 1).any():
        return spellings
    if len(numerals := spellings.filter(pc.and_(shared, pc.match_substring_regex(keys, PRINTED)))):
        warn(f"in {name!r}, each number is one level: {listing(sorted(numerals.to_pylist()), 6)}")
    return pc.if_else(shared, keys, spellings)


def look_alikes(levels: pa.Array) -> list[str]:
    """Return the levels that differ from another only in case, padding or character width."""
    keys = pc.utf8_lower(pc.utf8_trim_whitespace(_normalised(levels, "NFKC")))
    codes = keys.dictionary_encode().indices.to_numpy()
    shared = np.flatnonzero(np.bincount(codes)[codes] > 1)
    return levels.take(shared[np.argsort(codes[shared], kind="stable")]).to_pylist()


class Spellings:
    """This index matches cells to the levels of one factor, in any of their spellings."""

    def __init__(self, levels: Sequence[str]) -> None:
        self.levels = pa.array(levels, pa.string())

    def places_of(self, cells: pa.Array) -> Array:
        """Match a column's cells. Each distinct one is looked up once."""
        codes, texts = as_codes(cells)
        return self.places(texts, is_number=False).take(codes)

    def places(self, text: pa.Array, is_number: bool) -> Array:
        """Return each cell's index among the levels: NaN if it is null, and -1 if unseen."""
        places = _index(text, self.levels)
        if (unseen := np.isnan(places) & text.is_valid().to_numpy(zero_copy_only=False)).any():
            others = text.filter(pa.array(unseen)).dictionary_encode()
            by_text = _look_up(_plain(others.dictionary), *self.texts)
            numbers = pa.array(_numbers(others.dictionary, PRINTED), from_pandas=True)
            found = np.where(by_text < 0, _look_up(numbers, *self.numbers(is_number)), by_text)
            places = places.copy()
            places[unseen] = found[others.indices.to_numpy()]
        return places

    @cached_property
    def texts(self) -> tuple[pa.Array, Indices]:
        """Return the levels and then their other spellings, with the level index of each."""
        levels = self.levels
        forms = [_normalised(levels, form) for form in ("NFC", "NFD")]
        is_boolean = pc.is_in(pc.ascii_lower(levels), value_set=pa.array(_BOOLEANS))
        cases = (pc.ascii_lower, pc.ascii_upper, pc.ascii_capitalize)
        forms += [pc.if_else(is_boolean, case(levels), levels) for case in cases]
        if len(pc.utf8_length(levels).unique()) == 1:  # as CHAR(n) pads them
            forms.append(pc.ascii_rtrim(levels, " "))
        others = [np.flatnonzero(pc.not_equal(form, levels).to_numpy(False)) for form in forms]
        keys = pa.concat_arrays([levels, *(form.take(own) for form, own in zip(forms, others))])
        _, first = np.unique(keys.dictionary_encode().indices.to_numpy(), return_index=True)
        return keys.take(first), np.concatenate([np.arange(len(levels)), *others])[first]

    def numbers(self, is_number: bool) -> tuple[pa.Array, Indices]:
        """Return the numbers that each identify one level, and those levels' indices.

        A column that `is_number` cannot hold the zeros of 02134, so there 2134 means that level.
        """
        return self._padded_numbers if is_number else self._plain_numbers

    @cached_property
    def _plain_numbers(self) -> tuple[pa.Array, Indices]:
        return _unambiguous(_numbers(self.levels, PRINTED))

    @cached_property
    def _padded_numbers(self) -> tuple[pa.Array, Indices]:
        return _unambiguous(_numbers(self.levels, f"{PRINTED}|{_PADDED_NUMBER}"))


def _unambiguous(numbers: Array) -> tuple[pa.Array, Indices]:
    """Return the numbers that identify one level each, and those levels' indices.

    A float32 0.2 is printed as 0.2 or, once widened, as 0.20000000298023224, so both are keys.
    """
    places = np.flatnonzero(~np.isnan(numbers))
    fractions = places[numbers[places] % 1 != 0]
    single = numbers[fractions].astype(np.float32)
    short = pa.array(single).cast(pa.string()).cast(pa.float64()).to_numpy()
    is_single = (numbers[fractions] == short) | (numbers[fractions] == single)
    twins = np.where(numbers[fractions] == short, single, short)
    other = is_single & (twins != numbers[fractions])
    keys, places = np.append(numbers[places], twins[other]), np.append(places, fractions[other])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    return pa.array(keys[first[counts == 1]]), places[first[counts == 1]]


def _numbers(text: pa.Array, pattern: str) -> Array:
    """Parse the text that matches the pattern. Give NaN for the rest, and for 2⁵³ and beyond."""
    numerals = pc.if_else(pc.match_substring_regex(text, pattern), text, None)
    numbers = numerals.cast(pa.float64()).to_numpy(zero_copy_only=False) + 0.0  # no negative zero
    return np.where(np.abs(numbers) < LARGEST_WHOLE, numbers, np.nan)


def _plain(text: pa.Array) -> pa.Array:
    lower = pc.ascii_lower(text := _normalised(text, "NFC"))
    return pc.if_else(pc.is_in(lower, value_set=pa.array(_BOOLEANS)), lower, text)


def _normalised(text: pa.Array, form: str) -> pa.Array:
    """Normalise Unicode in Python, since Arrow's own function does not compose characters."""
    wide = pc.invert(pc.string_is_ascii(text))
    changed = [unicodedata.normalize(form, each) for each in text.filter(wide).to_pylist()]  # type: ignore[arg-type]
    return pc.replace_with_mask(text, wide, pa.array(changed, pa.string())) if changed else text


def _index(cells: pa.Array, keys: pa.Array) -> Array:
    return pc.index_in(cells, value_set=keys).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _look_up(cells: pa.Array, keys: pa.Array, places: Indices) -> Indices:
    return np.append(places, -1)[np.nan_to_num(_index(cells, keys), nan=-1).astype(int)]
