"""`fit_lp` fits a regression under the p-norm."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from sparkl1._api.naming import models_of
from sparkl1._api.options import Options, flag, names, one_of, real_number
from sparkl1._data.files.options import ReadOptions
from sparkl1._errors import InputError, explaining
from sparkl1._results.model import Model
from sparkl1._variants.pnorm.fit import fit_least_norm, fit_sampled, fit_sketched


@explaining
def fit_lp(
    data: Any,
    label: str,
    features: Iterable[str] | None = None,
    *,
    p: float,
    intercept: bool = True,
    method: str = "exact",
    evaluate: bool = True,
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Model:
    """Minimise the p-norm of the residuals, (Σ w·|r|ᵖ)^(1/p), for any p ≥ 1, with a proof.

    `method="coreset"` stops at the paper's two-pass approximation. At p = 2, `"sketch"` takes one
    pass, and gives dependent columns the solution of least norm. The objective of an approximation
    costs one more pass, unless `evaluate=False`.
    """
    checked, p = Options.among(locals()), checked_p(p)
    one_of("method", method, ("exact", "coreset", "sketch"))
    flag("evaluate", evaluate)
    if method == "sketch" and p != 2:
        raise InputError(f"method 'sketch' is for p = 2 only, not p = {p:g}")
    request = checked.request(names("label", [label]), features, intercept)
    request, is_search = replace(request, one_label=True), method == "exact" and p == 1
    with checked.scan(data, request, is_search) as (design, runner, settings):
        if method == "sketch":
            estimate = fit_sketched(runner, settings, evaluate)
        elif method == "exact":
            estimate = fit_least_norm(runner, settings, p)
        else:
            estimate = fit_sampled(runner, settings, p, evaluate)
    return models_of([estimate], design, runner, method, p)[0]


def checked_p(p: Any) -> float:
    if not 1 <= real_number("p", p) < math.inf:
        raise InputError(f"p must be finite and at least 1, not {p:g}")
    return float(p)
