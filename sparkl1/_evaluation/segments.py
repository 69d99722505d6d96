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
from sparkl1._groups.keys import first_places, group_keys, key_text
from sparkl1._numeric import Array, Indices, pinball
from sparkl1._passes.base import Pass

# A residual below this share of |label| + |intercept| is only rounding, and counts as covered.
TIED = 2.0**-43
MOST_RESULTS = 2_000_000  # segments times subjects
ROWS, UNSCORED, UNLABELLED, WEIGHT, SQUARED_WEIGHT, FIRST_OWN = range(6)
# PREDICTED counts the rows that the subject scores by itself. With d for its weighted loss less
# its rival's, and w for the weight, the last two sum d² and d·w.
LOSS, COVERED, BELOW, PREDICTED, SQUARED_GAP, WEIGHTED_GAP = FIGURES = range(6)


@dataclass(frozen=True)
class Sums:
    cells: pa.Table  # for each segment, its key and then its value in each `by` column
    totals: Array  # a column for each segment; from FIRST_OWN on, see `by_subject`

    @property
    def by_subject(self) -> Array:
        """Return the sums by figure, subject and segment."""
        return self.totals[FIRST_OWN:].reshape(len(FIGURES), -1, len(self.cells))

    @classmethod
    def of(cls, subjects: Sequence[Subject], weight: str | None, rows: Scored) -> "Sums":
        """Sum a batch by segment. Its rows carry the `by` columns, and then any weight."""
        keys = list(rows.carried)
        weights: Array = np.ones(rows.labels.shape[1])
        if weight is not None:
            weights = as_weights(keys.pop(), weight)
        is_labelled = ~np.isnan(rows.labels).any(axis=0) & ~np.isnan(weights)
        is_predicted = ~np.isnan(rows.predictions)
        is_scored = is_labelled & is_predicted.all(axis=0)
        weights = np.where(is_scored, weights, 0)
        residuals = np.where(is_scored, rows.labels - rows.predictions, 0)
        losses = [weights * _loss(*pair) for pair in zip(subjects, residuals)]
        ties = TIED * (np.abs(rows.labels) + np.abs([[each.intercept] for each in subjects]))
        gaps = [
            None if own.rival is None else loss - losses[own.rival]
            for own, loss in zip(subjects, losses)
        ]
        values = [
            *(is_scored, is_labelled & ~is_scored, ~is_labelled, weights, weights**2),
            *losses,
            *weights * (residuals <= ties),
            *weights * (residuals < -ties),
            *is_predicted,
            *(None if gap is None else gap**2 for gap in gaps),
            *(None if gap is None else gap * weights for gap in gaps),
        ]
        codes, cells = _segments(keys, len(weights))
        sums = (np.zeros(len(cells)) if own is None else np.bincount(codes, own) for own in values)
        return cls(cells, np.array(list(sums))).summed()  # two spellings may share a key

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        cells = pa.concat_tables([each.cells for each in parts], promote_options="permissive")
        return cls(cells, np.hstack([each.totals for each in parts])).summed()

    def summed(self) -> "Sums":
        """Add up the entries that have the same key."""
        codes = self.cells["key"].combine_chunks().dictionary_encode().indices.to_numpy()
        firsts = self.cells.take(first_places(codes))
        cells = pa.table([own.cast(plain(own.type)) for own in firsts.columns], firsts.column_names)
        totals = np.array([np.bincount(codes, each) for each in self.totals], float)
        if totals[FIRST_OWN:].size > len(FIGURES) * MOST_RESULTS:
            raise InputError(
                f"the segments times the models are over {MOST_RESULTS:,}; choose a coarser `by`"
            )
        return Sums(cells, totals)


def as_weights(cells: pa.Array, name: str) -> Array:
    weights = as_numbers(cells, name)
    if len(bad := weights[(weights < 0) | np.isinf(weights)]):
        raise InputError(f"weight column {name!r} holds {bad[0]}, which is no weight")
    return weights


def _segments(keys: Sequence[pa.Array], rows: int) -> tuple[Indices, pa.Table]:
    """Number the rows' distinct cells, so that only those are spelt as keys."""
    codes = np.zeros(rows, int)
    for cells in keys:
        own = cells.cast(plain(cells.type)).dictionary_encode("encode")
        codes = codes * len(own.dictionary) + own.indices.to_numpy()
        codes = pa.array(codes).dictionary_encode().indices.to_numpy().astype(int)
    firsts = [cells.take(first_places(codes)) for cells in keys]
    texts = group_keys([merging_keys(key_text(cells)) for cells in firsts]) if keys else [""]
    return codes, pa.table([texts, *firsts], ["key", *map(str, range(len(keys)))])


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
        return 128 * MOST_RESULTS if self.has_segments else 1 << 20
