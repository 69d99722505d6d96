"""This pass counts ties and rarely used columns, which can make standard errors unreliable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Mask, Words
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block

MARKS = 64
COUNTED_BANDWIDTHS = 4.0  # rows farther from the plane would add little to a count


@dataclass(frozen=True)
class Evidence:
    """These counts are by column, over the rows where it lacks its usual value (0 for a dummy).

    After the block columns come the references of the factors that are dummies, and last all rows.
    """

    ties: Array  # rows on each plane
    lean: Array  # for each plane, the kernel's rows above it less those below
    rows: Array  # of each column
    kernel_rows: Array  # for each plane and column, Σ φ(r/h)/φ(0) over those rows
    marks: Words  # for each way and column, a set of `MARKS` bits, to which its clusters hash

    @property
    def clusters(self) -> Array:
        """Return a lower bound on each column's clusters. It is about exact while they are few."""
        return (
            np.unpackbits(self.marks.view(np.uint8))
            .reshape(*self.marks.shape, MARKS)
            .sum(axis=2)
            .min(axis=0)
        )


@dataclass(frozen=True)
class EvidencePass(Pass[Block, Evidence]):
    planes: Sequence[Plane]
    bandwidths: Array
    centre: Array
    usual: Array  # for each dense column
    dummies: Sequence[slice]
    ways: int

    name = "standard errors"

    def start(self) -> Evidence:
        shape = len(self.planes), len(self.planes[0].normal) + len(self.dummies) + 1
        marks = np.zeros((max(1, self.ways), shape[1]), np.uint64)
        return Evidence(
            np.zeros(shape[0]), np.zeros(shape[0]), np.zeros(shape[1]), np.zeros(shape), marks
        )

    def add(self, state: Evidence, block: Block) -> Evidence:
        rows = block.centred(self.centre).matrix
        usage = _ColumnUsage(block, self.usual, self.dummies)
        ties, lean, kernel_rows = [], [], []
        for plane, width in zip(self.planes, self.bandwidths):
            residuals = rows.matvec(plane.normal)
            ties.append(len(plane.tied(rows, residuals)))
            near, kernel = np.abs(residuals) < COUNTED_BANDWIDTHS * width, np.zeros(len(block))
            kernel[near] = np.exp(-((residuals[near] / width) ** 2) / 2)
            lean.append(kernel @ np.sign(residuals))
            kernel_rows.append(usage.sums(kernel))
        keys = block.clusters if self.ways else None
        marks = state.marks if keys is None else np.array(list(map(usage.marks, keys)))
        counts = usage.sums(np.ones(len(block)))
        return self.merge(
            state, Evidence(np.array(ties), np.array(lean), counts, np.array(kernel_rows), marks)
        )

    def merge(self, state: Evidence, other: Evidence) -> Evidence:
        counts = state.rows + other.rows, state.kernel_rows + other.kernel_rows
        return Evidence(
            state.ties + other.ties, state.lean + other.lean, *counts, state.marks | other.marks
        )

    def state_bytes(self) -> int:
        return 8 * (2 + len(self.planes)) * len(self.planes[0].normal)


class _ColumnUsage:
    """This records which rows of a block use each column. A mask of None stands for all rows."""

    def __init__(self, block: Block, usual: Array, dummies: Sequence[slice]) -> None:
        used = block.values != usual[:, None]
        self.levels = block.matrix.levels.pattern
        self.dense = [None if each.all() else each for each in used]
        self.last: list[Mask | None] = [*(~used[span].any(axis=0) for span in dummies), None]

    def sums(self, values: Array) -> Array:
        total = values.sum()
        dense = [total if own is None else values @ own for own in self.dense]
        last = [total if own is None else values @ own for own in self.last]
        return np.concatenate([dense, self.levels.rmatvec(values), last])

    def marks(self, units: Array) -> Words:
        bits = np.uint64(1) << (MARKS * (units + 0.5)).astype(np.uint64)
        total = np.bitwise_or.reduce(bits)
        dense, last = (
            np.array([total if own is None else np.bitwise_or.reduce(bits * own) for own in masks])
            for masks in (self.dense, self.last)
        )
        levels = np.zeros(self.levels.columns, np.uint64)
        for part in self.levels.entries:
            np.bitwise_or.at(levels[part.span], part.codes, bits[part.rows])
        return np.concatenate([dense, levels, last])
