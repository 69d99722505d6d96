"""Tabulate a fit's coefficients with their intervals, and build their covariance matrix."""

import numpy as np
import pyarrow as pa

from sparkl1._errors import InputError
from sparkl1._linalg.covariance import Covariance, candidates
from sparkl1._numeric import Array
from sparkl1._results.record import Record

MOST_COVARIED = 10_000  # coefficients, whose matrix takes 800 MB


def statistics(record: Record, level: float) -> tuple[list[str], dict[str, Array]]:
    """Return the coefficients' names and their columns of statistics, with NaN where unknown."""
    names = [name for name, _ in record._estimates]
    free, inference = (-np.inf, np.inf), record._errors
    columns = with_intervals(estimates(record), standard_errors(record), inference.df, level)
    if absorbed := set(record._absorbed):
        columns["estimate"][[name in absorbed for name in names]] = np.nan
    if inference.bounds:
        bounds = np.array([inference.bounds.get(name, free) for name in names]).T
        columns["low"], columns["high"] = np.clip([columns["low"], columns["high"]], *bounds)
    return names, columns


def with_intervals(values: Array, errors: Array, df: float, level: float) -> dict[str, Array]:
    reach = p_values = errors
    if not np.isnan(errors).all():  # scipy.special is slow to import
        from scipy.special import stdtr, stdtrit

        reach, p_values = (
            stdtrit(df, (1 + level) / 2) * errors,
            2 * stdtr(df, -np.abs(values) / errors),
        )
    columns = {
        "estimate": values,
        "std_error": errors,
        "low": values - reach,
        "high": values + reach,
    }
    return columns | {"p_value": p_values}


def estimates(record: Record) -> Array:
    return np.array([value for _, value in record._estimates], float)


def standard_errors(record: Record) -> Array:
    known = record.standard_errors or {}
    errors = np.array([known.get(name, np.nan) for name, _ in record._estimates], float)
    return np.where(errors > 0, errors, np.nan)


def as_table(names: list[str], columns: dict[str, Array]) -> pa.Table:
    numbers = {name: pa.array(cells, from_pandas=True) for name, cells in columns.items()}
    return pa.table({"term": pa.array(names, pa.string()), **numbers})


def covariance_matrix(record: Record) -> Array | None:
    if record.standard_errors is None:
        return None
    if len(errors := standard_errors(record)) > MOST_COVARIED:
        raise InputError(
            f"the covariance of {len(errors):,} coefficients would take "
            f"{8e-9 * len(errors) ** 2:,.1f} GB; table() and wald_test do not need it"
        )
    matrix = np.full((len(errors), len(errors)), np.nan)
    if covariance := record._errors.covariance:
        matrix[np.ix_(covariance.places, covariance.places)] = candidates(
            covariance, Covariance.matrix
        )[0]
    matrix[np.isnan(errors)] = matrix[:, np.isnan(errors)] = np.nan
    np.fill_diagonal(matrix, errors**2)
    return matrix
