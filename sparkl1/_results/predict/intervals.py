"""Compute confidence intervals for a fitted quantile, whose variance at a row a is aᵀ·V·a."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._errors import InputError
from sparkl1._numeric import Array, column_norms
from sparkl1._results.predict.linear import Linear
from sparkl1._results.record import Record
from sparkl1._results.report.table import standard_errors

CHUNK_CELLS = 1 << 22
ZERO, CONSTANT = range(2)  # the first rows of a root


@dataclass(frozen=True)
class Margin:
    """A margin is half an interval's width: sqrt(`own` + ‖a sum of rows of `root`‖²).

    Each of the `probes` reads one term. For a number it gives the cell, by which the row at
    `places` is multiplied. For a factor, whose place is None, it gives its level's row.
    """

    root: Array
    probes: Sequence[Linear]
    places: Sequence[int | None]
    own: Linear  # NaN where some coefficient's error is unknown

    @classmethod
    def of(cls, model: Record, level: float) -> "Margin":
        if model.standard_errors is None:
            raise InputError("an interval needs standard errors; fit with standard_errors=True")
        names, covariance = [name for name, _ in model._estimates], model._errors.covariance
        if np.isnan(errors := standard_errors(model)).all():
            raise InputError("the model's standard errors are unknown, and so are its intervals")
        if covariance is None or np.isfinite(np.delete(errors, covariance.places)).any():
            raise InputError(model._why_no_covariance)
        scale, first = model._errors.critical_value(level), 2 - model._has_intercept
        width = covariance.root.shape[1]
        root = np.zeros((first + len(names), max(1, width)))
        root[first + covariance.places, :width] = scale * covariance.root
        aliased = set(model._aliased)
        own = np.array([0.0 if name in aliased else np.nan for name in names])
        own[covariance.places] = scale**2 * np.pad(covariance.own, (covariance.first_level, 0))
        rows = {name: float(place) for place, name in enumerate(names, first)}
        probes, places = [], []
        for term in model._terms:
            is_number = term.levels is None
            coefficients = {term.name: 1.0} if is_number else rows
            probes.append(Linear([term], coefficients, 0.0, model._formula))
            places.append(int(rows[term.name]) if is_number else None)
        known = dict(zip(names, own.tolist()))
        constant = known["intercept"] if model._has_intercept else 0.0
        return cls(root, probes, places, Linear(model._terms, known, constant, model._formula))

    @property
    def linears(self) -> list[Linear]:
        return [self.own, *self.probes]

    def in_memory(self, values: Sequence[Array]) -> Array:
        """Return each row's margin, given the values of `linears` in those rows."""
        own, *cells = values
        numbers = [place for place in self.places if place is not None]
        lengths, step = np.empty(len(own)), max(1, CHUNK_CELLS // self.root.shape[1])
        for start in range(0, len(own), step):
            part = [each[start : start + step] for each in cells]
            total = np.tile(self.root[CONSTANT], (len(own[start : start + step]), 1))
            if numbers:
                dense = [each for each, place in zip(part, self.places) if place is not None]
                with np.errstate(invalid="ignore"):
                    total += np.transpose(dense) @ self.root[numbers]
            for each, place in zip(part, self.places):
                if place is None:
                    total += self.root[np.nan_to_num(each, nan=ZERO).astype(int)]
            lengths[start : start + step] = column_norms(total.T)
        return np.sqrt(own + lengths**2)
