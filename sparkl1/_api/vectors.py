"""Feature vectors are fitted here, with a coefficient for each position in the vector."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._api.fitting import FitOptions
from sparkl1._api.naming import aliasing_notice
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.vectors.layout import VectorLayout
from sparkl1._data.tables.vectors.source import VectorSource
from sparkl1._errors import warn
from sparkl1._results.inference import Inference
from sparkl1._results.model import Model


def fit_vectors(source: VectorSource, options: FitOptions) -> Model:
    layout, (label, *weight) = source.layout, source.others
    options = replace(
        options,
        weight=next(iter(weight), None),
        categorical=[layout.factor(run) for run in layout.runs],
        reference=layout.references(options.intercept, bool(options.alpha)),
    )
    (fitted,) = options.fit(source, [label], [name for name, _ in layout.schema])
    return by_position(fitted, layout, source.log.entries)


def by_position(fitted: Model, layout: VectorLayout, earlier: Sequence[tuple[str, float]]) -> Model:
    """Key the model by vector position. `earlier` times the passes that found the layout."""
    keys = [layout.key(position) for position in range(layout.size)]
    names = _fitted_names(layout, fitted)
    if set(names.values()) != set(fitted.coefficients):
        raise layout.changed()
    if (left_out := [key for key in keys if key not in names]) and not fitted.alpha:
        warn(aliasing_notice(left_out))
    values = {key: fitted.coefficients[name] for key, name in names.items()}
    aliased = set(fitted._aliased)
    zeroed = () if fitted.alpha else (k for k in keys if k not in names or names[k] in aliased)
    errors = fitted.standard_errors
    if errors is not None:
        constant = {"intercept": errors["intercept"]} if fitted._has_intercept else {}
        errors = constant | {key: errors[names[key]] if key in names else math.nan for key in keys}
    return replace(
        fitted,
        standard_errors=errors,
        _inference=_moved(fitted, keys, names),
        coefficients={key: values.get(key, 0.0) for key in keys},
        passes=len(earlier) + fitted.passes,
        _terms=tuple(Term(key, "number") for key in keys),
        _aliased=tuple(zeroed),
        _timings=(*earlier, *fitted._timings),
    )


def _moved(fitted: Model, keys: list[str], names: dict[str, str]) -> Inference | None:
    """Return the model's inference, with its covariance reindexed by vector position."""
    if (inference := fitted._inference) is None or inference.covariance is None:
        return inference
    first = int(fitted._has_intercept)
    new = {names[key]: place for place, key in enumerate(keys, first) if key in names}
    places = np.array([0] * first + [new[name] for name in fitted.coefficients])
    covariance = inference.covariance.at(places[inference.covariance.places])
    return replace(inference, covariance=covariance)


def _fitted_names(layout: VectorLayout, fitted: Model) -> dict[str, str]:
    """Map the key of each position that was given a coefficient to that coefficient's name."""
    numbers = np.concatenate([layout.numbers, *(each.positions for each in layout.parts)])
    names = {key: key for key in map(layout.key, numbers.tolist())}
    references = layout.references(fitted._has_intercept, bool(fitted.alpha))
    for run in layout.runs:
        factor = layout.factor(run)
        for position, level in zip(run.positions.tolist(), layout.levels(run)):
            if level != references.get(factor):
                names[layout.key(position)] = f"{factor}={level}"
    return names
