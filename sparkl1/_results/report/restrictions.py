"""Find the coefficients that terms name, and their covariance in one model or between quantiles."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sparkl1._data.columns import find_column, listing, repeated
from sparkl1._errors import InputError
from sparkl1._linalg.covariance import WAYS, Covariance, candidates
from sparkl1._numeric import Array, Indices
from sparkl1._results.record import Record
from sparkl1._results.report.entries import LISTED_LEVELS, Entry, entries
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
    tested = set(names) - set(model._aliased) - set(model._absorbed if terms is None else ())
    if not tested:
        raise InputError("there is nothing to test: no term, or only aliased ones")
    return np.flatnonzero([name in tested for name, _ in model._estimates])


def by_entry(
    models: Sequence[Record], terms: Any, listing: Callable[[Record], list[Entry]], level: float
) -> dict[str, dict[int, Entry]]:
    """Map each entry's name to the models that have it. Without `terms`, `listing` chooses them.

    A term may be one level of a large factor, and some of the models may lack it.
    """
    found: dict[str, dict[int, Entry]] = {}
    for term in [terms] if terms is None or isinstance(terms, str) else terms:
        faults = []
        for place, model in enumerate(models):
            try:
                for entry in listing(model) if term is None else _entries_of(model, term, level):
                    found.setdefault(entry.name, {})[place] = entry
            except InputError as error:
                faults.append(error)
        if len(faults) == len(models):
            raise faults[0]
    if not found:
        raise InputError("name at least one term")
    return found


def _entries_of(model: Record, term: str, level: float) -> list[Entry]:
    names, groups = [name for name, _ in model._estimates], model._groups
    own = {term} if term in names else {names[place] for place in places_of(model, [term])}
    listed = entries(model, len(names) + 1 if len(own) == 1 else LISTED_LEVELS, level)
    return [entry for entry in listed if own.intersection(groups.get(entry.name, [entry.name]))]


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
    """Return the `candidates` for the covariance at these places, which are in rising order."""
    covariance = _covering(model, places)
    covariance = covariance.take(np.isin(covariance.places, places))
    if np.isnan(matrices := np.array(candidates(covariance, Covariance.matrix))).any():
        raise InputError(
            "with clusters, the levels of so large a factor can only be tested one by one"
        )
    order = np.argsort(covariance.places)
    return matrices[:, order][:, :, order]


def covariance_of_steps(models: Sequence[Record], places: Indices) -> Array:
    """Return the `candidates` for the covariance of the changes from each quantile to the next."""
    families = {each._errors.covariance and each._errors.covariance.family for each in models}
    covariances = [_covering(each, places) for each in models[:1]]
    if len(families) > 1 == len({str(family).split()[0] for family in families if family}):
        raise InputError("these quantiles' errors need different methods; ask for 'bootstrap'")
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
    shapes = {(own.joint_root.shape[1], not own.less, not own.first_way) for own in covariances}
    if len(shapes) > 1:
        raise InputError("the models' covariances do not fit together; was their file edited?")
    matrices = np.array(candidates(_Joint.of(covariances, rows), partial(_products, models)))
    steps = np.diff(np.diff(matrices, axis=1), axis=3)
    return steps.reshape(len(matrices), (len(models) - 1) * len(places), -1)


def df_of_steps(models: Sequence[Record], restrictions: int) -> float:
    """Return the degrees of freedom between quantiles. For independent rows they are R's."""
    rows = models[0]._errors.df + models[0]._rank
    if any(model._errors.is_empirical for model in models):
        return min(model._errors.df for model in models)
    return len(models) * rows - restrictions


def joint_places(covariance: Covariance) -> Indices:
    return covariance.places[: covariance.first_level]


class _Joint(NamedTuple):
    """This is the root of some coefficients in several models, by model and coefficient."""

    root: Array
    less: "_Joint | None"
    first_way: "_Joint | None"

    @classmethod
    def of(cls, covariances: Sequence[Any], rows: Sequence[Indices]) -> "_Joint":
        root = np.array([own.joint_root[places] for own, places in zip(covariances, rows)])
        ways = ([getattr(own, name) for own in covariances] for name in WAYS)
        return cls(root, *(cls.of(way, rows) if way[0] else None for way in ways))


def _products(models: Sequence[Record], joint: _Joint) -> Array:
    inference, root = models[0]._errors.jointly, joint.root
    if inference.is_empirical:
        return np.tensordot(root, root, (2, 2))
    noise, bias = np.split(root, [root.shape[2] - inference.has_bias], axis=2)
    correlations = _correlations(np.array([model.quantile for model in models]))[:, None, :, None]
    return np.tensordot(noise, noise, (2, 2)) * correlations + np.tensordot(bias, bias, (2, 2))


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
