"""Estimate a weighted sum of coefficients, or its change from one quantile to another."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from sparkl1._errors import InputError, explaining, warn
from sparkl1._results.inference import checked_level
from sparkl1._results.record import Record
from sparkl1._results.report.restrictions import (
    as_models,
    by_place,
    covariance_of_steps,
    covariance_within,
    df_of_steps,
    places_of,
    references_of,
)
from sparkl1._results.report.table import as_table, estimates, with_intervals


@explaining
def contrast(
    models: Record | Sequence[Record], weights: Mapping[str, float] | str, level: float = 0.95
) -> pa.Table:
    """Return Σ weight·coefficient as one row, with the columns of `Model.table`.

    `weights` maps coefficients' names to numbers, or is one name, which gets the weight 1. A
    reference level's coefficient counts as 0. For a pair of quantiles from one `fit_many`, the
    result is the second's sum less the first's.

    >>> import pyarrow as pa, sparkl1
    >>> table = pa.table({"a": [0, 1, 0, 1], "b": [0, 0, 1, 1], "y": [0, 5, 2, 7]})
    >>> contrast(sparkl1.fit(table, "y"), {"a": 1, "b": -1}).select([0, 1]).to_pylist()
    [{'term': 'a - b', 'estimate': 3.0}]
    """
    several, level = as_models("contrast", models), checked_level("level", level)
    given = {weights: 1.0} if isinstance(weights, str) else dict(getattr(weights, "items", dict)())
    if len(several) > 2:
        raise InputError(f"contrast takes one model or two (--quantile), not {len(several)}")
    if not given:
        raise InputError("contrast needs a dict of coefficients and their weights")
    first, last = several[0], several[-1]
    if (first.label, first._terms, first._has_intercept) != (
        last.label,
        last._terms,
        last._has_intercept,
    ):
        raise InputError("the models must be quantiles of one label, from one call of fit_many")
    own = {term: weight for term, weight in given.items() if term not in references_of(first)}
    for term in own or given:
        if term in (*first._aliased, *first._absorbed):
            raise InputError(
                f"{term!r} is aliased or absorbed, so the data cannot tell its coefficient"
            )
        if (count := len(places_of(first, [term]))) > 1:
            raise InputError(f"{term!r} has {count:,} coefficients; give each its own weight")
    vector = by_place(first, own)
    places, is_pair = np.flatnonzero(vector), len(several) == 2
    value = vector @ (estimates(last) - is_pair * estimates(first))
    variance, df = math.nan, first._errors.df
    if len(places) and any(each.standard_errors is not None for each in several):
        matrix = (
            covariance_of_steps(several, places) if is_pair else covariance_within(first, places)
        )
        variance, df = (
            float((matrix @ vector[places] @ vector[places]).max()),
            df_of_steps(several, 1) if is_pair else df,
        )
    if variance <= 0:
        warn("the contrast has no standard error: its estimated variance is not positive")
    error = np.sqrt([variance if variance > 0 else np.nan])
    name = _spelt(given) + (f", quantile {last.quantile} less {first.quantile}" if is_pair else "")
    return as_table([name], with_intervals(np.array([value]), error, df, level))


def _spelt(weights: Mapping[str, float]) -> str:
    parts = (
        ("- " if weight < 0 else "+ ") + f"{abs(weight):g} * " * bool(abs(weight) != 1) + str(term)
        for term, weight in weights.items()
    )
    return " ".join(parts).removeprefix("+ ")
