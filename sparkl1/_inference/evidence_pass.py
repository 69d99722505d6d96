"""This pass counts the ties, labels and rows near each plane, by which a method is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, Mask, Words, hashed_uniform
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block

MARKS = 64
NARROWING = 3  # of the bandwidth, for a second kernel
COUNTED_BANDWIDTHS = 4.0  # rows farther from the plane would add little to a count


@dataclass(frozen=True)
class Evidence:
    """These counts are by column, over the rows where it lacks its usual value (0 for a dummy).

    After the block columns come the references of the factors that are dummies, and last all rows.
    """

    ties: Array  # rows on each plane
    lean: Array  # for each plane, the kernel's rows above it less those below
    narrow_rows: Array  # for each plane, the rows in the narrow kernel
    rows: Array  # of each column
    kernel_rows: Array  # for each plane and column, Σ φ(r/h)/φ(0) over those rows
    marks: Words  # for each way and column, a set of `MARKS` bits, to which its clusters hash

    label_marks: Words  # for each plane, such a set for the labels in the narrow kernel

    @property
    def labels(self) -> Array:
        return _counted(self.label_marks)

    @property
    def clusters(self) -> Array:
        return _counted(self.marks)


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
        ties, lean, narrow_rows = np.zeros((3, shape[0]))
        counts = np.zeros(shape[1]), np.zeros(shape)
        return Evidence(ties, lean, narrow_rows, *counts, marks, np.zeros(shape[0], np.uint64))

    def add(self, state: Evidence, block: Block) -> Evidence:
        rows, found = block.centred(self.centre).matrix, self.start()
        usage = _ColumnUsage(block, self.usual, self.dummies)
        for place, (plane, width) in enumerate(zip(self.planes, self.bandwidths)):
            residuals = rows.matvec(plane.normal)
            near = np.flatnonzero(np.abs(residuals) < COUNTED_BANDWIDTHS * width)
            squares, kernel = (residuals[near] / width) ** 2, np.zeros(len(block))
            kernel[near] = np.exp(-squares / 2)
            found.ties[place] = len(plane.tied(rows, residuals))
            found.lean[place] = kernel[near] @ np.sign(residuals[near])
            found.kernel_rows[place] = usage.sums(kernel)
            found.narrow_rows[place] = np.exp(-squares * NARROWING**2 / 2).sum()
            labels = block.values[plane.label, near[squares < NARROWING**-2]].view(np.uint64)
            found.label_marks[place] = np.bitwise_or.reduce(_bits(hashed_uniform(labels) - 0.5))
        if self.ways and block.clusters is not None:
            found.marks[:] = list(map(usage.marks, block.clusters))
        found.rows[:] = usage.sums(np.ones(len(block)))
        return self.merge(state, found)

    def merge(self, state: Evidence, other: Evidence) -> Evidence:
        pairs = zip(vars(state).values(), vars(other).values())
        return Evidence(*(a | b if a.dtype == np.uint64 else a + b for a, b in pairs))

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
        bits = _bits(units)
        total = np.bitwise_or.reduce(bits)
        dense, last = (
            np.array([total if own is None else np.bitwise_or.reduce(bits * own) for own in masks])
            for masks in (self.dense, self.last)
        )
        levels = np.zeros(self.levels.columns, np.uint64)
        for part in self.levels.entries:
            np.bitwise_or.at(levels[part.span], part.codes, bits[part.rows])
        return np.concatenate([dense, levels, last])


def _bits(hashes: Array) -> Words:
    return np.uint64(1) << (MARKS * (hashes + 0.5)).astype(np.uint64)


def _counted(marks: Words) -> Array:
    """Return a lower bound on each set's members. It is about exact while they are few."""
    return np.unpackbits(marks.view(np.uint8)).reshape(*marks.shape, MARKS).sum(axis=-1)
