"""Turn the rows of many groups into numbers, with columns for just the levels that each has."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.factors import WIDEST_RATIO
from sparkl1._data.design.levels import FEW_LEVELS, MOST_LEVELS_PER_ROW
from sparkl1._data.design.request import Design
from sparkl1._data.design.spellings import Spellings, as_levels, look_alikes
from sparkl1._data.design.terms import Term
from sparkl1._errors import NewLevelError
from sparkl1._groups.layout import GroupLayout
from sparkl1._numeric import Array, Indices, Mask


@dataclass(frozen=True)
class Encoded:
    """This holds the rows to be fitted, and the slots that they use, one group after another."""

    # The intercept and each term have one cell in a row, and a column of its group to put it in.
    cells: Array
    columns: Indices  # -1 for a reference
    labels: Array
    weights: Array
    # For each slot:
    slots: Indices
    owners: Indices
    places: Indices  # among its group's columns, or -1
    is_text: Mask
    # For each group:
    counts: Indices
    is_unusual: Mask  # `fit` would warn of its levels, or solve for them in another way

    @cached_property
    def widths(self) -> Indices:
        return np.bincount(self.owners[self.places >= 0], minlength=len(self.counts))

    def by_column(self, of_slots: Any, width: int) -> Any:
        """Arrange a value for each slot by group and column, as far as the first `width`."""
        table = np.zeros((len(self.counts), width), of_slots.dtype)
        own = (self.places >= 0) & (self.places < width)
        table[self.owners[own], self.places[own]] = of_slots[own]
        return table

    def padded(self, groups: Indices) -> tuple[Array, Array, Array]:
        """Return the groups' features, labels and weights, padded with zero rows and columns."""
        ends, counts = np.cumsum(self.counts)[groups, None], self.counts[groups, None]
        along = np.arange(counts.max())
        rows, present = np.minimum(ends - counts + along, ends - 1), along < counts
        features = np.zeros((len(groups), self.widths[groups].max() + 1, len(along)))
        own = np.arange(len(groups))[:, None]
        features[own, self.columns[:, rows], along] = self.cells[:, rows] * present
        features = np.ascontiguousarray(features[:, :-1])  # without the references
        return features, self.labels[rows] * present, self.weights[rows] * present


@dataclass(frozen=True)
class Encoder:
    design: Design
    layout: GroupLayout

    def encode(self, rows: pa.RecordBatch, sizes: Indices) -> Encoded:
        """Encode groups of these sizes. A factor's first slot in a group is its reference there."""
        batch, count = self.design.cells(rows), len(self.layout.slots)
        given = np.repeat(np.arange(len(sizes)), sizes)
        cells, slots, labels, weights, groups = self._read(batch, given)
        is_unusual = np.bincount(given, self._is_respelt(batch), len(sizes)) > 0
        # A key is a slot in a group. Only the levels of text depend on the group's rows.
        keys, is_text = groups * count + slots, self._is_text[self._terms]
        fixed = np.arange(len(sizes))[:, None] * count + np.flatnonzero(~is_text)
        used = np.union1d(fixed, keys[self._is_text])
        owners, slots = np.divmod(used, count)
        entries, terms = np.searchsorted(used, keys), self._terms[slots]
        is_first = np.diff(owners * len(cells) + terms, prepend=-1) > 0
        listed = ~(is_first & self._has_reference[terms])
        before = np.cumsum(listed) - listed
        places = np.where(listed, before - before[np.searchsorted(owners, owners)], -1)
        counts = np.bincount(groups, minlength=len(sizes))
        for term in np.flatnonzero(self._is_text):
            own = np.flatnonzero(terms == term)
            levels = np.searchsorted(own, entries[term])
            is_unusual[owners[own][_is_uneven(owners[own], levels, labels, weights)]] = True
            is_unusual |= np.bincount(owners[own], self._is_alike[slots[own]], len(sizes)) > 1
            most = np.maximum(FEW_LEVELS, MOST_LEVELS_PER_ROW * counts)
            is_unusual |= np.bincount(owners[own], minlength=len(sizes)) > most
        by_row = cells, places[entries], labels, weights
        return Encoded(*by_row, slots, owners, places, is_text[slots], counts, is_unusual)

    def _read(
        self, batch: pa.RecordBatch, groups: Indices
    ) -> tuple[Array, Indices, Array, Array, Indices]:
        """Return the cells, slots, label, weight and group of each row that is to be fitted."""
        design, columns = self._numeric, batch.columns
        for place, known in self._levels.items():
            columns[place] = pa.array(known.places(as_levels(columns[place]), is_number=False))
        columns.insert(len(design.features) + 1, pa.array(groups))
        batch = pa.record_batch(columns, [str(place) for place in range(len(columns))])
        blocks = list(read_blocks(design, 0, [batch]))
        table = np.hstack([each.values for each in blocks])
        weights = np.concatenate([each.weights_at(np.arange(len(each))) for each in blocks])
        cells, factors = table[:-2], [design.intercept + place for place in self._levels]
        if (cells[factors] < 0).any():
            raise NewLevelError("the data changed: a column has a new level")
        slots = np.repeat(np.array(self._starts)[:, None], len(weights), axis=1)
        slots[factors] += cells[factors].astype(int)
        cells[factors] = 1
        return cells, slots, table[-2], weights, table[-1].astype(int)

    def _is_respelt(self, batch: pa.RecordBatch) -> Mask:
        """Mark the rows with a variant spelling of a level, which may sort elsewhere."""
        marked = np.zeros(len(batch), bool)
        for place, known in self._levels.items():
            text = as_levels(batch[place])
            if not (is_level := pc.is_in(text, value_set=known.levels).to_numpy(False)).all():
                marked |= ~is_level & (known.places(text, is_number=False) >= 0)
        return marked

    @cached_property
    def _numeric(self) -> Design:
        """Return a design that reads levels as numbers, and the group's index as a second label."""
        features = tuple(Term(each.name, "number") for each in self.design.features)
        labels = *self.design.labels, Term("group", "number")
        return replace(self.design, features=features, labels=labels, coded={}, derive=None)

    @cached_property
    def _levels(self) -> dict[int, Spellings]:
        terms = enumerate(self.design.features)
        return {place: Spellings(term.levels) for place, term in terms if term.levels is not None}

    @property
    def _starts(self) -> list[int]:
        """Return each term's first slot. Here and below, the intercept counts as a term."""
        return [0] * self.design.intercept + self.layout.starts

    @cached_property
    def _terms(self) -> Indices:
        """Return the term of each slot."""
        return np.searchsorted(self._starts, np.arange(len(self.layout.slots)), "right") - 1

    @cached_property
    def _is_text(self) -> Mask:
        own = [term.kind == "text" for term in self.design.features]
        return np.array([False] * self.design.intercept + own)

    @cached_property
    def _has_reference(self) -> Mask:
        own = [bool(term.levels) and term.has_reference for term in self.design.features]
        return np.array([False] * self.design.intercept + own)

    @cached_property
    def _is_alike(self) -> Mask:
        """Mark the slots of the levels that look like another."""
        marked = np.zeros(len(self.layout.slots), bool)
        for place, known in self._levels.items():
            alike = pa.array(look_alikes(known.levels), pa.string())
            marked[self.layout.starts[place] + known.places(alike, False).astype(int)] = True
        return marked


def _is_uneven(owners: Indices, levels: Indices, labels: Array, weights: Array) -> Mask:
    """Mark the levels whose weight or labels another level of their group dwarfs."""
    means = np.bincount(levels, np.abs(labels)) / np.bincount(levels)
    marked = np.zeros(len(owners), bool)
    for sizes in (means, np.bincount(levels, weights)):
        largest = np.zeros(owners.max(initial=0) + 1)
        np.maximum.at(largest, owners, sizes)
        marked |= (sizes > 0) & (sizes * WIDEST_RATIO < largest[owners])
    return marked
