"""FastL1Basis and FastLpBasis (Clarkson et al., Figures 1 and 4) find well-conditioned bases."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from sparkl1._coreset.algorithm import sketch_data
from sparkl1._coreset.sketches.grouped import group_rows
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._linalg.rank import column_space, regular_inverse
from sparkl1._numeric import Array
from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.data import Data
from sparkl1._passes.tally import Tally
from sparkl1._problem.context import Settings
from sparkl1._variants.pnorm.ellipsoid import lp_basis
from sparkl1._variants.pnorm.fit import begin_lp


def find_basis(data: Data, settings: Settings, p: float) -> Array:
    """Return a matrix T, with as many columns as X has rank, such that X·T is well conditioned.

    For rank-deficient X the paper takes R⁺. Dropping dependent columns spans the same space.
    """
    context = sketch_data(data, settings) if p == 1 else begin_lp(data, settings, p)
    kept = column_space(context.pilot.values, hints=None if context.whole else context.sketch).kept
    basis = np.zeros((data.columns, len(kept)))
    if p > 1:
        basis[kept] = lp_basis(context.sketch[kept], group_rows(data.columns), p)
    elif SKETCHES[settings.sketch].baseline:
        basis[kept] = np.eye(len(kept))
    else:
        basis[kept] = regular_inverse(context.sketch[kept])
    return basis


@dataclass
class InBasis(Data):
    """This presents the data X as X·T, computed block by block, where T is `basis`."""

    inner: Data
    basis: Array

    @property
    def columns(self) -> int:
        return self.basis.shape[1]

    @property
    def partitions(self) -> int:
        return self.inner.partitions

    @property
    def passes(self) -> int:
        return self.inner.passes

    @property
    def tally(self) -> Tally:
        return self.inner.tally

    def run(self, work: Pass[Block, State]) -> State:
        return self.inner.run(_Transformed(work, self.basis))


class _Transformed(Pass[Block, State], Generic[State]):
    def __init__(self, inner: Pass[Block, State], basis: Array) -> None:
        self.inner, self.basis, self.name = inner, basis, inner.name

    def start(self) -> State:
        return self.inner.start()

    def add(self, state: State, block: Block) -> State:
        return self.inner.add(state, replace(block, values=self.basis.T @ block.values))

    def merge(self, state: State, other: State) -> State:
        return self.inner.merge(state, other)

    def state_bytes(self) -> int:
        return self.inner.state_bytes()
