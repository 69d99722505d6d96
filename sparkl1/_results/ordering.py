"""The order in which reports list a factor's levels."""

import re
from collections.abc import Sequence

# A minus is a sign only where no word or number ends, so that 2024-03 is two numbers.
_NUMBER = re.compile(r"((?:(?<![\w.])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+\b)?|(?<!\w)-?inf\b)")


def in_reading_order(levels: Sequence[str], declared: Sequence[str]) -> list[int]:
    """Their places: as the table declared them, or else with 5 before 20, also within words."""
    ranks = {level: rank for rank, level in enumerate(declared)}

    def key(place: int) -> tuple[int, list[float | str]]:
        parts = _NUMBER.split(levels[place])
        natural = [float(each) if k % 2 else each for k, each in enumerate(parts)]
        return ranks.get(levels[place], len(ranks)), natural

    return sorted(range(len(levels)), key=key)
