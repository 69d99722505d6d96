"""Compute confidence intervals for a fitted quantile, whose variance at a row a is aᵀ·V·a."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkl1._data.columns import Kind
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._linalg.covariance import WAYS, Covariance, candidates
from sparkl1._numeric import Array, column_norms
from sparkl1._results.inference import NUMBERS_ONLY
from sparkl1._results.predict.linear import Linear
from sparkl1._results.record import Record
from sparkl1._results.report.table import standard_errors

CHUNK_CELLS = 1 << 22
ZERO, CONSTANT = range(2)  # the first rows of a root


@dataclass(frozen=True)
class Margin:
    """A margin is half an interval's width: sqrt(`own` + ‖a sum of rows of `root`‖²).

    Each of the `parts` is a pair of a multiplier and a row of `root`. A probe is a `Linear` that
    reads either from the data. A number has a fixed row, and a probe for its cell. A factor has a
    probe for its level's row, and a slope within a factor has both probes.
    """

    root: Array
    parts: Sequence[tuple[Linear | None, Linear | int]]
    own: Linear  # NaN where some coefficient's error is unknown
    less: "Margin | None" = None  # these two are for two ways to cluster, as in a `Covariance`
    first_way: "Margin | None" = None

    @classmethod
    def of(cls, model: Record, level: float) -> "Margin":
        if model.calibration:
            raise InputError("a calibrated model has no intervals; ask the fitted one for them")
        if model.standard_errors is None:
            raise InputError("an interval needs standard errors; fit with standard_errors=True")
        if NUMBERS_ONLY in model._errors.doubts:
            raise InputError(NUMBERS_ONLY)
        covariance = model._errors.covariance
        if np.isnan(errors := standard_errors(model)).all():
            raise InputError("the model's standard errors are unknown, and so are its intervals")
        if covariance is None or np.isfinite(np.delete(errors, covariance.places)).any():
            raise InputError(model._why_no_covariance)
        return cls._of_covariance(model, level, covariance)

    @classmethod
    def _of_covariance(cls, model: Record, level: float, covariance: Covariance) -> "Margin":
        names = [name for name, _ in model._estimates]
        scale, first = model._errors.critical_value(level), 2 - model._has_intercept
        width = covariance.root.shape[1]
        root = np.zeros((first + len(names), max(1, width)))
        root[first + covariance.places, :width] = scale * covariance.root
        aliased = set(model._aliased)
        own = np.array([0.0 if name in aliased else np.nan for name in names])
        own[covariance.places] = scale**2 * np.pad(covariance.own, (covariance.first_level, 0))
        rows = {name: float(place) for place, name in enumerate(names, first)}
        known = dict(zip(names, own.tolist()))
        constant = known["intercept"] if model._has_intercept else 0.0
        own_part = Linear(model._terms, known, constant, model._formula, has_slopes=True)
        ways = filter(None, (getattr(covariance, name) for name in WAYS))
        others = (cls._of_covariance(model, level, way) for way in ways)
        return cls(root, list(_parts(own_part, rows)), own_part, *others)

    @property
    def linears(self) -> list[Linear]:
        return [
            self.own,
            *(each for part in self.parts for each in part if isinstance(each, Linear)),
            *(way.own for way in (self.first_way, self.less) if way),
        ]

    def entries(self, values: Sequence[Any]) -> list[tuple[Any, Any]]:
        """Return the `parts` with each probe's values, given the values of `linears`."""
        cells = iter(values[1:])

        def read(each: Linear | int | None) -> Any:
            return next(cells) if isinstance(each, Linear) else each

        return [(read(times), read(row)) for times, row in self.parts]

    def variances(self, values: Sequence[Any], square: Callable[["Margin", Any], Any]) -> list[Any]:
        """Return the `candidates` for the margin's square. `square` is that of a sum of rows."""

        def variance(way: Margin) -> Any:
            return values[0 if way is self else -1 if way is self.less else -2] + square(
                way, values
            )

        return candidates(self, variance)

    def in_memory(self, values: Sequence[Array]) -> Array:
        """Return each row's margin, given the values of `linears` in those rows."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.max(self.variances(values, Margin._squares), axis=0))

    def _squares(self, values: Sequence[Array]) -> Array:
        own, step = values[0], max(1, CHUNK_CELLS // self.root.shape[1])
        chunks = ([each[k : k + step] for each in values] for k in range(0, len(own), step))
        return np.concatenate([own[:0], *map(self._lengths, chunks)]) ** 2

    def _lengths(self, values: Sequence[Array]) -> Array:
        entries, total = self.entries(values), np.tile(self.root[CONSTANT], (len(values[0]), 1))
        if numbers := [each for each in entries if isinstance(each[1], int)]:
            cells, rows = zip(*numbers)
            total += np.transpose(cells) @ self.root[list(rows)]
        for times, row in (each for each in entries if not isinstance(each[1], int)):
            found = self.root[np.nan_to_num(row, nan=ZERO).astype(int)]
            total += found if times is None else found * times[:, None]
        return column_norms(total.T)


def _parts(linear: Linear, rows: dict[str, float]) -> Iterator[tuple[Linear | None, Linear | int]]:
    formula = linear.formula
    sloped = {piece: names for piece, names in (formula.sloped if formula else {}).items() if names}
    as_entries = {name for names in sloped.values() for name in names}

    def cell(name: str, kind: Kind = "number", plus: float = 0.0) -> Linear:
        return Linear([Term(name, kind)], {name: 1.0}, plus, formula, has_slopes=True)

    for term in (each for each in linear.terms if each.name not in as_entries):
        if term.levels is None:
            yield cell(term.name, term.kind), int(rows[term.name])
        else:
            own = {name: rows[name] for name in term.expanded()}
            yield None, Linear([term], own, 0.0, formula, has_slopes=True)
    for piece, names in sloped.items():
        for place, value in formula.entries(piece) if formula else ():
            yield cell(value), cell(place, plus=rows[names[0]])
