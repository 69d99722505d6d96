"""Open data for a fit: resolve the columns, find the levels, and start an engine."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from sparkl1._data.columns import folded
from sparkl1._data.design.doubts import refuse_measures
from sparkl1._data.design.factors import with_factors
from sparkl1._data.design.formulas.binding import Binder
from sparkl1._data.design.formulas.syntax import parse
from sparkl1._data.design.formulas.variables import CONSTANTS
from sparkl1._data.design.levels import LevelCounts
from sparkl1._data.design.request import Design, Request, refuse_wide
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.scans.draft import Draft
from sparkl1._data.scans.guess import WrongGuess
from sparkl1._data.scans.preview import RawTable
from sparkl1._data.scans.scan import Scan
from sparkl1._data.tables.opening import open_source
from sparkl1._data.tables.sources import PathSource, Source
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError, warn

GLIMPSED_ROWS = 500
Result = TypeVar("Result")
Previewing = Callable[[RawTable], object]  # it may fetch a preview


def open_for(
    data: Any, spark: Any, reading: ReadOptions, request: Request
) -> tuple[Source, Request]:
    """Open the data for a request. A label with a tilde is a formula, unless it names a column."""

    def opened(expected: Sequence[str], levels: Sequence[str], is_all: bool) -> Source:
        # As a number, a long ID would be rounded.
        keys = [*levels, *request.reserved, *request.clusters]
        as_text = [each for each in keys if folded(each) not in map(folded, expected)]
        named, text = [*expected, *levels], [*request.categorical, *as_text]
        others = [*keys, *request.categorical, *request.labels, request.weight or ""]
        used = named + others
        named = [name for name in named if name not in CONSTANTS]
        return open_source(data, spark, reading, named, text, used=used, with_others=not is_all)

    def plainly() -> Source:
        features = request.features
        return opened([*request.labels, *(features or ())], (), features is not None)

    refuse_wide(len(request.features or ()))
    if len(request.labels) != 1 or "~" not in (text := request.labels[0]):
        source = plainly()
        for label in (each for each in request.labels if "~" in each):
            if not _has_column(source, label):
                raise InputError(
                    f"give one formula, not a list with {label!r}; it may have several labels, as "
                    "in 'y + z ~ x', and other features need a call of their own"
                )
        return source, request
    try:
        if request.features is not None:
            raise InputError(f"give the formula {text!r} or `features`, but not both")
        syntax = parse(text)
        variables = [*syntax.labels, *syntax.variables]
        numbers = [n for v in variables if v.wrapper != "C" for n in v.expression.numbers()]
        levels = [str(each.column) for each in variables if each.wrapper == "C"]
        levels += [match.column for each in variables for match in each.expression.matches()]
        source = opened(numbers, levels, not syntax.has_dot)
    except InputError:
        with suppress(InputError):
            if _has_column(source := plainly(), text):
                return source, request
        raise
    if _has_column(source, text):
        return plainly(), request
    return source, replace(request, is_formula=True)


def _has_column(source: Source, name: str) -> bool:
    return folded(name) in (folded(each) for each, _ in source.schema)


def design_of(source: Source, request: Request, log: PassLog) -> Design:
    draft, table = _drafted(source, request, log, lambda _: None)
    return draft.counted(table)


@contextmanager
def scanning(source: Source, request: Request, previewing: Previewing) -> Iterator[Scan]:
    draft, table = _drafted(source, request, PassLog(source.log_level), previewing)
    with _running(table, draft, draft.counted(table)) as scan:
        yield scan


def scan_with_guess(
    source: Source,
    request: Request,
    previewing: Previewing,
    needed: Sequence[str],
    fit: Callable[[Scan], Result],
) -> Result:
    """Fit a design whose levels are guessed from a preview, if that has every `needed` feature."""
    draft, table = _drafted(source, request, PassLog(source.log_level), previewing)
    design, known = draft.guessed(table, needed) or (draft.counted(table), {})
    try:
        with _running(table, draft, design, known) as scan:
            return fit(scan)
    except WrongGuess as wrong:
        design = wrong.design
    table.log.rename_last_step("levels")
    with _running(table, draft, design) as scan:
        return fit(scan)


def _drafted(
    source: Source, request: Request, log: PassLog, previewing: Previewing
) -> tuple[Draft, RawTable]:
    if request.is_formula:
        formula = (binder := Binder(source, request)).formula()
        table = RawTable(source, binder.columns(formula), sorted(formula.factor_columns), log)
        previewing(table)
        draft = binder.draft(binder.with_bases(formula, table))
    else:
        plain = request.resolve(source.schema, source.traits)
        request = request.with_declared(plain, source.traits)
        if request.features is None:
            _refuse_measures_left_out(source, [*plain.columns, *request.reserved])
        table = RawTable(
            source, plain.columns, [plain.columns[k] for k in plain.factor_columns], log
        )
        previewing(table)
        draft = Draft(plain, request, partial(with_factors, plain, request))
    source.point_out_collations([*table.names, *request.reserved])
    return draft, table


def _refuse_measures_left_out(source: Source, used: Sequence[str]) -> None:
    """Text is no default feature, so look at its first rows for numbers or dates."""
    spared = {*map(folded, used), *map(folded, source.traits.index)}
    texts = [name for name, kind in source.schema if kind == "text" and folded(name) not in spared]
    if texts and not (isinstance(source, PathSource) and source.table.form.is_text):
        first = RawTable(source, texts, texts, PassLog(logging.DEBUG)).first_rows(GLIMPSED_ROWS)
        for name, *parts in zip(
            texts, *(each.columns for each in (first.batches if first else ()))
        ):
            with suppress(pa.ArrowInvalid):  # bytes that are no text
                cells = pa.chunked_array([each.cast(pa.string()) for each in parts], pa.string())
                refuse_measures(name, cells.drop_null().unique(), ", or name the `features`")


@contextmanager
def _running(
    table: RawTable, draft: Draft, design: Design, known: Mapping[str, LevelCounts] = {}
) -> Iterator[Scan]:
    scan = Scan(table, draft, design, {name: own.levels for name, own in known.items()})
    with scan.engine, closing(scan):
        yield scan
    if (tally := scan.tally).dropped:
        warn(
            f"dropped {tally.dropped:,} of {tally.dropped + tally.rows:,} rows for a missing "
            f"value, in {tally.where_missing()}"
        )
