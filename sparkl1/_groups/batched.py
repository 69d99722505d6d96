"""Fit small groups, hundreds at a time. Skip any that is unusual, or is not certified."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._api.fitting import FitOptions
from sparkl1._api.naming import AMBIGUOUS, aliasing_notice, ambiguity
from sparkl1._data.columns import complete_rows
from sparkl1._data.design.request import Design
from sparkl1._data.design.terms import Term
from sparkl1._errors import Sparkl1Error
from sparkl1._exact.in_hand.small import BATCH_CELLS, MOST_COLUMNS, Batch, is_small, plainly_aliased
from sparkl1._groups.encoding import Encoded, Encoder
from sparkl1._groups.layout import PROOF, WEIGHT, GroupLayout
from sparkl1._linalg.unidentified import mixed_relations
from sparkl1._numeric import Array, Indices, Mask, or_one

NEARLY_CONSTANT = 0.99  # of a column's mean square, for the square of its mean
PADDING = 1.3  # the largest ratio between the row counts of groups that are solved together


@dataclass(frozen=True)
class BatchFitter:
    design: Design
    layout: GroupLayout
    options: FitOptions

    def fit(
        self, rows: pa.RecordBatch, bounds: Indices, first: int = 0
    ) -> Iterator[tuple[Indices, pa.Table]]:
        """Yield group numbers and their `COEFFICIENTS` rows. Bisect to isolate a bad cell."""
        least_width = sum(term.width for term in self.design.features if term.kind != "text")
        is_bounded = self.options.bounds or self.design.roles.bounds
        if is_bounded or self.layout.errors or least_width > MOST_COLUMNS:
            return
        own, sizes = rows[bounds[0] : bounds[-1]], np.diff(bounds)
        try:
            encoded = self._encoder.encode(own, sizes)
        except Sparkl1Error:
            if middle := len(sizes) // 2:
                yield from self.fit(rows, bounds[: middle + 1], first)
                yield from self.fit(rows, bounds[middle:], first + middle)
            return
        solved, estimates, proofs, aliased, weights, ambiguous = self._solve(encoded)
        whole = encoded.counts if (encoded.counts == sizes).all() else _whole_rows(own, sizes)
        chosen = solved[encoded.owners]
        groups, places = encoded.owners[chosen], encoded.places[chosen]
        slots, listed = encoded.slots[chosen], places >= 0
        facts = {"rows": whole[groups], "dropped": (sizes - whole)[groups], "certified": True}
        notices = self._warnings(encoded, aliased, aliasing_notice)
        facts[WEIGHT] = np.where(listed, weights[groups, places], 0) if weights.size else 0.0
        for quantile, x, proof, far in zip(self.options.quantiles, estimates, proofs, ambiguous):
            finding = AMBIGUOUS.format(fit=f"quantile {quantile:g} of {self.layout.label!r}")
            said = self._warnings(encoded, far, lambda names: f"{finding}: {ambiguity(names)}")  # noqa: B023
            facts["warning"] = np.where(aliased.any(axis=1), notices, said)[groups]
            facts |= dict(zip(PROOF, proof[:, groups]))
            values = x[groups[listed], places[listed]]
            table = self.layout.rows(slots, listed, values, quantile=quantile, **facts)
            yield first + groups, table

    def _solve(self, encoded: Encoded) -> tuple[Mask, Array, Array, Mask, Array, Mask]:
        """Mark the groups that get a model.

        Return also the estimates by quantile, group and column; each quantile's `PROOF` by group;
        which columns are aliased; their weights in each group's mix of relations; and which columns
        are far from unique at each quantile.
        """
        options, counts, widths = self.options, encoded.counts, encoded.widths
        suitable = is_small(counts, widths, bool(options.alpha)) & ~encoded.is_unusual
        solved = np.zeros(len(counts), bool)
        estimates = np.zeros((len(options.quantiles), len(counts), widths[suitable].max(initial=0)))
        proofs = np.zeros((len(options.quantiles), len(PROOF), len(counts)))
        is_number = encoded.by_column(~encoded.is_text, estimates.shape[2])
        is_level = encoded.by_column(self._is_level[encoded.slots], estimates.shape[2])
        is_penalised = encoded.by_column(self._is_penalised[encoded.slots], estimates.shape[2])
        aliased, mixes = np.zeros_like(is_number), np.zeros(is_number.shape)
        ambiguous = np.zeros(estimates.shape, bool)
        for groups in _batches(np.flatnonzero(suitable), counts, widths):
            rows, labels, weights = encoded.padded(groups)
            columns = np.arange(rows.shape[1])
            lasso = options.alphas[0] * weights.sum(axis=1, keepdims=True)
            lasso = lasso * is_penalised[groups, : len(columns)]
            is_own = columns < widths[groups, None]
            # An aliased level of text is left to `fit`, which explains it and knows the baselines.
            if not (options.alpha or self.design.roles.baselines):
                is_zeroed = plainly_aliased(rows) & is_number[groups, : len(columns)]
                aliased[groups, : len(columns)], is_own = is_zeroed, is_own & ~is_zeroed
            if (chosen := (is_level[groups].any(axis=1) & aliased[groups].any(axis=1))).any():
                part = groups[chosen], slice(len(columns))
                mixes[part] = _mixes(rows[chosen], aliased[part], is_level[part])
            penalties = np.where(is_own, lasso, np.inf)
            fits, far = zip(*map(Batch(rows, labels, weights, penalties).fit, options.quantiles))
            ambiguous[:, groups, : len(columns)] = far
            # `fit` centres a column that is far from zero, and may then prefer another optimum.
            is_plain = not self.design.intercept or ~_has_far_column(rows)
            proven = [each.certified & (each.is_unique | is_plain) for each in fits]
            solved[groups] = np.all(proven, axis=0)
            estimates[:, groups, : len(columns)] = [each.x for each in fits]
            proofs[:, :, groups] = [(each.objective, each.lower_bound) for each in fits]
        return solved, estimates, proofs, aliased, mixes, ambiguous

    def _warnings(self, encoded: Encoded, marked: Mask, notice: Callable[[list[str]], str]) -> Any:
        """Return the notice of each group's marked columns, or None."""
        found, names = np.full(len(marked), None), self.layout.slots
        slots = encoded.by_column(encoded.slots, marked.shape[1]) if marked.any() else marked
        for group in np.flatnonzero(marked.any(axis=1)):
            found[group] = notice([names[slot] for slot in slots[group, marked[group]]])
        return found

    @cached_property
    def _is_level(self) -> Mask:
        """Mark the slots of levels, and of numbers times levels."""
        return self._slots_where(lambda term: term.levels or term.name in self.design.roles.sloped)

    @cached_property
    def _is_penalised(self) -> Mask:
        return self._slots_where(lambda term: term.name not in self.design.roles.controls)

    def _slots_where(self, test: Callable[[Term], object]) -> Mask:
        marks = [False, *(bool(test(term)) for term in self.layout.slotted)]
        return np.repeat(marks, [self.design.intercept, *(t.width for t in self.layout.slotted)])

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self.design, self.layout)


def _mixes(rows: Array, aliased: Mask, is_level: Mask) -> Array:
    """Find how each padded group's aliased columns follow from the others. Mix those relations."""
    sizes = or_one(np.abs(rows).max(axis=2, keepdims=True))
    explained = rows @ np.linalg.pinv(rows / sizes * ~aliased[..., None]) / sizes.swapaxes(1, 2)
    groups, width = np.nonzero(aliased)[0], aliased.shape[1]
    values = (np.eye(width) - explained)[aliased].ravel()
    owners, columns = (
        np.arange(len(groups)).repeat(width),
        groups[:, None] * width + np.arange(width),
    )
    weights = mixed_relations(owners, columns.ravel(), values, sizes.ravel(), is_level.ravel())
    return weights.reshape(aliased.shape)


def _has_far_column(rows: Array) -> Mask:
    """Mark the padded groups with a column far from zero. Column 0 must be the intercept."""
    counts, sums = np.split(rows.sum(axis=2), [1], axis=1)
    squares = np.square(rows[:, 1:]).sum(axis=2)
    is_number = ~np.isin(rows[:, 1:], (0, 1)).all(axis=2)  # a penalty lets a dummy be all 1
    return np.asarray((is_number & (sums**2 > NEARLY_CONSTANT * counts * squares)).any(axis=1))


def _whole_rows(rows: pa.RecordBatch, sizes: Indices) -> Indices:
    """Count each group's rows that have no missing value, whatever their weight."""
    return np.add.reduceat(complete_rows(rows.columns), np.cumsum(sizes) - sizes, dtype=int)


def _batches(groups: Indices, counts: Indices, widths: Indices) -> Iterator[Indices]:
    """Yield these groups in batches of about equal length, and as far as can be of equal width."""
    groups = groups[np.argsort(widths[groups], kind="stable")]
    lengths = counts + widths  # with a row for each column's penalty
    classes = (np.log(lengths[groups]) / np.log(PADDING)).astype(int)
    for members in (groups[classes == each] for each in np.unique(classes)):
        step = max(1, BATCH_CELLS // (widths[members].max() * lengths[members].max()))
        yield from (members[start : start + step] for start in range(0, len(members), step))
