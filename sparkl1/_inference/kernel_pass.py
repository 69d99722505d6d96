"""This pass sums the matrices of the kernel sandwich, from which standard errors follow."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sparkl1._inference.nid import Quotients
from sparkl1._linalg.matrix import Gram, Matrix
from sparkl1._numeric import Array, Indices
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block

KERNEL_END = 9.0  # bandwidths; φ(9) is below rounding


def kernel(deviations: Array) -> Array:
    """Return the normal density, which is held at its value at `KERNEL_END` beyond that."""
    return np.exp(-(np.minimum(np.abs(deviations), KERNEL_END) ** 2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class LevelSample:
    """Each level of the largest factor has a sampling weight, which is 0 if it is left out."""

    weights: Array
    usual: Array  # for each dense column, a value that may fill nearly all of it

    def weights_of(self, rows: Matrix) -> Array:
        return self.weights[rows.largest_factor.codes]

    def coverage(self, block: Block) -> Array:
        """Count each column's rows three ways: all, those sampled, and the sample's estimate.

        A dense column's rows are those without its usual value.
        """
        marks = block.matrix.levels.pattern.with_dense(1.0 * (block.values != self.usual[:, None]))
        weights = self.weights_of(marks)
        return marks.rmatvec(np.array([np.ones(len(block)), weights > 0, weights]))


@dataclass
class KernelSums:
    grams: list[Gram]
    coverage: Array  # empty unless levels are sampled
    empty_rows: Array  # for each plane, those with no density


@dataclass(frozen=True)
class KernelPass(Pass[Block, KernelSums]):
    """This pass sums w²·zzᵀ, and for each plane w·zzᵀ·φ(r/h)/h, over the rows z of `columns`.

    Last, for each of the `tails`, it sums w²·zzᵀ over the rows on the thin side of that plane.

    The dense columns are taken in a well-conditioned basis, and weights divided by `unit_weight`.
    """

    planes: Array
    centre: Array
    bandwidths: Array
    columns: Indices
    basis: Array
    unit_weight: float
    levels: LevelSample | None
    cells: int  # in one matrix, at most
    quotients: Quotients | None = None  # which take the place of φ(r/h)/h
    tails: Mapping[int, float] = field(default_factory=dict)  # the quantiles of some planes

    name = "standard errors"

    def start(self) -> KernelSums:
        return KernelSums([], np.zeros(self._coverage_shape), np.zeros(len(self.planes)))

    def add(self, state: KernelSums, block: Block) -> KernelSums:
        rows = (block := block.centred(self.centre)).matrix
        counts: Array = np.ones(len(block))
        weights = block.weights_at(np.arange(len(block))) / self.unit_weight
        coverage: Array = np.zeros(self._coverage_shape)
        if self.levels is not None:
            counts, coverage = self.levels.weights_of(rows), self.levels.coverage(block)
            used = np.flatnonzero(counts)
            rows, weights, counts = rows.take(used), weights[used], counts[used]
        densities = self._densities(rows)
        beyond = [
            np.flatnonzero(rows.matvec(self.planes[k]) * (tau - 0.5) > 0)
            for k, tau in self.tails.items()
        ]
        rows = rows.select(self.columns).in_basis(self.basis)
        grams = [rows.gram(counts * weights**2)]
        # A level's mean needs some weight even if all its rows are far.
        for own, least in zip(densities, kernel(np.full(1, KERNEL_END)) / self.bandwidths):
            near = np.flatnonzero((own > 0) | (not rows.is_dense))
            density = weights[near] * counts[near] * np.maximum(own[near], least)
            grams.append(rows.take(near).gram(density))
        grams += [rows.take(own).gram(counts[own] * weights[own] ** 2) for own in beyond]
        return self.merge(state, KernelSums(grams, coverage, (densities == 0) @ counts))

    def _densities(self, rows: Matrix) -> Array:
        if self.quotients:
            return self.quotients.densities(rows.matvec(self.quotients.gaps), self.bandwidths)
        deviations = rows.matvec(self.planes) / self.bandwidths[:, None]
        densities, is_near = np.zeros_like(deviations), np.abs(deviations) < KERNEL_END
        densities[is_near] = kernel(deviations[is_near])
        return densities / self.bandwidths[:, None]

    def merge(self, state: KernelSums, other: KernelSums) -> KernelSums:
        grams = [mine + theirs for mine, theirs in zip(state.grams, other.grams)]
        grams = grams or state.grams or other.grams
        return KernelSums(
            grams, state.coverage + other.coverage, state.empty_rows + other.empty_rows
        )

    def state_bytes(self) -> int:
        return 12 * self.cells * (1 + len(self.planes) + len(self.tails)) + 8 * int(
            np.prod(self._coverage_shape)
        )

    @property
    def _coverage_shape(self) -> tuple[int, int]:
        return 3, 0 if self.levels is None else self.planes.shape[1]
