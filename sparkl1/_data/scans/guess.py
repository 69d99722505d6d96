"""A design whose levels come from a preview is checked by the first pass, which counts them all.

That pass sets aside the *strangers*, which are the rows of any other level. The true design then
only has more columns, and the fit goes on. If it differs in another way, the fit starts again. So
the design never depends on the preview.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from sparkl1._data.design.blocks import Encoder, stretches
from sparkl1._data.design.levels import Levels, LevelsPass, count_levels
from sparkl1._data.design.request import Design
from sparkl1._data.design.terms import coefficient_names
from sparkl1._numeric import Indices
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.revision import Renumbering


class WrongGuess(Exception):
    def __init__(self, design: Design) -> None:
        self.design = design  # the right one


def read_with_guess(
    design: Design,
    counting: Design,
    known: Mapping[str, pa.Array],
    first_row: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Block]:
    """Yield blocks with their level counts as notes, and the strangers in blocks of their own."""
    encoder = Encoder(design)
    for identity, batch in stretches(design, first_row, batches):
        levels, is_stranger = count_levels(counting, batch, known)
        if is_stranger.any():
            strangers, batch = batch.filter(is_stranger), batch.filter(~is_stranger)
            yield replace(encoder.block(identity + len(batch), batch[:0]), strangers=strangers)
        yield replace(encoder.block(identity, batch), notes=(levels,))


@dataclass
class Noted:
    levels: Levels = field(default_factory=dict)
    strangers: list[Block] = field(default_factory=list)  # none, if they were too many
    rows: int = 0  # of the strangers


@dataclass(frozen=True)
class NotesPass(Pass[Block, Noted]):
    levels: LevelsPass
    most: int  # strangers

    name, takes_empty_blocks = "levels", True

    def start(self) -> Noted:
        return Noted()

    def add(self, state: Noted, block: Block) -> Noted:
        if block.strangers is not None:
            return self.merge(state, Noted({}, [block], len(block.strangers)))
        return self.merge(state, Noted(*block.notes))

    def merge(self, state: Noted, other: Noted) -> Noted:
        rows = state.rows + other.rows
        strangers = state.strangers + other.strangers if rows <= self.most else []
        return Noted(self.levels.merge(state.levels, other.levels), strangers, rows)

    def state_bytes(self) -> int:
        return self.levels.state_bytes()


@dataclass(frozen=True)
class Reviser:
    """This turns a block of the guessed design into one of the true design."""

    renumbering: Renumbering
    encoder: Encoder

    @classmethod
    def between(cls, guess: Design, true: Design, no_rows: pa.RecordBatch) -> "Reviser":
        if (places := _places(guess, true)) is None:
            raise WrongGuess(true)
        encoder = Encoder(true)
        return cls(Renumbering(places, encoder.block(0, no_rows).matrix), encoder)

    def __call__(self, block: Block) -> Block:
        if block.strangers is not None:
            return self.encoder.block(block.identity, block.strangers)
        return block.with_matrix(self.renumbering.matrix(block.matrix))


def _places(guess: Design, true: Design) -> Indices | None:
    """Return each guessed column's place among the true ones, or None if any has changed."""
    if _layout(guess) != _layout(true):
        return None
    places, start = [0] * guess.intercept, int(guess.intercept)
    for old, new in zip(_parts(guess), _parts(true)):
        numbers = {name: place for place, name in enumerate(new, start)}
        places += [numbers.get(name, -1) for name in old]
        start += len(new)
    return None if -1 in places else np.array(places)


def _parts(design: Design) -> list[list[str]]:
    others = (coefficient_names([term]) for term in (*design.shape.factors, *design.sparse))
    return [design.names[design.intercept :], *others]


def _layout(design: Design) -> list[object]:
    """List what must not change: the kinds of parts, and each reference that has no column."""
    coded = [design.features[place].name for place in design.coded]
    inputs = design.formula.inputs.values() if design.formula else ()
    factors = [*(term for term in design.features if term.name not in coded), *inputs]
    references = [(term.name, term.levels[:1]) for term in factors if term.levels is not None]
    return [coded, [term.name for term in design.sparse], references]
