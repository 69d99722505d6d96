"""Open data for a fit: resolve the columns, find the levels, and start an engine."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from sparkl1._data.columns import folded
from sparkl1._data.design.blocks import read_blocks
from sparkl1._data.design.draft import Draft, Guess, Guessing, WrongGuess
from sparkl1._data.design.factors import with_factors
from sparkl1._data.design.formulas.binding import bind
from sparkl1._data.design.formulas.syntax import parse
from sparkl1._data.design.formulas.variables import CONSTANTS
from sparkl1._data.design.request import Design, Request, refuse_wide
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.opening import open_source
from sparkl1._data.tables.sources import Source
from sparkl1._engines.runner import PassLog, PassRunner
from sparkl1._errors import InputError, warn

Result = TypeVar("Result")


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
    return _designed(source, request, log)[0]


def scanning(source: Source, request: Request) -> AbstractContextManager[tuple[Design, PassRunner]]:
    log = PassLog(source.log_level)
    return _running(source, log, design_of(source, request, log))


def scan_with_guess(
    source: Source,
    request: Request,
    guessing: Guessing | None,
    fit: Callable[[Design, PassRunner], Result],
) -> Result:
    """Fit a design whose levels may be guessed, and fit again if the read finds others."""
    log = PassLog(source.log_level)
    design, guess = _designed(source, request, log, guessing)
    try:
        with _running(source, log, design, guess) as opened:
            return fit(*opened)
    except WrongGuess as wrong:
        design = wrong.design
    log.rename_last_step("levels")
    with _running(source, log, design) as opened:
        return fit(*opened)


def _designed(
    source: Source, request: Request, log: PassLog, guessing: Guessing | None = None
) -> tuple[Design, Guess | None]:
    if request.is_formula:
        draft = bind(source, request, log)
    else:
        plain = request.resolve(source.schema, source.traits)
        request = request.with_declared(plain, source.traits)
        draft = Draft(plain, request, partial(with_factors, plain, request))
    design, guess = draft.design(source, log, guessing)
    source.point_out_collations([*design.columns, *request.reserved])
    return design, guess


@contextmanager
def _running(
    source: Source, log: PassLog, design: Design, guess: Guess | None = None
) -> Iterator[tuple[Design, PassRunner]]:
    engine = source.engine(
        design.columns, guess.reader if guess else partial(read_blocks, design), True
    )
    runner = PassRunner(engine, len(design.names), log, guess.check if guess else None)
    with engine, closing(runner):
        yield replace(design, fields=source.traits.fields), runner
    if (tally := runner.tally).dropped:
        warn(
            f"dropped {tally.dropped:,} of {tally.dropped + tally.rows:,} rows for a missing "
            f"value, in {tally.where_missing()}"
        )
