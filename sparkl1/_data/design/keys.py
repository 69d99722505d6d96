"""Hash cells of any type to random-looking numbers, which are equal for spellings of one key."""

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers, kind_of
from sparkl1._data.design.spellings import merging_keys
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Words, hashed_uniform, scramble

_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], np.uint64)


def hashed(cells: pa.Array, name: str = "") -> Array:
    """Hash cells into [-1/2, 1/2), or NaN for null. In a billion values about 50 pairs collide."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if isinstance(cells.type, pa.BaseExtensionType):  # such as pandas' periods, and UUIDs
        cells = cells.storage
    if pa.types.is_time(cells.type):
        cells = cells.cast(pa.time64("ns")).cast(pa.int64())
    missing = cells.is_null().to_numpy(zero_copy_only=False) if cells.null_count else False
    if pa.types.is_integer(cells.type):
        words = cells.fill_null(0).to_numpy().astype(np.uint64)
    elif pa.types.is_decimal(cells.type) or "string" in str(cells.type):
        words = _of_text(merging_keys(cells.cast(pa.string())).cast(pa.large_binary()))
    elif kind_of(cells.type) == "text" or pa.types.is_fixed_size_binary(cells.type):
        words = _of_text(cells.cast(pa.large_binary()))
    elif kind_of(cells.type) == "other":
        raise InputError(f"column {name!r} has the type {cells.type}, which names no cluster")
    else:
        numbers = as_numbers(cells, name)
        missing, words = np.isnan(numbers), _of_numbers(numbers)
    keys = hashed_uniform(words) - 0.5
    keys[missing] = np.nan
    return keys


def _of_numbers(numbers: Array) -> Words:
    """Give a whole float its integer's bits, since pandas makes integers with a gap floats."""
    whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)
    integers = np.where(whole, numbers, 0).astype(np.int64).view(np.uint64)
    return np.where(whole, integers, numbers.view(np.uint64))


def _of_text(text: pa.Array) -> Words:
    """Hash all the cells together, eight bytes of each at a time."""
    _, offsets, content = text.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    used = np.frombuffer(content or b"", np.uint8)[bounds[0] : bounds[-1]]
    padded = np.concatenate([used, np.zeros(8, np.uint8)])
    word_at: Words = np.ndarray(len(used) + 1, np.uint64, padded.data, strides=(1,))
    starts, left, rows = bounds[:-1] - bounds[0], np.diff(bounds), np.arange(len(text))
    words = scramble(left.astype(np.uint64))
    while len(rows):
        words[rows] = scramble(words[rows] ^ (word_at[starts] & _FIRST_BYTES[np.minimum(left, 8)]))
        longer = np.flatnonzero(left > 8)
        rows, starts, left = rows[longer], starts[longer] + 8, left[longer] - 8
    return words
