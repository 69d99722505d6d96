"""A record holds the results of a fit as plain data."""

from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from sparkl1._data.columns import FieldPath, Kind, folded
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term
from sparkl1._results.inference import Inference
from sparkl1._results.predict.linear import Linear, with_offsets
from sparkl1._version import __version__

SHOWN_ENTRIES = 50  # of the coefficients and of their errors, in a repr


class Target(NamedTuple):
    """Models with the same target can stand in for each other, and their losses compare."""

    label: str
    quantile: float | None
    p: float | None

    @classmethod
    def of(cls, label: str, quantile: float | None, p: float | None = None) -> "Target":
        return cls(folded(label), quantile and float(f"{quantile:.12g}"), p)

    def __str__(self) -> str:
        loss = f"p = {self.p:g}" if self.p else f"the quantile {self.quantile:.12g}"
        return f"{self.label} at {loss}"


@dataclass(frozen=True, kw_only=True)
class Record:
    label: str
    method: str
    quantile: float | None  # None for an ℓp fit
    p: float | None = None
    alpha: float = 0.0
    coefficients: dict[str, float]
    intercept: float
    objective: float | None
    lower_bound: float | None
    certified: bool
    rows: int
    dropped_rows: int
    passes: int
    standard_errors: dict[str, float] | None = None
    pseudo_r2: float | None = None
    # From `calibrate`: the `shift` of the intercept, and the number of held-out `rows`.
    calibration: dict[str, float] | None = None
    version: str | None = field(default=None, repr=False, compare=False)  # of sparkl1
    fitted_at: str | None = field(default=None, repr=False, compare=False)  # in ISO 8601
    _terms: tuple[Term, ...] = field(repr=False)
    _has_intercept: bool = field(repr=False)
    _aliased: tuple[str, ...] = field(default=(), repr=False)
    _absorbed: tuple[str, ...] = field(default=(), repr=False, compare=False)  # by a factor
    # Weights by name, and by None for the constant: see `_linalg/unidentified.py`.
    _unidentified: tuple[tuple[str | None, float], ...] = field(
        default=(), repr=False, compare=False
    )
    _timings: tuple[tuple[str, float], ...] = field(default=(), repr=False, compare=False)
    _inference: Inference | None = field(default=None, repr=False, compare=False)
    _formula: Formula | None = field(default=None, repr=False)
    # The order of some factors' levels, as their table declared it.
    _orders: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), repr=False, compare=False)
    _fields: tuple[FieldPath, ...] = field(default=(), repr=False, compare=False)  # of structs
    _label_kind: Kind | None = field(default=None, repr=False, compare=False)
    # The fit's other options, as text, where they were not the defaults.
    _options: tuple[tuple[str, str], ...] = field(default=(), repr=False, compare=False)

    @property
    def formula(self) -> str | None:
        """Return the formula that was fitted, or None if the fit named its columns."""
        return self._formula.text if self._formula else None

    @property
    def _target(self) -> Target:
        return Target.of(self.label, self.quantile, self.p)

    @property
    def _offsets(self) -> str:
        return " + ".join(each.name for each in self._formula.offsets) if self._formula else ""

    @property
    def _fixed_effects(self) -> set[str]:
        return self._formula.effect_names if self._formula else set()

    @property
    def _estimates(self) -> list[tuple[str, float]]:
        """Return each coefficient's name and value, in the order of `table()`."""
        names = (name for term in self._terms for name in term.expanded())
        first = [("intercept", self.intercept)] * self._has_intercept
        return first + [(name, self.coefficients[name]) for name in names]

    @property
    def _rank(self) -> int:
        return self._has_intercept + len(self.coefficients) - len(self._aliased)

    @property
    def _errors(self) -> Inference:
        """Return the inference, or a default if the model was fitted or saved without one."""
        return self._inference or Inference(df=self.rows - self._rank)

    @property
    def _groups(self) -> dict[str, list[str]]:
        """Map each name that can stand for several coefficients, such as a factor's, to them."""
        groups = {term.name: term.expanded() for term in self._terms}
        passed_on = self._formula.passed_on if self._formula else {}
        columns = {column: groups[name] for name, column in passed_on.items()}
        return columns | groups | self._formula_terms

    @property
    def _formula_terms(self) -> dict[str, list[str]]:
        if self._formula is None:
            return {}
        by_name, found = {term.name: term for term in self._terms}, dict[str, list[str]]()
        for piece in self._formula.pieces:
            for name in self._formula.names(piece):
                found.setdefault(piece.term, []).extend(by_name[name].expanded())
        return found

    @property
    def _why_no_covariance(self) -> str:
        if not self.passes:
            return "a group's model has no covariance; fit its rows with `fit`"
        if self._inference is None:
            return "the model was saved with no covariance; fit it again"
        return "the covariance is not kept for so many coefficients; see docs/inference.md"

    @cached_property
    def _linear(self) -> Linear:
        """Cache the linear function, so that repeated scoring prepares a large factor once."""
        own = Linear(self._terms, self.coefficients, self.intercept, self._formula, has_slopes=True)
        return with_offsets(replace(own, unidentified=dict(self._unidentified)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_linear"}

    def __repr__(self) -> str:
        shown = (f"{f.name}={_brief(getattr(self, f.name))}" for f in fields(self) if f.repr)
        return f"{type(self).__qualname__}({', '.join(shown)})"


def provenance() -> dict[str, Any]:
    """Return the fields that record sparkl1's version and the time of the fit."""
    return {"version": __version__, "fitted_at": datetime.now(UTC).isoformat(timespec="seconds")}


def _brief(value: Any) -> str:
    if not isinstance(value, dict) or len(value) <= SHOWN_ENTRIES:
        return repr(value)
    first = repr(dict(islice(value.items(), SHOWN_ENTRIES)))
    return f"{first[:-1]}, ... and {len(value) - SHOWN_ENTRIES:,} more}}"
