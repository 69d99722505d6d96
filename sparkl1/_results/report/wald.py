"""Run Wald tests that coefficients have given values, or are equal across quantiles."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sparkl1._errors import InputError, explaining, warn
from sparkl1._numeric import Array, Indices
from sparkl1._results.inference import Inference
from sparkl1._results.record import Record
from sparkl1._results.report.restrictions import (
    as_models,
    by_place,
    covariance_of_steps,
    covariance_within,
    df_of_steps,
    joint_places,
    places_of,
)
from sparkl1._results.report.table import estimates

# A joint test is refused if √restrictions × the coefficients tested exceeds this share of the rows
# in the kernel. There, a test at 5% rejected about 8% in simulations.
MOST_CROWDING = 0.15
SINGULAR = 1e-12  # of a variance: what the other restrictions may leave of it


@dataclass(frozen=True)
class WaldTest:
    """This is a Wald test's result. Under the null, `statistic` follows F(df, denominator_df)."""

    statistic: float
    df: int  # the number of restrictions
    denominator_df: float
    p_value: float


@explaining
def wald_test(
    models: Record | Sequence[Record],
    terms: str | Iterable[str] | Mapping[str, float] | None = None,
) -> WaldTest:
    """Test that `terms` are all zero in one model, or are each equal across several.

    A term is a coefficient's name, or a factor's for all its levels. The default is every slope.
    For one model, a dict gives the values to test against in place of zero.
    Several models must be quantiles of one label, from one call of `fit_many`.
    """
    several = as_models("wald_test", models)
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
    places = places_of(model, given or terms)
    matrix, values = covariance_within(model, places), estimates(model) - by_place(model, given)
    _refuse_crowded([model], len(places), len(places))
    return _test(values[places], matrix, model._errors, model._errors.df)


def _across(models: Sequence[Record], terms: str | Iterable[str] | None) -> WaldTest:
    places = places_of(first := models[0], terms)
    if terms is None:
        places = _without_large_factor(first, places)
    matrix = covariance_of_steps(models, places)
    steps = np.diff([estimates(each)[places] for each in models], axis=0).ravel()
    _refuse_crowded(models, len(places), len(steps))
    return _test(steps, matrix, first._errors.jointly, df_of_steps(models, len(steps)))


def _refuse_crowded(models: Sequence[Record], tested: int, restrictions: int) -> None:
    """If the density rests on few rows, each variance is a bit small, and that adds up."""
    share = tested / models[0]._rank
    crowding = max(model._errors.crowding for model in models) * share * np.sqrt(restrictions)
    if restrictions > 1 and crowding > MOST_CROWDING:
        raise InputError(
            f"the kernel has too few rows near the plane for {restrictions:,} restrictions, so "
            "the test would reject too often; fit with standard_errors='bootstrap'"
        )


def _test(values: Array, covariances: Array, inference: Inference, df: float) -> WaldTest:
    """Run the F test that `values` are zero, with the covariance that gives the largest p-value.

    A sample covariance gets Hotelling's correction.
    """
    from scipy.special import fdtrc

    count, shrink = len(values), 1.0
    if inference.is_empirical:
        df = inference.df - count + 1
        shrink = df / inference.df
    if df <= 0:
        raise InputError(f"{count:,} restrictions need more rows, clusters or replicates")
    distance = min(_squared_distance(values, covariance) for covariance in covariances)
    if distance == np.inf:
        raise InputError("the covariance of these terms is singular; test fewer of them")
    statistic = shrink * distance / count
    return WaldTest(statistic, count, df, float(fdtrc(count, df, statistic)))


def _squared_distance(values: Array, covariance: Array) -> float:
    """Return Mahalanobis's, or infinity if the covariance is not positive definite."""
    from scipy.linalg import lapack, solve_triangular

    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    upper, order, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], tol=SINGULAR)
    if rank < len(values):
        return np.inf
    white = solve_triangular(upper, (values / scale)[order - 1], trans="T")
    return float(white @ white)


def _without_large_factor(model: Record, places: Indices) -> Indices:
    largest = max(model._terms, key=lambda term: term.width)
    own = set(largest.expanded())
    levels = np.array([name in own for name, _ in model._estimates])
    covariance, others = model._errors.covariance, places[~levels[places]]
    if covariance is None or largest.width < 2 or len(others) in (0, len(places)):
        return places
    if np.isin(places[levels[places]], joint_places(covariance)).any():
        return places
    warn(f"the test leaves out the levels of {largest.name!r}, which are too many")
    return others
