"""A prediction finds a level as a fit does, and also without its padding or by an ISO time."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.design.spellings import Spellings
from sparkl1._numeric import Array, Indices

ISO_ZONE = "(Z|[-+][0-9]{2}:[0-9]{2})"
ISO_TIME = (
    "^[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]+)?)?" + ISO_ZONE + "?)?$"
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Levels(Spellings):
    """SQL cannot tell a CHAR(n) from text, so no scorer counts the spaces that end a new level.

    A comparison such as `g == "a"` is not `lenient`, since the fit made it without these ways.
    """

    def __init__(self, levels: Sequence[str], is_lenient: bool) -> None:
        super().__init__(levels)
        self.is_lenient = is_lenient

    def places(self, text: pa.Array, is_number: bool) -> Array:
        places = super().places(text, is_number)
        if self.is_lenient and (is_unseen := places < 0).any():
            others = text.filter(pa.array(is_unseen)).dictionary_encode()
            bare, (times, owners) = pc.utf8_rtrim(others.dictionary, " "), self.times
            found: Array = np.full(len(bare), -1.0)
            if bare != others.dictionary:  # a match hashes every level anew
                found = super().places(bare, is_number)
            if len(times):
                matches = pc.index_in(_seconds(bare), value_set=times).fill_null(-1)
                found = np.where(found < 0, np.append(owners, -1)[matches.to_numpy()], found)
            places[is_unseen] = found[others.indices.to_numpy()]
        return places

    @cached_property
    def times(self) -> tuple[pa.Array, Indices]:
        """Return the distinct seconds since 1970 that levels stand for, and those levels."""
        is_time = pc.match_substring_regex(self.levels, ISO_TIME).to_numpy(False) & self.is_lenient
        seconds = _seconds(self.levels.filter(pa.array(is_time))).to_numpy(False)
        keys, firsts = np.unique(seconds, return_index=True)
        is_valid = ~np.isnan(keys)
        return pa.array(keys[is_valid]), np.flatnonzero(is_time)[firsts[is_valid]]


def as_instant(text: str) -> datetime:
    """Parse ISO 8601. A time with no zone is in UTC."""
    time = datetime.fromisoformat(text)
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


def _seconds(distinct: pa.Array) -> pa.Array:
    def parsed(text: str) -> float | None:
        with suppress(ValueError, OverflowError):
            if re.fullmatch(ISO_TIME, text):
                return (as_instant(text) - _EPOCH) / timedelta(seconds=1)
        return None

    return pa.array(map(parsed, distinct.to_pylist()), pa.float64())
