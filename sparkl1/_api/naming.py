"""Estimates over numbered columns become models with names, and warnings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._algorithms.inference.assessment import Assessment
from sparkl1._algorithms.regression import Estimate
from sparkl1._api.reliability import Reliability
from sparkl1._data.columns import listing
from sparkl1._data.design.terms import Design
from sparkl1._engines.scanner import Scanner
from sparkl1._errors import warn
from sparkl1._results.model import Model

FAR = 1.01  # times the optimum, for an approximation
_EXACTLY = "method='exact' finds that"
_GO_ON = "raise max_passes or sample_size"
_RESCALE = (
    "more passes will not help: rescale labels, features or weights that span many orders of "
    "magnitude, leave out columns that nearly depend on others, or raise a small sample_size"
)


def models_of(
    estimates: Sequence[Estimate],
    design: Design,
    scanner: Scanner,
    method: str,
    p: float | None = None,
    assessment: Assessment | None = None,
) -> list[Model]:
    """The estimates share their features."""
    columns = design.column_names
    aliased = tuple(columns[column] for column in estimates[0].regression.aliased)
    if aliased:
        few = scanner.tally.rows < len(estimates[0].regression.target.features)
        warn(
            f"{listing(aliased, 50)}: linearly dependent on earlier columns, so set to 0"
            + (" (there are fewer rows than columns)" if few else "")
        )
    if doubtful := [columns[column] for column in estimates[0].regression.space.doubtful]:
        warn(
            f"{listing(doubtful, 50)}: nearly dependent on earlier columns, like rounded shares "
            "that sum to 1. Their coefficients may be huge and mean nothing; leave one out"
        )
    models = [_model(each, design, scanner, method, p, aliased) for each in estimates]
    for place, (model, estimate) in enumerate(zip(models, estimates)):
        loss = f"quantile {model.quantile:g}" if p is None else f"the L{p:g} fit"
        fit = f"{loss} of {model.label!r}"
        if model.lower_bound is not None and not model.certified:
            gap = (model.objective or 0) - model.lower_bound
            warn(
                f"{fit} is not certified after {model.passes} passes: the loss is within "
                f"{gap:.3g} of the optimum; {_RESCALE if estimate.beyond_precision else _GO_ON}"
            )
        if estimate.estimated_optimum is not None:
            _warn_if_far(fit, model.objective, estimate.estimated_optimum)
        if estimate.ambiguous:
            warn(
                f"the solution for {fit} is far from unique: quite other coefficients of "
                f"{listing(columns[column] for column in estimate.ambiguous)} have the same loss, "
                "as when the quantile falls in a gap between the labels"
            )
        if assessment:
            reliability = Reliability(assessment, place, estimate.regression, design, scanner.tally)
            models[place] = _with_errors(model, reliability)
            reliability.warn(fit, estimate.regression.coefficients(estimate.x))
    return models


def _warn_if_far(fit: str, norm: float | None, least: float) -> None:
    if norm is None:
        warn(f"{fit} may be far from the optimum, as a coreset can be at high p; {_EXACTLY}")
    elif norm > FAR * least:
        excess = f"{norm / least:.3g} times" if least else "far above"
        warn(f"the norm of {fit} may be {excess} the least; {_EXACTLY}")


def _with_errors(model: Model, reliability: Reliability) -> Model:
    assessment, place = reliability.assessment, reliability.place
    loss = float(assessment.losses[place]) if model.objective is None else model.objective
    null = float(assessment.null_losses[place])
    errors = reliability.attributes([name for name, _ in model._estimates])
    return replace(model, objective=loss, pseudo_r2=1 - loss / null if null else None, **errors)


def _model(
    estimate: Estimate,
    design: Design,
    scanner: Scanner,
    method: str,
    p: float | None,
    aliased: tuple[str, ...],
) -> Model:
    target, first = estimate.regression.target, int(design.intercept)
    names, features = design.feature_names, np.asarray(target.features, int)
    values = estimate.regression.coefficients(estimate.x)[features].tolist()
    loss = estimate.objective
    return Model(
        label=design.names[target.label],
        method=method,
        quantile=target.quantile if p is None else None,
        p=p,
        coefficients=dict(zip(names, values[first:])),
        intercept=values[0] if first else 0.0,
        objective=None if loss is None else float(loss),
        lower_bound=None if estimate.lower_bound is None else float(estimate.lower_bound),
        certified=bool(estimate.certified),
        rows=scanner.tally.rows,
        dropped_rows=scanner.tally.dropped,
        passes=scanner.passes,
        _terms=design.features,
        _has_intercept=design.intercept,
        _aliased=aliased,
        _formula=design.formula,
        _timings=tuple(scanner.log.entries),
    )
