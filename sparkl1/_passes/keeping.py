"""A pass that keeps rows counts and fingerprints them, beside all the rows."""

from dataclasses import dataclass
from typing import Generic

from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.tally import Tally


@dataclass
class Keeping(Generic[State]):
    state: State
    all: Tally
    kept: Tally


class KeepingPass(Pass[Block, Keeping[State]]):
    def __init__(self, inner: Pass[Block, State]) -> None:
        self.inner, self.name = inner, inner.name

    def start(self) -> Keeping[State]:
        return Keeping(self.inner.start(), Tally(), Tally())

    def sift(self, state: Keeping[State], block: Block) -> tuple[Keeping[State], Block]:
        state.all += (tally := Tally.of(block))
        kept = block
        if len(block) or self.inner.takes_empty_blocks:
            state.state, kept = self.inner.sift(state.state, block)
        state.kept += tally if kept is block else Tally.of(kept)
        return state, kept

    def merge(self, state: Keeping[State], other: Keeping[State]) -> Keeping[State]:
        inner = self.inner.merge(state.state, other.state)
        return Keeping(inner, state.all + other.all, state.kept + other.kept)

    def state_bytes(self) -> int:
        return self.inner.state_bytes()
