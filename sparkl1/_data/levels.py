"""A pass before all others, when there are text features: find their levels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_levels, as_numbers, folded, not_a_number, stray_words
from sparkl1._data.design import MAX_FEATURES, Design
from sparkl1._errors import InputError
from sparkl1._passes.base import Pass

Levels = dict[str, set[str]]


def read_levels(design: Design, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Levels]:
    """Only rows that will be fitted count, or a level could be left with no rows."""
    for batch in batches:
        used, texts = np.ones(batch.num_rows, bool), {}
        for term, cells in zip(design.terms, batch.columns):
            if term.kind == "text":
                texts[term.name] = as_levels(cells)
                used &= texts[term.name].is_valid().to_numpy(zero_copy_only=False)
            else:
                numbers = as_numbers(cells, term.name)
                used &= numbers > 0 if term is design.weight else ~np.isnan(numbers)
        mask = pa.array(used)
        yield {
            name: set(text.filter(mask).unique()[: 2 * MAX_FEATURES].to_pylist())
            for name, text in texts.items()
        }


@dataclass(frozen=True)
class LevelsPass(Pass[Levels, Levels]):
    declared: Sequence[str]  # the columns that the user called categorical

    name = "levels"

    def start(self) -> Levels:
        return {}

    def add(self, state: Levels, block: Levels) -> Levels:
        for name, found in block.items():
            state.setdefault(name, set()).update(found)
            if len(state[name]) > MAX_FEATURES + 1:
                self._refuse_stray_words(name, state[name])
                raise InputError(
                    f"column {name!r} has more than {MAX_FEATURES:,} levels, the limit for all "
                    "features together; leave it out if it is an ID, or cast it if it is a number"
                )
        return state

    def merge(self, state: Levels, other: Levels) -> Levels:
        return self.add(state, other)

    def complete(self, design: Design, levels: Levels) -> Design:
        for name, found in levels.items():
            self._refuse_stray_words(name, found)
        features = [
            replace(term, levels=tuple(sorted(levels.get(term.name, ()))))
            if term.kind == "text"
            else term
            for term in design.features
        ]
        return replace(design, features=tuple(features))

    def _refuse_stray_words(self, name: str, levels: set[str]) -> None:
        words = stray_words(sorted(levels))
        if words and folded(name) not in map(folded, self.declared):
            raise not_a_number(name, words[0])
