"""A scan runs the passes of one design. Its first pass also counts what the design has guessed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.request import Design
from sparkl1._data.scans.draft import ASSUMED_MULTIPLE, Draft
from sparkl1._data.scans.guess import (
    Noted,
    NotesPass,
    Reviser,
    WrongGuess,
    read_with_guess,
)
from sparkl1._data.scans.preview import RawTable
from sparkl1._engines.runner import PassRunner
from sparkl1._errors import DataChangedError
from sparkl1._linalg.matrix import Structure
from sparkl1._numeric import Array
from sparkl1._passes.base import Pass
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.revision import Revision
from sparkl1._passes.tally import CensusPass, Tally

# So many strangers may come to the driver, which is about as many as a sample would have.
SPARE_STRANGERS, STRANGERS_PER_LEVEL = 100_000, 20


class Scan(PassRunner):
    """If the design is a guess, `known` has the spellings of the levels that the preview showed."""

    def __init__(
        self, table: RawTable, draft: Draft, design: Design, known: Mapping[str, pa.Array]
    ) -> None:
        reader = partial(read_blocks, design)
        if known:
            reader = partial(read_with_guess, design, draft.counting, known)
        super().__init__(table.engine(design.columns, reader, True), 0, table.log)
        self.table, self.draft, self.guess = table, draft, design if known else None
        self.preview, self.is_in_hand = table.preview, table.log.is_in_hand
        self.strangers = Tally()
        self._adopt(design)

    @property
    def columns(self) -> int:
        return len(self.design.names)

    @property
    def tally(self) -> Tally:
        return super().tally + self.strangers

    def expected_rows(self) -> int | None:
        if self.first:
            return self.tally.weighted_rows
        return self.preview.total if self.preview else super().expected_rows()

    def previewed(self) -> Sample:
        preview, rows = self.table.preview, self.expected_rows()
        assert preview
        blocks = preview.engine(self.table.names, partial(read_blocks, self.design)).items()
        chance = min(0.9, preview.rows / rows) if rows else 1 / ASSUMED_MULTIPLE
        return Sample.of(blocks, chance)

    def riders(self) -> list[Pass[Block, Any]]:
        if self.first or not (self.guess or self.design.sparse):
            return []
        if not self.guess:
            return [CensusPass(self.design.widths)]
        most = SPARE_STRANGERS + STRANGERS_PER_LEVEL * self.guess.levels
        return [CensusPass(self.guess.widths), NotesPass(self.draft.work, most)]

    def take_in(self, entries: Array | None = None, noted: Noted | None = None, *_: Any) -> None:
        if noted:
            assert entries is not None
            entries = self._with_true_levels(noted, entries)
        if entries is not None:
            self.factors += tuple(CensusPass(self.design.widths).censuses(entries))
            cells = entries[0].sum() / max(1, self.tally.rows)
            self.structure = self.structure._replace(entries=cells)
        # A formula's column can be missing in a row whose level was counted.
        for counted in (int(census.counts.sum()) for census in self.design.coded.values()):
            if not 0 <= counted - (rows := self.tally.weighted_rows) <= self.tally.dropped:
                raise DataChangedError(
                    f"the data changed after its levels were counted: {counted:,} rows became "
                    f"{rows:,}; fit a snapshot, such as a table version or a saved copy"
                )

    def start_again_from_a_copy(self) -> bool:
        self.revise, self.strangers = None, Tally()
        self._adopt(self.guess or self.design)
        return super().start_again_from_a_copy()

    def _with_true_levels(self, noted: Noted, entries: Array) -> Array:
        """Adopt the true design, and return the census of the sparse parts in its columns."""
        guess, true = self.design, self.draft.completed(noted.levels)
        if noted.rows and not noted.strangers:
            raise WrongGuess(true)
        assert self.table.preview
        no_rows = self.table.preview.batches[0][:0]
        reviser = Reviser.between(guess, true, no_rows)
        self._adopt(true)
        places, width = reviser.renumbering.places, sum(true.widths)
        if not noted.rows and np.array_equal(places, np.arange(len(true.names) + true.levels)):
            return entries
        blocks = [reviser.encoder.block(0, no_rows), *map(reviser, noted.strangers)]
        self.revise, self.strangers = reviser, sum(map(Tally.of, blocks), Tally())
        self.revision = Revision(places, reviser.renumbering.true, Sample.of(blocks))
        census, first = CensusPass(true.widths), len(true.names) + true.levels - width
        revised = sum(map(census.of_block, blocks), census.start())
        revised[:, places[len(places) - entries.shape[1] :] - first] += entries
        return revised

    def _adopt(self, design: Design) -> None:
        self.design = replace(design, fields=self.table.source.traits.fields)
        self.factors = tuple(design.coded.values())
        self.structure = Structure(design.sizes, design.widths)
