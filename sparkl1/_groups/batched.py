"""Fit small groups that have every level, hundreds at a time. Skip any that is not certified."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sparkl1._api.fitting import FitOptions
from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.request import Design
from sparkl1._data.design.terms import Term
from sparkl1._errors import Sparkl1Error
from sparkl1._exact.small import BATCH_CELLS, MOST_COLUMNS, fit_small, is_small
from sparkl1._groups.layout import GroupLayout, has_coefficient
from sparkl1._numeric import Array, Indices, Mask

NEARLY_CONSTANT = 0.99  # of a column's mean square, for the square of its mean
PADDING = 1.3  # the most that groups solved together differ in their rows, as a ratio


@dataclass(frozen=True)
class _Numbers:
    """This holds the rows to be fitted as numbers, one group after another."""

    table: Array  # the columns, then the label
    weights: Array
    counts: Indices

    def padded(self, groups: Indices) -> tuple[Array, Array, Array]:
        """Return the groups' features, labels and weights, zero-padded for `fit_small`."""
        ends, counts = np.cumsum(self.counts)[groups, None], self.counts[groups, None]
        places = ends - counts + np.arange(counts.max())
        present = places < ends
        places[~present] = 0
        cells = self.table[:, places].transpose(1, 0, 2) * present[:, None]
        return np.ascontiguousarray(cells[:, :-1]), cells[:, -1], self.weights[places] * present


@dataclass(frozen=True)
class BatchFitter:
    design: Design
    layout: GroupLayout
    options: FitOptions

    def fit(
        self, rows: pa.RecordBatch, bounds: Indices, first: int = 0
    ) -> Iterator[tuple[Indices, pa.Table]]:
        """Yield group numbers and their `COEFFICIENTS` rows. Bisect to isolate a bad cell."""
        options, width = self.options, sum(term.width for term in self.design.features)
        if options.alpha or options.bounds or width > MOST_COLUMNS:
            return
        own, sizes = rows[bounds[0] : bounds[-1]], np.diff(bounds)
        try:
            numbers = self._numbers(own, sizes)
        except Sparkl1Error:
            if middle := len(sizes) // 2:
                yield from self.fit(rows, bounds[: middle + 1], first)
                yield from self.fit(rows, bounds[middle:], first + middle)
            return
        whole = numbers.counts if (numbers.counts == sizes).all() else _whole_rows(own, sizes)
        listed = has_coefficient(self.design.features, self.design.intercept)
        for groups in _batches(numbers.counts, len(numbers.table) - 1):
            problems = numbers.padded(groups)
            fits = [fit_small(*problems, each) for each in options.quantiles]
            # `fit` centres a column that is far from zero, and may then prefer another optimum.
            is_plain = not self.design.intercept or ~_has_far_column(problems[0])
            proven = np.all([each.certified & (each.is_unique | is_plain) for each in fits], axis=0)
            solved = groups[proven]
            facts = {"rows": whole[solved], "dropped": (sizes - whole)[solved], "certified": True}
            for quantile, fit in zip(options.quantiles, fits):
                slots, estimates = np.arange(len(listed)), fit.x[proven]
                table = self.layout.rows(slots, listed, estimates, quantile=quantile, **facts)
                yield first + np.repeat(solved, len(slots)), table

    def _numbers(self, rows: pa.RecordBatch, sizes: Indices) -> _Numbers:
        """Encode rows with all factors as dummies. The group number rides as a second label."""
        design, cells = self.design, self.design.cells(rows).columns
        cells.insert(len(design.features) + 1, pa.array(np.repeat(np.arange(len(sizes)), sizes)))
        labels = *design.labels, Term("group", "number")
        batch = pa.record_batch(cells, [str(place) for place in range(len(cells))])
        plain = replace(design, labels=labels, coded={}, derive=None)
        blocks = list(read_blocks(plain, 0, [batch]))
        table = np.hstack([each.values for each in blocks])
        weights = np.concatenate([each.weights_at(np.arange(len(each))) for each in blocks])
        counts = np.bincount(table[-1].astype(int), minlength=len(sizes))
        return _Numbers(table[:-1], weights, counts)


def _has_far_column(rows: Array) -> Mask:
    """Mark the padded groups with a column far from zero. Column 0 must be the intercept."""
    counts, sums = np.split(rows.sum(axis=2), [1], axis=1)
    squares = np.square(rows[:, 1:]).sum(axis=2)
    return np.asarray((sums**2 > NEARLY_CONSTANT * counts * squares).any(axis=1))


def _whole_rows(rows: pa.RecordBatch, sizes: Indices) -> Indices:
    """Count each group's rows that have no missing value, whatever their weight."""
    gaps = [each.is_null(nan_is_null=True).to_numpy(False) for each in rows.columns]
    return np.add.reduceat(~np.any(gaps, axis=0), np.cumsum(sizes) - sizes, dtype=int)


def _batches(counts: Indices, columns: int) -> Iterator[Indices]:
    """Yield the indices of the small groups, in batches of groups of about equal size."""
    small = np.flatnonzero(is_small(counts, columns))
    classes = (np.log(counts[small]) / np.log(PADDING)).astype(int)
    for members in (small[classes == each] for each in np.unique(classes)):
        step = max(1, BATCH_CELLS // (columns * counts[members].max()))
        yield from (members[start : start + step] for start in range(0, len(members), step))
