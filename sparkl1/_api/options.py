"""The keywords that all fitting functions share are checked here, before any data is read."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from sparkl1._blas import blas_for
from sparkl1._coreset.scoring import SCORES
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._data.design.request import Design, Request
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.scans.scanning import open_for, scanning
from sparkl1._data.tables.sources import Source
from sparkl1._engines.runner import PassRunner
from sparkl1._errors import InputError
from sparkl1._exact.plan import choose_preview, default_sample_size
from sparkl1._passes.data import Table
from sparkl1._problem.context import Settings

METHODS = ("exact", "coreset")


@dataclass(frozen=True, kw_only=True)
class Options:
    weight: str | None = None
    categorical: Sequence[str] = ()
    reference: Mapping[str, Any] | None = None
    missing: str = "drop"
    sample_size: int | None = None
    sketch: str | None = None
    scores: str | None = None
    seed: int = 0
    max_passes: int = 20
    spark: Any = None
    reading: ReadOptions = field(default_factory=ReadOptions)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Build the options from a function's `locals()`. Signatures list them for editors."""
        own = (each.name for each in fields(cls))
        return cls(**{name: arguments[name] for name in own if name in arguments})

    def __post_init__(self) -> None:
        one_of("missing", self.missing, ("drop", "error"))
        if self.sketch is not None:
            one_of("sketch", self.sketch, SKETCHES)
        if self.scores is not None:
            one_of("scores", self.scores, SCORES)
        whole_number("seed", self.seed, 0)
        whole_number("max_passes", self.max_passes, 1)
        if self.sample_size is not None:
            whole_number("sample_size", self.sample_size, 1)
        if self.weight is not None and not isinstance(self.weight, str):
            raise InputError("weight must be the name of a column")
        if self.reference is not None and not isinstance(self.reference, Mapping):
            raise InputError('reference must map factors to levels, as in {"origin": "JFK"}')

    def open(
        self, data: Any, labels: Sequence[str], features: Iterable[str] | None, intercept: bool
    ) -> AbstractContextManager[tuple[Design, PassRunner, Settings]]:
        return self.scan(data, self.request(labels, features, intercept))

    def request(
        self, labels: Sequence[str], features: Iterable[str] | None, intercept: bool
    ) -> Request:
        return Request(
            labels,
            None if features is None else names("features", features),
            self.weight,
            names("categorical", self.categorical),
            flag("intercept", intercept),
            self.missing == "drop",
            {str(name): level for name, level in (self.reference or {}).items()},
        )

    @contextmanager
    def scan(
        self, data: Any, request: Request, is_exact: bool = False
    ) -> Iterator[tuple[Design, PassRunner, Settings]]:
        opened = scanning(*self._opened(data, request), partial(self._preview, is_exact, 0))
        with opened as scan, blas_for(*scan.design.shape.factored):
            yield scan.design, scan, self._settings(scan.design)

    def _preview(self, is_exact: bool, later_passes: int, table: Table) -> None:
        """Fetch the preview of an exact fit, unless the coreset is to be its pilot."""
        if is_exact and not (self.sketch or self.scores):
            choose_preview(table, self.sample_size, self.max_passes > 1 + later_passes)

    def _opened(self, data: Any, request: Request) -> tuple[Source, Request]:
        return open_for(data, self.spark, self.reading, request)

    def _settings(self, design: Design) -> Settings:
        dense, levels = len(design.names), design.levels
        size = int(self.sample_size or default_sample_size(dense, levels))
        if size < 2 * (columns := dense + levels - len(design.coded)):
            raise InputError(f"sample_size must be at least {2 * columns} for {columns} columns")
        return Settings(
            size,
            design.intercept,
            self.sketch or Settings.sketch,
            self.scores or Settings.scores,
            int(self.seed),
            int(self.max_passes),
            len(design.labels),
            is_default_size=self.sample_size is None,
            wants_coreset=bool(self.sketch or self.scores),
        )


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def whole_number(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def real_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def names(what: str, value: Any) -> list[str]:
    """Return one column name, or several, as a list of strings."""
    several = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if any(hasattr(each, "columns") for each in (value, *several)):
        raise InputError(f"{what} is a table; the data comes first, as in fit(data, 'y ~ x')")
    if not all(isinstance(each, (str, Integral)) for each in several):
        raise InputError(f"{what} must name columns, not {value!r}"[:200])
    return [str(each) for each in several]
