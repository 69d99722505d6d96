"""A replicate gives each unit a weight. It is a hash of the unit, so all tasks agree on it."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from sparkl1._numeric import Array, scramble, stream

LEFT_OUT = 0.01  # the weight of a unit that is left out; at 0, a level could lose all its rows
MOST_PARTS = 64  # of a jackknife; more clusters are left out several at a time


@dataclass(frozen=True)
class RandomWeights:
    """In the `drawn` replicates, each row or cluster has an exponential weight.

    A jackknife follows them. Each of its replicates leaves out the units from one cut to the next.
    """

    seed: int
    drawn: int
    cuts: Array = field(default_factory=lambda: np.zeros(0))

    ignores_clusters = False

    def with_jackknife(self, units: Array) -> "RandomWeights":
        distinct = np.unique(units)
        return replace(self, cuts=distinct[:: -(-len(distinct) // MOST_PARTS)])

    @property
    def replicates(self) -> int:
        return self.drawn + len(self.cuts)

    def of(self, units: Array, numbers: range) -> Array:
        """Return weights with a row for each unit and a column for each replicate in `numbers`."""
        weights = _exponentials().take(self._bytes(units, numbers))
        if numbers.stop > self.drawn:
            start = max(numbers.start, self.drawn)
            own = self.drawn + np.searchsorted(self.cuts[1:], units, "right")
            is_out = own[:, None] == np.arange(start, numbers.stop)
            weights[:, start - numbers.start :] = np.where(is_out, LEFT_OUT, 1.0)
        return weights

    def in_replicate(self, units: Array, number: int) -> Array:
        return self.of(units, range(number, number + 1))[:, 0]

    def _bytes(self, units: Array, numbers: range) -> np.ndarray:
        first, byte = divmod(numbers.start, 8)
        salts = _salts(self.seed, -(-self.replicates // 8))[first : -(-numbers.stop // 8)]
        keys = scramble(np.ascontiguousarray(units).view(np.uint64))
        return scramble(keys[:, None] + salts).view(np.uint8)[:, byte : byte + len(numbers)]


class Halves(RandomWeights):
    """Each two replicates are the two halves of a random split of the rows."""

    ignores_clusters = True

    def of(self, units: Array, numbers: range) -> Array:
        splits, halves = np.divmod(numbers, 2)
        sides = self._bytes(units, range(self.drawn))[:, splits] % 2
        return np.where(sides == halves, LEFT_OUT, 2 - LEFT_OUT)


@cache
def _salts(seed: int, count: int) -> np.ndarray:
    return stream(seed, 5).integers(2**64, size=count, dtype=np.uint64)


@cache
def _exponentials() -> Array:
    """Return the means of 256 equally likely slices of Exp(1). Their variance is 0.996."""
    tails = np.arange(1, 257) / 256
    return 256 * np.diff(tails * (1 - np.log(tails)), prepend=0)
