"""Find the coefficients that terms name, and their covariance in one model or between quantiles."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sparkl1._data.columns import find_column, listing, repeated
from sparkl1._errors import InputError
from sparkl1._linalg.covariance import Covariance
from sparkl1._numeric import Array, Indices
from sparkl1._results.record import Record
from sparkl1._results.report.table import standard_errors

MOST_RESTRICTIONS = 6000


def as_models(function: str, models: Any) -> list[Record]:
    several = list(models) if isinstance(models, Iterable) else [models]
    if not several or not all(isinstance(each, Record) for each in several):
        raise InputError(f"{function} needs a model, or a list of models")
    return several


def places_of(model: Record, terms: str | Iterable[str] | None) -> Indices:
    """Return the terms' indices in the coefficient table, leaving out aliased columns."""
    groups = {name: [name] for name, _ in model._estimates} | model._groups
    if terms is None:  # a factor with no reference is the intercept
        effects = model._fixed_effects
        slopes = (term for term in model._terms if term.has_reference and term.name not in effects)
        names = [name for term in slopes for name in term.expanded()]
    else:
        keys, several = list(groups), isinstance(terms, Iterable) and not isinstance(terms, str)
        given = list(map(str, terms if several else [terms]))
        for name in set(given) & references_of(model):
            raise InputError(f"{name!r} is its factor's reference, and has no coefficient")
        spellings = {_unordered(each): each for each in model._formula_terms}
        found = (
            own if own in groups else spellings.get(_unordered(own)) or keys[find_column(own, keys)]
            for own in given
        )
        names = [name for each in found for name in groups[each]]
    tested = set(names) - set(model._aliased)
    if not tested:
        raise InputError("there is nothing to test: no term, or only aliased ones")
    return np.flatnonzero([name in tested for name, _ in model._estimates])


def references_of(model: Record) -> set[str]:
    return {f"{t.name}={t.levels[0]}" for t in model._terms if t.levels and t.has_reference}


def _unordered(term: str) -> frozenset[str]:
    """Return a key that ignores spaces and order, so a:bs(x,df=4) matches bs(x, df=4):a."""
    return frozenset(term.replace(" ", "").split(":"))


def by_place(model: Record, given: Mapping[str, Any]) -> Array:
    """Spread numbers over the coefficient table, with 0 elsewhere. A factor's is for all levels."""
    values = np.full(len(model._estimates), np.nan)
    for term, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"the value of {term!r} must be a finite number, not {value!r}")
        if not np.isnan(values[places := places_of(model, [term])]).all():
            raise InputError(f"{term!r} is given two values")
        values[places] = value
    return np.nan_to_num(values)


def covariance_within(model: Record, places: Indices) -> Array:
    """Return the covariance of the coefficients at these places, which are in rising order."""
    covariance = _covering(model, places)
    covariance = covariance.take(np.isin(covariance.places, places))
    if np.isnan(matrix := covariance.matrix()).any():
        raise InputError(
            "with clusters, the levels of so large a factor can only be tested one by one"
        )
    order = np.argsort(covariance.places)
    return matrix[np.ix_(order, order)]


def covariance_of_steps(models: Sequence[Record], places: Indices) -> Array:
    """Return the covariance of the coefficients' changes from each quantile to the next."""
    families = {each._errors.covariance and each._errors.covariance.family for each in models}
    covariances = [_covering(each, places) for each in models[:1]]
    if len(families) > 1 or len({each.label for each in models}) > 1:
        raise InputError("the models must be quantiles of one label, from one call of fit_many")
    if repeated(str(each.quantile) for each in models):
        raise InputError("give each quantile only once")
    covariances += [_covering(each, places) for each in models[1:]]
    if None in families or not all(
        np.isin(places, joint_places(each)).all() for each in covariances
    ):
        raise InputError(
            "the covariance between quantiles is not kept for so many coefficients; "
            "test fewer quantiles, or other terms"
        )
    _require_few((len(models) - 1) * len(places))
    rows = [_rows(joint_places(each), places) for each in covariances]
    matrix = _products(covariances, rows).reshape(
        len(models), len(places), len(models), len(places)
    )
    if not models[0]._errors.is_empirical:
        matrix *= _correlations(np.array([each.quantile for each in models]))[:, None, :, None]
    return np.diff(np.diff(matrix, axis=0), axis=2).reshape((len(models) - 1) * len(places), -1)


def df_of_steps(models: Sequence[Record], restrictions: int) -> float:
    """Return the degrees of freedom between quantiles. For independent rows they are R's."""
    first, inference = models[0], models[0]._errors
    rows = inference.df + len(first._estimates) - len(first._aliased)
    return inference.df if inference.is_empirical else len(models) * rows - restrictions


def joint_places(covariance: Covariance) -> Indices:
    return covariance.places[: covariance.first_level]


def _products(covariances: Sequence[Covariance], rows: Sequence[Indices]) -> Array:
    if len({(each.joint_root.shape[1], each.less is None) for each in covariances}) > 1:
        raise InputError("the models' covariances do not fit together; was their file edited?")
    roots = np.vstack([each.joint_root[own] for each, own in zip(covariances, rows)])
    less = [each.less for each in covariances if each.less]
    return roots @ roots.T - (_products(less, rows) if less else 0)


def _covering(model: Record, places: Indices) -> Covariance:
    _require_few(len(places))
    names = np.array([name for name, _ in model._estimates], object)
    if len(unknown := names[places[np.isnan(standard_errors(model)[places])]]):
        raise InputError(f"there is no standard error for {listing(unknown)}, and so no test")
    covariance = model._errors.covariance
    if covariance is None or not np.isin(places, covariance.places).all():
        raise InputError(model._why_no_covariance)
    return covariance


def _require_few(restrictions: int) -> None:
    if restrictions > MOST_RESTRICTIONS:
        raise InputError(f"{restrictions:,} restrictions; the limit is {MOST_RESTRICTIONS:,}")


def _rows(known: Indices, places: Indices) -> Indices:
    order = np.argsort(known)
    return order[np.searchsorted(known[order], places)]


def _correlations(quantiles: Array) -> Array:
    """Return the correlations between a row's loss derivatives at each pair of quantiles."""
    deviations = np.sqrt(quantiles * (1 - quantiles))
    covariances = np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)
    return covariances / np.outer(deviations, deviations)
