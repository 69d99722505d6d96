"""Estimates over numbered columns become models with names, and warnings."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._api.choice import Support
from sparkl1._api.reliability import Reliability
from sparkl1._data.columns import listing
from sparkl1._data.design.request import Design
from sparkl1._data.design.terms import coefficient_names, model_terms
from sparkl1._engines.runner import PassRunner
from sparkl1._errors import warn
from sparkl1._inference.assessment import Assessment
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._results.model import Model
from sparkl1._results.record import provenance

FAR = 1.01  # an approximation warns if its norm may exceed the optimum by this factor
_EXACTLY = "method='exact' finds that"
AMBIGUOUS = "the solution for {fit} is far from unique"
_GO_ON = "raise max_passes or sample_size"
_SHIFT = (
    "the optimum's coefficients lose their fit when rounded to doubles: subtract an offset from "
    "features that are far from zero beside their range"
)
_RESCALE = (
    "more passes will not help: rescale labels, features or weights that span many orders of "
    "magnitude, leave out columns that nearly depend on others, or raise a small sample_size"
)


def models_of(
    estimates: Sequence[Estimate],
    design: Design,
    runner: PassRunner,
    method: str,
    p: float | None = None,
    assessment: Assessment | None = None,
) -> list[Model]:
    """Turn estimates that share their features into named models, and warn of any problems."""
    columns = design.column_names
    first = max((each.regression for each in estimates), key=lambda own: not own.target.alpha)
    aliased, absorbed = [columns[column] for column in first.aliased], _absorbed(first, design)
    if aliased:
        few = runner.tally.rows < len(first.target.features)
        message = aliasing_notice(aliased)
        message += " (there are fewer rows than columns)" * few
        for factor in dict.fromkeys(absorbed.values()):
            own = [columns[column] for column, name in absorbed.items() if name == factor]
            message += (
                f". {listing(own, 6)}: absorbed by the effects of {factor!r}, so any other "
                "coefficient would fit as well, and there is no standard error"
            )
        warn(message)
    if doubtful := [columns[column] for column in first.space.doubtful]:
        warn(
            f"{listing(doubtful, 50)}: nearly dependent on earlier columns, like rounded shares "
            "that sum to 1. Their coefficients may be huge and mean nothing; leave one out"
        )
    models = [_model(each, design, runner, method, p, columns) for each in estimates]
    for place, estimate in enumerate(estimates):
        if estimate.regression.aliased:
            weights = _unidentified(estimate.regression, design)
            names = tuple(
                columns[column] for column in absorbed if not estimate.regression.target.alpha
            )
            models[place] = replace(models[place], _unidentified=weights, _absorbed=names)
    findings = _Findings()
    for place, (model, estimate) in enumerate(zip(models, estimates)):
        if model.lower_bound is not None and not model.certified:
            gap = (model.objective or 0) - model.lower_bound
            advice = _RESCALE if estimate.beyond_precision else _GO_ON
            advice = _SHIFT if estimate.lost_in_doubles else advice
            cause = f"the loss is within {gap:.3g} of the optimum; {advice}"
            findings.add(model, f"{{fit}} is not certified after {model.passes} passes", cause)
        if estimate.estimated_optimum is not None:
            _warn_if_far(_named([model]), model.objective, estimate.estimated_optimum)
        if estimate.ambiguous:
            findings.add(model, AMBIGUOUS, ambiguity([columns[k] for k in estimate.ambiguous]))
        if assessment:
            support = Support(assessment, place, estimate.regression, design, runner.tally)
            coefficients = estimate.regression.coefficients(estimate.x)
            reliability = Reliability(support, coefficients, list(absorbed))
            doubts = list(reliability.doubts())
            for finding, cause in doubts:
                findings.add(model, finding.format(" for {fit}"), cause)
            sentences = [f"{finding.format('')}: {cause}" for finding, cause in doubts]
            models[place] = _with_errors(model, reliability, sentences)
    findings.warn()
    return models


def ambiguity(columns: Sequence[str]) -> str:
    return (
        f"quite other coefficients of {listing(columns)} have the same loss, as when the "
        "quantile falls in a gap between the labels"
    )


def aliasing_notice(columns: Sequence[str]) -> str:
    return f"{listing(columns, 50)}: linearly dependent on earlier columns, so set to 0"


class _Findings:
    """This collects problems and gives one warning for each cause, however many models share it."""

    def __init__(self) -> None:
        self.found: dict[tuple[str, str], list[tuple[Model, str]]] = {}

    def add(self, model: Model, finding: str, cause: str) -> None:
        # Causes that differ only in their names and counts are of one kind.
        kind = re.sub(r"'.*'( and \S+ more)?|\d[\d.,e+-]*", "", cause)
        self.found.setdefault((finding, kind), []).append((model, cause))

    def warn(self) -> None:
        for (finding, _), cases in self.found.items():
            models, causes = zip(*cases)
            example = f"for {_named(models[:1])}, " * (len(set(causes)) > 1)
            warn(f"{finding.format(fit=_named(models))}: {example}{causes[0]}")


def _named(models: Sequence[Model]) -> str:
    if models[0].p is not None:
        return f"the L{models[0].p:g} fit of {models[0].label!r}"
    by_label: dict[str, list[str]] = {}
    for model in models:
        lasso = f" with alpha {model.alpha:g}" * bool(model.alpha)
        by_label.setdefault(model.label, []).append(f"{model.quantile:g}{lasso}")
    return " and ".join(
        f"quantile {', '.join(own)} of {label!r}" for label, own in by_label.items()
    )


def _absorbed(regression: Regression, design: Design) -> dict[int, str]:
    """Map each column absorbed by a finer factor to that factor, whose levels got the zeros."""
    if not regression.aliased:
        return {}
    terms = (term for term in model_terms(design.features) for _ in range(term.width))
    owners = dict(zip(design.feature_columns()[0], terms))
    found: dict[int, str] = {}
    kept = owners.keys() - regression.aliased
    for relation in regression.space.relations:
        if relation.column not in kept and (factor := owners.get(relation.column)):
            columns = kept.intersection(relation.columns.tolist())
            found |= {each: factor.name for each in columns if owners[each].width < factor.width}
    counts = Counter(owners[column].name for column in found)
    return {k: found[k] for k in sorted(found) if counts[owners[k].name] == owners[k].width}


def _unidentified(regression: Regression, design: Design) -> tuple[tuple[str | None, float], ...]:
    features, terms = np.asarray(regression.target.features, int), model_terms(design.features)
    is_level = np.zeros(len(regression.units), bool)
    marks = [bool(term.levels) or term.name in design.roles.sloped for term in terms]
    is_level[features[design.intercept :]] = np.repeat(marks, [term.width for term in terms])
    weights = regression.unidentified(is_level)[features].tolist()
    names = [None] * design.intercept + coefficient_names(terms)
    return tuple((name, weight) for name, weight in zip(names, weights) if weight)


def _warn_if_far(fit: str, norm: float | None, least: float) -> None:
    if norm is None:
        warn(f"{fit} may be far from the optimum, as a coreset can be at high p; {_EXACTLY}")
    elif norm > FAR * least:
        excess = f"{norm / least:.3g} times" if least else "far above"
        warn(f"the norm of {fit} may be {excess} the least; {_EXACTLY}")


def _with_errors(model: Model, reliability: Reliability, doubts: Sequence[str]) -> Model:
    assessment, place = reliability.support.assessment, reliability.support.place
    loss = float(assessment.losses[place]) if model.objective is None else model.objective
    null = float(assessment.null_losses[place])
    errors = reliability.attributes([name for name, _ in model._estimates], doubts)
    return replace(model, objective=loss, pseudo_r2=1 - loss / null if null else None, **errors)


def _model(
    estimate: Estimate,
    design: Design,
    runner: PassRunner,
    method: str,
    p: float | None,
    columns: Sequence[str],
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
        alpha=target.alpha,
        coefficients=dict(zip(names, values[first:])),
        intercept=values[0] if first else 0.0,
        objective=None if loss is None else float(loss),
        lower_bound=None if estimate.lower_bound is None else float(estimate.lower_bound),
        certified=bool(estimate.certified),
        rows=runner.tally.rows,
        dropped_rows=runner.tally.dropped,
        passes=runner.passes,
        _terms=model_terms(design.features),
        _has_intercept=design.intercept,
        _aliased=tuple(columns[each] for each in estimate.regression.aliased),
        _formula=design.formula,
        _label_kind=design.labels[target.label - len(design.names)].kind,
        _orders=tuple(design.orders.items()),
        _timings=tuple(runner.log.entries),
        _fields=tuple(design.fields),
        **provenance(),
    )
