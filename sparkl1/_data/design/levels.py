"""Find and count the levels of text features, and check them."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import as_numbers, folded
from sparkl1._data.design.blocks import with_dictionaries
from sparkl1._data.design.doubts import point_out_look_alikes, refuse_non_levels
from sparkl1._data.design.request import Design
from sparkl1._data.design.spellings import as_codes, as_levels, plainest
from sparkl1._data.design.terms import MAX_SKETCHED, SparseTerm
from sparkl1._data.sparse_cells import largest_values
from sparkl1._errors import InputError, warn
from sparkl1._linalg.matrix import level_sums
from sparkl1._numeric import Array, Indices, Mask
from sparkl1._passes.base import Pass

MOST_LEVELS_PER_ROW = 0.75  # beyond, most rows have a level to themselves, which fits them exactly
FEW_LEVELS = 4  # up to this many levels are never taken for IDs
MOST_ORDERED = 200  # the declared order of more levels than this is not recorded
LEVEL_BYTES = 44  # the rough size of a level, with its count, weight and one label's sum
_ADVICE = "leave it out if it is an ID, or cast it if it is a number or a date"


@dataclass(frozen=True)
class LevelCounts:
    """This holds the row count and weight of each level. A level may repeat until `merged`."""

    levels: pa.Array
    counts: Array
    weights: Array
    label_sizes: Array  # Σ |label|, with a row for each label
    declared: tuple[str, ...] = ()  # the order that the table gives to a few levels

    @classmethod
    def merged(cls, parts: Sequence["LevelCounts"]) -> "LevelCounts":
        found = pa.concat_arrays([part.levels for part in parts]).dictionary_encode()
        codes, size = found.indices.to_numpy(), len(found.dictionary)
        cells = np.hstack([np.vstack([p.counts, p.weights, p.label_sizes]) for p in parts])
        sums = np.array([level_sums(codes, size, each) for each in cells])
        declared = max((each.declared for each in parts), key=len)
        return cls(found.dictionary, sums[0], sums[1], sums[2:], declared)

    def scaled(self, multiple: float) -> "LevelCounts":
        counts, sizes = multiple * self.counts, multiple * self.label_sizes
        return replace(self, counts=counts, weights=multiple * self.weights, label_sizes=sizes)

    def unified(self, name: str) -> "LevelCounts":
        levels = plainest(name, self.levels)
        return self if levels is self.levels else self.merged([replace(self, levels=levels)])

    def sorted(self) -> "LevelCounts":
        order = pc.sort_indices(self.levels).to_numpy()
        sums = self.counts[order], self.weights[order], self.label_sizes[:, order]
        return LevelCounts(self.levels.take(order), *sums, self.declared)


Levels = dict[str, list[LevelCounts]]


def read_levels(design: Design, _: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Levels]:
    factors = design.factor_columns
    return (count_levels(design, with_dictionaries(batch, factors), {})[0] for batch in batches)


def count_levels(
    design: Design, given: pa.RecordBatch, known: Mapping[str, pa.Array]
) -> tuple[Levels, Mask]:
    """Count levels only in the rows that will be fitted, so that no level is left empty.

    Mark also those of the rows that have a level which is not among any `known` ones.
    """
    batch = design.cells(given)
    used, weights, label_sizes, factors = np.ones(len(batch), bool), None, [], {}
    for term, cells in zip(design.terms, batch.columns):
        if term.kind == "text":
            codes, texts = as_codes(cells)
            factors[term.name] = codes, texts, _declared(cells)
            if cells.null_count or texts.null_count > 1:
                used &= texts.is_valid().to_numpy(zero_copy_only=False).take(codes)
        elif term is design.weight:
            weights = as_numbers(cells, term.name)
            used &= weights > 0
        else:
            is_sparse = isinstance(term, SparseTerm)
            numbers = largest_values(cells) if is_sparse else as_numbers(cells, term.name)
            used &= ~np.isnan(numbers)
            label_sizes += [np.abs(numbers)] if term in design.labels else []
    levels, is_stranger = {}, np.zeros(len(batch), bool)
    for name, (codes, texts, order) in factors.items():
        codes = codes if used.all() else np.where(used, codes, len(texts) - 1)
        present, found = _counted(codes, texts, weights, label_sizes)
        levels[name] = [replace(found, declared=order)]
        if name in known:
            is_known = pc.is_in(found.levels, value_set=known[name]).to_numpy(zero_copy_only=False)
            if not is_known.all():
                is_stranger |= np.isin(codes, present[~is_known])
    return levels, is_stranger


def _counted(
    codes: Indices, texts: pa.Array, weights: Array | None, label_sizes: Sequence[Array]
) -> tuple[Indices, LevelCounts]:
    """Return the codes that occur and their counts. The last text is for rows that do not count."""
    sums = partial(level_sums, codes, len(texts) - 1)
    present = np.flatnonzero(counts := sums())
    totals = counts if weights is None else sums(weights)
    sizes = np.array([*map(sums, label_sizes)]).reshape(len(label_sizes), len(counts))[:, present]
    return present, LevelCounts(texts.take(present), counts[present], totals[present], sizes)


def _declared(cells: pa.Array) -> tuple[str, ...]:
    """Return a short ordered dictionary's levels. An unordered one's order may be accidental."""
    is_ordered = pa.types.is_dictionary(cells.type) and cells.type.ordered
    is_short = is_ordered and len(cells.dictionary) <= MOST_ORDERED
    return tuple(as_levels(cells.dictionary).to_pylist()) if is_short else ()


@dataclass(frozen=True)
class LevelsPass(Pass[Any, Levels]):
    declared: Sequence[str]  # the columns that the user called categorical
    most_levels: int
    penalised: bool = False  # then a level with one row is shrunk, and not fitted exactly

    name = "levels"

    def start(self) -> Levels:
        return {}

    def add(self, state: Levels, block: Any) -> Levels:
        return self.merge(state, block)

    def merge(self, state: Levels, other: Levels) -> Levels:
        """Merge parts only once they outgrow the first, so each level is hashed few times."""
        for name, more in other.items():
            parts = state.setdefault(name, [])
            parts += more
            waiting = sum(len(part.levels) for part in parts[1:])
            if waiting >= len(parts[0].levels) or len(parts) > 64:
                parts[:] = [self._checked(name, parts)]
        return state

    def state_bytes(self) -> int:
        return LEVEL_BYTES * self.most_levels

    def finish(self, state: Levels, unchecked: Collection[str]) -> dict[str, LevelCounts]:
        """Return each column's levels, checked and sorted unless the column is in `unchecked`."""
        found = {name: self._checked(name, parts) for name, parts in state.items()}
        for name in (each for each in state if each not in unchecked):
            found[name] = own = found[name].unified(name).sorted()
            self._refuse_non_levels(name, own)
            if not self.penalised:
                refuse_ids(name, own)
            point_out_look_alikes(name, own.levels)
        return found

    def _checked(self, name: str, parts: Sequence[LevelCounts]) -> LevelCounts:
        merged = LevelCounts.merged(parts)
        try:
            merged.levels.validate(full=True)
        except pa.ArrowInvalid:
            raise InputError(f"column {name!r} holds text that is not UTF-8; convert it") from None
        if len(merged.levels) > self.most_levels + 1:
            self._refuse_non_levels(name, merged)
            raise InputError(
                f"column {name!r} has more than {self.most_levels:,} levels, the limit; {_ADVICE}"
            )
        return merged

    def _refuse_non_levels(self, name: str, found: LevelCounts) -> None:
        if not self._is_declared(name):
            refuse_non_levels(name, found.levels)

    def _is_declared(self, name: str) -> bool:
        return folded(name) in map(folded, self.declared)


def refuse_ids(name: str, found: LevelCounts) -> None:
    size, rows = len(found.levels), int(found.counts.sum())
    if size <= max(FEW_LEVELS, MOST_LEVELS_PER_ROW * rows):
        return
    cause = f"column {name!r} has {size:,} levels in {rows:,} rows, nearly one for each row"
    if size > MAX_SKETCHED + 1:
        raise InputError(f"{cause}; {_ADVICE}")
    warn(f"{cause}, and such rows are fitted exactly; {_ADVICE}")
