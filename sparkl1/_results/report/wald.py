"""Run Wald tests that some coefficients are zero, or that slopes are equal across quantiles."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from sparkl1._data.columns import find_column, listing, repeated
from sparkl1._errors import InputError, warn
from sparkl1._linalg.covariance import Covariance
from sparkl1._numeric import Array, Indices
from sparkl1._results.inference import Inference
from sparkl1._results.record import Record
from sparkl1._results.report.table import standard_errors

MOST_RESTRICTIONS = 6000
MOST_CROWDING = 0.17  # here a test at 5% rejected about 10% in simulations
SINGULAR = 1e-12  # of a variance: what the other restrictions may leave of it


@dataclass(frozen=True)
class WaldTest:
    """This is a Wald test's result. Under the null, `statistic` follows F(df, denominator_df)."""

    statistic: float
    df: int  # the number of restrictions
    denominator_df: float
    p_value: float


def wald_test(
    models: Record | Sequence[Record],
    terms: str | Iterable[str] | Mapping[str, float] | None = None,
) -> WaldTest:
    """Test that `terms` are all zero in one model, or are each equal across several.

    A term is a coefficient's name, or a factor's for all its levels. The default is every slope.
    For one model, a dict gives the values to test against in place of zero.
    Several models must be quantiles of one label, from one call of `fit_many`.
    """
    several = list(models) if isinstance(models, Iterable) else [models]
    if not several or not all(isinstance(each, Record) for each in several):
        raise InputError("wald_test needs a model, or a list of models")
    if any(each.standard_errors is None for each in several):
        raise InputError("a test needs standard errors; fit with standard_errors=True")
    if len(several) > 1:
        if hasattr(terms, "items"):
            raise InputError("values can be tested in one model only; for several, list the terms")
        return _across(several, terms)
    if terms is None and isinstance(models, Iterable):
        raise InputError("equal slopes need at least two quantiles; or name the terms to test")
    (model,) = several
    given = dict(getattr(terms, "items", dict)())  # also a pandas Series
    places = _places(model, given or terms)
    covariance = _covering(model, places)
    matrix = covariance.take(np.isin(covariance.places, places)).matrix()
    if np.isnan(matrix).any():
        raise InputError(
            "with clusters, the levels of so large a factor can only be tested one by one"
        )
    order = covariance.places[np.isin(covariance.places, places)]
    _warn_if_crowded([model], len(order))
    return _test(
        (_values(model) - _hypothesis(model, given))[order], matrix, model._errors, model._errors.df
    )


def _hypothesis(model: Record, given: Mapping[str, Any]) -> Array:
    """Return each coefficient's value under the null. A factor's value applies to all levels."""
    values = np.full(len(model._estimates), np.nan)
    for term, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"the value of {term!r} must be a finite number, not {value!r}")
        if not np.isnan(values[places := _places(model, [term])]).all():
            raise InputError(f"{term!r} is given two values")
        values[places] = value
    return np.nan_to_num(values)


def _across(models: Sequence[Record], terms: str | Iterable[str] | None) -> WaldTest:
    first, inference = models[0], models[0]._errors
    families = {each._errors.covariance and each._errors.covariance.family for each in models}
    places = _places(first, terms)
    if terms is None:
        places = _without_large_factor(first, places)
    covariances = [_covering(each, places) for each in models[:1]]
    if len(families) > 1 or len({each.label for each in models}) > 1:
        raise InputError("the models must be quantiles of one label, from one call of fit_many")
    if repeated(str(each.quantile) for each in models):
        raise InputError("give each quantile only once")
    covariances += [_covering(each, places) for each in models[1:]]
    if None in families or not all(np.isin(places, _joint(each)).all() for each in covariances):
        raise InputError(
            "the covariance between quantiles is not kept for so many coefficients; "
            "test fewer quantiles, or other terms"
        )
    if len({each.joint_root.shape[1] for each in covariances}) > 1:
        raise InputError("the models' covariances do not fit together; was their file edited?")
    roots = np.vstack([each.joint_root[_rows(_joint(each), places)] for each in covariances])
    _require_few(len(roots) - len(places))
    matrix: Array = (roots @ roots.T).reshape(len(models), len(places), len(models), len(places))
    if not inference.is_empirical:
        matrix *= _correlations(np.array([each.quantile for each in models]))[:, None, :, None]
    differences = np.diff([_values(each)[places] for each in models], axis=0).ravel()
    matrix = np.diff(np.diff(matrix, axis=0), axis=2).reshape(len(differences), -1)
    _warn_if_crowded(models, len(differences))
    rows = inference.df + len(first._estimates) - len(first._aliased)
    return _test(differences, matrix, inference, len(models) * rows - len(differences))  # as R


def _warn_if_crowded(models: Sequence[Record], restrictions: int) -> None:
    """Warn if the density rests on few rows. Each variance is then a bit small, which adds up."""
    if max(each._errors.crowding for each in models) * np.sqrt(restrictions) > MOST_CROWDING:
        warn(
            f"the kernel has too few rows near the plane for {restrictions:,} restrictions, so "
            "the test may reject too often; try standard_errors='bootstrap'"
        )


def _test(values: Array, covariance: Array, inference: Inference, df: float) -> WaldTest:
    """Run the F test that `values` are zero. A sample covariance gets Hotelling's correction."""
    from scipy.linalg import lapack, solve_triangular
    from scipy.special import fdtrc

    count, shrink = len(values), 1.0
    if inference.is_empirical:
        df = inference.df - count + 1
        shrink = df / inference.df
    if df <= 0:
        raise InputError(f"{count:,} restrictions need more rows, clusters or replicates")
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    upper, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=SINGULAR)
    if rank < count:
        raise InputError("the covariance of these terms is singular; test fewer of them")
    white = solve_triangular(upper, (values / scale)[order - 1], trans="T")
    statistic = float(shrink * white @ white / count)
    return WaldTest(statistic, count, df, float(fdtrc(count, df, statistic)))


def _places(model: Record, terms: str | Iterable[str] | None) -> Indices:
    """Return the terms' indices in the coefficient table, leaving out aliased columns."""
    groups = {name: [name] for name, _ in model._estimates} | model._groups
    if terms is None:  # a factor with no reference is the intercept
        names = [name for term in model._terms if term.has_reference for name in term.expanded()]
    else:
        keys, several = list(groups), isinstance(terms, Iterable) and not isinstance(terms, str)
        given = list(map(str, terms if several else [terms]))
        references = (
            f"{t.name}={t.levels[0]}" for t in model._terms if t.levels and t.has_reference
        )
        for name in set(given) & set(references):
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


def _unordered(term: str) -> frozenset[str]:
    """Return a key that ignores spaces and order, so a:bs(x,df=4) matches bs(x, df=4):a."""
    return frozenset(term.replace(" ", "").split(":"))


def _without_large_factor(model: Record, places: Indices) -> Indices:
    largest = max(model._terms, key=lambda term: term.width)
    own = set(largest.expanded())
    levels = np.array([name in own for name, _ in model._estimates])
    covariance, others = model._errors.covariance, places[~levels[places]]
    if covariance is None or largest.width < 2 or not len(others):
        return places
    if np.isin(places[levels[places]], _joint(covariance)).any():
        return places
    warn(f"the test leaves out the levels of {largest.name!r}, which are too many")
    return others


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


def _joint(covariance: Covariance) -> Indices:
    return covariance.places[: covariance.first_level]


def _rows(known: Indices, places: Indices) -> Indices:
    order = np.argsort(known)
    return order[np.searchsorted(known[order], places)]


def _values(model: Record) -> Array:
    return np.array([value for _, value in model._estimates])


def _correlations(quantiles: Array) -> Array:
    """Return the correlations between a row's loss derivatives at each pair of quantiles."""
    deviations = np.sqrt(quantiles * (1 - quantiles))
    covariances = np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)
    return covariances / np.outer(deviations, deviations)
