"""Fit the groups that one worker holds: the small ones together, and the rest one by one."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._api.fitting import FitOptions
from sparkl1._blas import single_threaded_blas
from sparkl1._data.design.factors import IfPresent
from sparkl1._data.design.request import Design
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import Term, coefficient_names
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sources import FrameSource, MemorySource, Source
from sparkl1._engines.base import Engine, Reader
from sparkl1._errors import InputError, collecting_warnings
from sparkl1._groups.batched import BatchFitter
from sparkl1._groups.keys import chunks
from sparkl1._groups.layout import ERRORS, METHOD, GroupLayout, has_coefficient
from sparkl1._numeric import Indices
from sparkl1._results.model import Model
from sparkl1._results.report.table import estimates, statistics


class GroupFitter:
    """This fits groups from rows that start with the design's columns. `by` indexes the keys."""

    def __init__(
        self, design: Design, layout: GroupLayout, options: FitOptions, by: Sequence[int]
    ) -> None:
        self.columns, self.cells, self.by = list(design.columns), layout.cells, by
        self.alone = Alone(design, layout, options)
        self.together = BatchFitter(design, layout, options)

    def fit_sorted(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the coefficients of groups, from batches sorted by their first column, the key."""
        for batch, bounds in chunks(batches):
            yield from self._fit_chunk(batch, bounds).to_batches()

    def fit_large(self, frame: Any) -> pa.Table:
        own = frame.select(*frame.columns[: len(self.columns)]).toDF(*self.columns)
        return self.alone.fit(FrameSource.of(own), logging.INFO)

    def _fit_chunk(self, batch: pa.RecordBatch, bounds: Indices) -> pa.Table:
        rows = pa.record_batch(batch.columns[1 : 1 + len(self.columns)], self.columns)
        with single_threaded_blas():
            found = list(self.together.fit(rows, bounds))
        solved = np.concatenate([bounds[:0], *(groups for groups, _ in found)])
        for group in np.setdiff1d(np.arange(len(bounds) - 1), solved):
            table = MemoryTable(rows[bounds[group] : bounds[group + 1]])
            own = self.alone.fit(MemorySource(table, table.schema), logging.DEBUG)
            found.append((np.full(len(own), group), own))
        groups = np.concatenate([groups for groups, _ in found])
        table = pa.concat_tables(own for _, own in found)
        table = table.take(order := np.argsort(groups, kind="stable"))
        keys = [batch[0], *(batch[1 + place] for place in self.by)]
        columns = [each.take(bounds[groups[order]]) for each in keys] + table.columns
        return pa.table(columns, ["key", *self.cells, *table.column_names])


@dataclass(frozen=True)
class Alone:
    """This fits one group by the general solver, where `BatchFitter` cannot."""

    design: Design
    layout: GroupLayout
    options: FitOptions

    def fit(self, source: Source, log_level: int) -> pa.Table:
        """Fit one group from a source of the design's columns. Return `COEFFICIENTS` rows."""
        design, names = self.design, [term.name for term in self.design.features]
        try:
            with collecting_warnings() as warnings:
                terms = _Terms(source, design, log_level)
                models = self._options.fit(terms, [design.labels[0].name], names)
        except (InputError, np.linalg.LinAlgError) as error:
            failure = {"certified": False, "error": str(error)}
            rows = [failure | {"quantile": each} for each in self.options.quantiles]
            return pa.Table.from_pylist(rows, self.layout.schema)
        shared = [own for own in warnings if not re.match(r"dropped |\w+ standard errors", own)]
        said = (next(iter([*model._errors.doubts, *shared]), None) for model in models)
        return pa.concat_tables(map(self._rows_of, models, said))

    def _rows_of(self, model: Model, warning: str | None) -> pa.Table:
        slots = [0] * self.design.intercept
        for place, term in enumerate(model._terms):
            slots += self._slots(place, term)
        listed, errors = has_coefficient(model._terms, self.design.intercept), dict[str, Any]()
        if self.layout.errors:
            columns, found = np.full((len(ERRORS), len(slots)), np.nan), statistics(model, 0.95)[1]
            columns[:-1, listed], columns[-1] = [found[k] for k in ERRORS[:-1]], model._errors.df
            errors = dict(zip(ERRORS, columns)) | {METHOD: model._errors.kind}
        known, weights = dict(model._unidentified), np.zeros(len(slots))
        names = [None] * self.design.intercept + coefficient_names(model._terms)
        weights[listed] = [known.get(name, 0.0) for name in names]
        return self.layout.rows(
            np.array(slots),
            listed,
            estimates(model),
            quantile=model.quantile,
            rows=model.rows,
            certified=model.certified,
            dropped=model.dropped_rows,
            warning=warning,
            unidentified=weights,
            objective=model.objective,
            lower_bound=model.lower_bound,
            **errors,
        )

    def _slots(self, place: int, term: Term) -> list[int]:
        start, known = self.layout.starts[place], self._levels.get(place)
        if known is None or term.levels is None:
            return [start]
        if all(each in known for each in term.levels):
            return [start + known[each] for each in term.levels]
        places = Spellings(list(known)).places(pa.array(term.levels), is_number=False)
        return (start + places.astype(int)).tolist()

    @cached_property
    def _levels(self) -> dict[int, dict[str, int]]:
        factors = ((k, term.levels) for k, term in enumerate(self.design.features) if term.levels)
        return {k: dict(zip(levels, itertools.count())) for k, levels in factors}

    @cached_property
    def _options(self) -> FitOptions:
        design = self.design
        references = {
            term.name: IfPresent(term.levels[0]) if term.has_reference else None
            for term in design.features
            if term.levels
        }
        weight = design.weight.name if design.weight else None
        return replace(
            self.options,
            weight=weight,
            categorical=list(references),
            reference=references,
            intercept=design.intercept,
            roles=design.roles,
        )


class _Terms(Source):
    """This source turns a design's raw columns into one column for each of its terms."""

    def __init__(self, source: Source, design: Design, log_level: int) -> None:
        self.source, self.design, self.log_level = source, design, log_level
        self.schema = [(term.name, term.kind) for term in design.terms]

    def engine(self, columns: Sequence[str], reader: Reader, cache: bool) -> Engine:
        return self.source.engine(self.design.columns, partial(_read, self.design, reader), cache)


def _read(design: Design, reader: Reader, first_row: int, batches: Iterable[Any]) -> Iterator[Any]:
    return reader(first_row, map(design.cells, batches))
