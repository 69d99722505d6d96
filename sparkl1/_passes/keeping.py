"""A pass that keeps rows counts them, and gives up on them if they are too many."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.tally import Tally

SPARE_ROWS = 500  # a task may keep so many rows beyond its share, which matters if it is short


@dataclass
class Keeping(Generic[State]):
    state: State
    all: Tally
    kept: Tally
    overflows: bool = False


class KeepingPass(Pass[Block, Keeping[State]]):
    """A task stops keeping once it has kept more than the share `most` of its rows so far."""

    def __init__(self, inner: Pass[Block, State], most: float) -> None:
        self.inner, self.most, self.name = inner, most, inner.name

    def start(self) -> Keeping[State]:
        return Keeping(self.inner.start(), Tally(), Tally())

    def sift(self, state: Keeping[State], block: Block) -> tuple[Keeping[State], Block]:
        state.all += Tally.of(block)
        if len(block) or self.inner.takes_empty_blocks:
            state.state, block = self.inner.sift(state.state, block)
        state.overflows |= state.kept.rows + len(block) > self.most * state.all.rows + SPARE_ROWS
        if state.overflows or not len(block):
            block = block.take(np.arange(0))
        state.kept += Tally.of(block)
        return state, block

    def merge(self, state: Keeping[State], other: Keeping[State]) -> Keeping[State]:
        inner, overflows = self.inner.merge(state.state, other.state), state.overflows
        return Keeping(
            inner, state.all + other.all, state.kept + other.kept, overflows or other.overflows
        )

    def state_bytes(self) -> int:
        return self.inner.state_bytes()
