"""Each pass also counts and fingerprints the rows, so that a change in the data is detected."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sparkl1._linalg.matrix import Matrix, Structure
from sparkl1._numeric import Array, scramble
from sparkl1._passes.base import Pass, Sum
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Sample

NAMED_GAPS = 8


@dataclass(frozen=True)
class Tally:
    rows: int = 0
    dropped: int = 0
    weightless: int = 0
    fingerprint: int = 0  # independent of the order of rows and of their split into blocks
    gaps: Counter[str] = field(default_factory=Counter)
    # Σ w and √Σ w². Their rounding depends on the order of the rows.
    weight: float = field(default=0.0, compare=False)
    weight_norm: float = field(default=0.0, compare=False)

    @classmethod
    def of(cls, block: Block) -> "Tally":
        words = block.values.view(np.uint64)
        rows = words.sum(axis=0)
        weight, norm = float(len(block)), math.sqrt(len(block))
        if block.weights is not None and len(block):
            rows += scramble(block.weights.view(np.uint64))
            weight = float(block.weights.sum())
            norm = weight * float(np.linalg.norm(block.weights / weight))
        for keys in () if block.clusters is None else block.clusters:
            rows = scramble(rows) + keys.view(np.uint64)
        for codes in block.codes:
            rows = scramble(rows) + codes.astype(np.uint64)
        for part in block.sparse:
            cells = scramble(scramble(part.data.view(np.uint64)) + part.indices.astype(np.uint64))
            running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(cells)])
            rows = scramble(rows) + np.diff(running[part.indptr])
        # Row sums miss a swap within a row, and sums of words miss pairs of flipped signs.
        columns = words.sum(axis=1) @ scramble(np.arange(1, len(words) + 1, dtype=np.uint64))
        signs = np.count_nonzero(block.values < 0)
        fingerprint = int(scramble(rows).sum()) + int(columns) + int(signs)
        if block.strangers is not None:  # they are counted once their levels are known
            fingerprint += len(block.strangers)
        count = len(block) + block.weightless
        return cls(count, block.dropped, block.weightless, fingerprint, block.gaps, weight, norm)

    @property
    def weighted_rows(self) -> int:
        return self.rows - self.weightless

    @property
    def effective_rows(self) -> float:
        """Return Kish's effective sample size, (Σ w)² / Σ w²."""
        return round((self.weight / self.weight_norm) ** 2, 3)

    def where_missing(self) -> str:
        """List the columns whose missing values caused rows to be dropped, the worst first."""
        ranked = sorted(self.gaps.items(), key=lambda pair: (-pair[1], pair[0]))
        more = f" and {len(ranked) - NAMED_GAPS:,} more" if len(ranked) > NAMED_GAPS else ""
        return ", ".join(f"{name!r} ({count:,})" for name, count in ranked[:NAMED_GAPS]) + more

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.weightless + other.weightless,
            (self.fingerprint + other.fingerprint) % 2**64,
            self.gaps + other.gaps,
            self.weight + other.weight,
            math.hypot(self.weight_norm, other.weight_norm),
        )


class TallyPass(Pass[Block, Tally]):
    name, takes_empty_blocks = "count", True

    def start(self) -> Tally:
        return Tally()

    def add(self, state: Tally, block: Block) -> Tally:
        return state + Tally.of(block)

    def merge(self, state: Tally, other: Tally) -> Tally:
        return state + other

    def state_bytes(self) -> int:
        return 0


@dataclass(frozen=True)
class Census:
    """A census counts the rows of each level of a factor, or of each column of a sparse part."""

    counts: Array
    weights: Array  # Σ w·|a|, which for a level is its rows' weight
    is_sparse: bool = False


def structure_of(censuses: Sequence[Census], rows: int) -> Structure:
    sizes = tuple(len(each.counts) for each in censuses if not each.is_sparse)
    sparse = [each.counts for each in censuses if each.is_sparse]
    return Structure(sizes, tuple(map(len, sparse)), sum(map(np.sum, sparse)) / max(1, rows))


def census_of(rows: Sample) -> tuple[Census, ...]:
    """Estimate the census of each factor and sparse part from a sample."""
    levels = rows.matrix.levels
    counts, weights = levels.pattern.rmatvec(1 / rows.chance), abs(levels).rmatvec(rows.mass)
    return tuple(
        Census(counts[part.span], weights[part.span], part.values is not None)
        for part in levels.entries
    )


class CensusPass(Sum):
    """This pass counts the entries of the sparse columns, and sums their w·|a|."""

    name = "entries"

    def __init__(self, widths: Sequence[int]) -> None:
        self.widths, self.shape = widths, (2, sum(widths))

    def of_block(self, block: Block) -> Array:
        rows = Matrix(block.values[:0], sparse=block.sparse)
        weights = block.weights_at(np.arange(len(block)))
        return np.array([rows.pattern.rmatvec(np.ones(len(block))), abs(rows).rmatvec(weights)])

    def censuses(self, sums: Array) -> list[Census]:
        parts = np.split(sums, np.cumsum(self.widths)[:-1], axis=1)
        return [Census(counts, weights, is_sparse=True) for counts, weights in parts if self.widths]
