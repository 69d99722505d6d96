"""Sum each subject's loss and covered weight over each segment's rows, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import as_numbers
from sparkl1._data.design.spellings import merging_keys
from sparkl1._data.files.widening import plain
from sparkl1._errors import InputError
from sparkl1._evaluation.held_out import Scored, Subject
from sparkl1._groups.keys import group_keys, key_text
from sparkl1._numeric import Array, pinball
from sparkl1._passes.base import Pass

# A residual below this share of |label| + |intercept| is only rounding, and counts as covered.
TIED = 2.0**-43
MOST_RESULTS = 2_000_000  # segments times subjects
ROWS, UNSCORED, WEIGHT, FIRST_OWN = range(4)


@dataclass(frozen=True)
class Sums:
    cells: pa.Table  # for each segment, its key and then its value in each `by` column
    # A column for each segment. From FIRST_OWN, each subject has three rows: see `by_subject`.
    totals: Array

    @property
    def by_subject(self) -> Array:
        """Return the losses, the covered weights and the counts of rows that each could score."""
        return self.totals[FIRST_OWN:].reshape(3, -1, len(self.cells))

    @classmethod
    def of(cls, subjects: Sequence[Subject], weight: str | None, rows: Scored) -> "Sums":
        """Sum a batch by segment. Its rows carry the `by` columns, and then any weight."""
        keys = list(rows.carried)
        weights: Array = np.ones(rows.labels.shape[1])
        if weight is not None:
            weights = as_numbers(keys.pop(), weight)
            if len(bad := weights[(weights < 0) | np.isinf(weights)]):
                raise InputError(f"weight column {weight!r} holds {bad[0]}, which is no weight")
        residuals = rows.labels - rows.predictions
        is_scored = (is_known := ~np.isnan(residuals)).all(axis=0) & ~np.isnan(weights)
        weights, residuals = np.where(is_scored, weights, 0), np.where(is_scored, residuals, 0)
        losses = [weights * _loss(*pair) for pair in zip(subjects, residuals)]
        intercepts = np.abs([[each.intercept] for each in subjects])
        is_covered = residuals <= TIED * (np.abs(rows.labels) + intercepts)
        values = np.vstack([is_scored, ~is_scored, weights, losses, weights * is_covered, is_known])
        if not keys:
            return cls(pa.table({"key": [""]}), values.sum(axis=1, keepdims=True))
        texts = group_keys([merging_keys(key_text(each)) for each in keys])
        return cls(pa.table([texts, *keys], ["key", *map(str, range(len(keys)))]), values).summed()

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        cells = pa.concat_tables([each.cells for each in parts], promote_options="permissive")
        return cls(cells, np.hstack([each.totals for each in parts])).summed()

    def summed(self) -> "Sums":
        """Add up the entries that have the same key."""
        codes = self.cells["key"].combine_chunks().dictionary_encode().indices.to_numpy()
        firsts = self.cells.take(np.unique(codes, return_index=True)[1])
        cells = pa.table([own.cast(plain(own.type)) for own in firsts.columns], firsts.column_names)
        totals = np.array([np.bincount(codes, each) for each in self.totals], float)
        if totals[FIRST_OWN:].size > 3 * MOST_RESULTS:
            raise InputError(
                f"the segments times the models are over {MOST_RESULTS:,}; choose a coarser `by`"
            )
        return Sums(cells, totals)


def _loss(subject: Subject, residuals: Array) -> Array:
    if subject.quantile is None:
        return np.abs(residuals) ** (subject.p or 1)
    return pinball(residuals, subject.quantile)


@dataclass(frozen=True)
class SegmentPass(Pass[Sums, list[Sums]]):
    has_segments: bool

    name = "loss and coverage"

    def start(self) -> list[Sums]:
        return []

    def add(self, state: list[Sums], block: Sums) -> list[Sums]:
        return self.merge(state, [block])

    def merge(self, state: list[Sums], other: list[Sums]) -> list[Sums]:
        """Join the parts once the later ones outweigh the first, so that the work stays linear."""
        parts = state + other
        sizes = [len(each.cells) for each in parts]
        return [Sums.joined(parts)] if sizes and sum(sizes) >= 2 * sizes[0] else parts

    def state_bytes(self) -> int:
        return 64 * MOST_RESULTS if self.has_segments else 1 << 20
