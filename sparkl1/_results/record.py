"""What a fit found, as plain data."""

from dataclasses import dataclass, field

from sparkl1._data.design import Term


@dataclass(frozen=True, kw_only=True)
class Record:
    label: str
    method: str
    quantile: float | None  # None for an ℓp fit
    p: float | None = None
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
    _terms: tuple[Term, ...] = field(repr=False)
    _has_intercept: bool = field(repr=False)
    _aliased: tuple[str, ...] = field(default=(), repr=False)
    _timings: tuple[tuple[str, float], ...] = field(default=(), repr=False, compare=False)
