"""This module offers a faster drop-in replacement for scikit-learn's `QuantileRegressor`."""

from typing import Any, Self

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array, issparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, validation

from sparkl1._api.fitting import FitOptions
from sparkl1._api.vectors import fit_vectors
from sparkl1._data.tables.vectors.source import of_matrix
from sparkl1._data.tables.vectors.sparse_parts import is_wide
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.model import Model
from sparkl1._results.storage import document

__all__ = ["QuantileRegressor"]
_SPARSE = ["csr", "csc", "coo"]


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """This regressor minimises the weighted mean pinball loss plus alpha·‖coef_‖₁.

    X may be dense or sparse, and a sparse X stays sparse. `solver` and `solver_options`
    are accepted as scikit-learn's are, and ignored. After `fit` there are `coef_`,
    `intercept_`, `n_iter_` (the passes over the data) and `model_`, the `sparkl1.Model`.

    >>> QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 5, 700, 9]).coef_
    array([2.])
    """

    def __init__(
        self,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        *,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.solver, self.solver_options = solver, solver_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of X and the labels y, with optional row weights, and return self."""
        options = FitOptions(
            quantiles=[self.quantile],
            intercept=self.fit_intercept,
            alpha=self.alpha,
            weight=None if sample_weight is None else "sample_weight",
            missing="error",
        ).with_one_alpha()
        X, y = self._validated(X, y, y_numeric=True)
        others: dict[str, Array] = {"y": np.asarray(y, np.float64)}
        if sample_weight is not None:
            others["sample_weight"] = _weights(sample_weight, len(y))
        if issparse(X) or (self.alpha and is_wide(*X.shape)):
            source = of_matrix(csr_array(X), "X", others, bool(self.alpha))
            self.model_ = fit_vectors(source, options)
        else:
            columns = {f"X[{place}]": each for place, each in enumerate(np.ascontiguousarray(X.T))}
            (self.model_,) = options.fit(pa.table(columns | others), ["y"], list(columns))
        self.coef_ = np.array(list(self.model_.coefficients.values()))
        self.intercept_, self.n_iter_ = self.model_.intercept, self.model_.passes
        return self

    def predict(self, X: Any) -> Array:
        """Return the fitted quantile for each row of X."""
        validation.check_is_fitted(self)
        return self._validated(X, reset=False) @ self.coef_ + self.intercept_

    def __getstate__(self) -> dict[str, Any]:
        """Store `model_` as its JSON, so that skops and MLflow meet no private type."""
        state = dict(super().__getstate__())
        return state | ({"model_": document.dumps([self.model_])} if "model_" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(text := state.get("model_"), str):
            state = state | {"model_": Model(**document.loads(text, "the saved regressor")[0])}
        super().__setstate__(state)

    def _validated(self, *arrays: Any, **options: Any) -> Any:
        # Before scikit-learn 1.6, this function was a method.
        check = getattr(validation, "validate_data", None) or type(self)._validate_data
        return check(self, *arrays, accept_sparse=_SPARSE, dtype=np.float64, **options)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _weights(given: Any, rows: int) -> Array:
    if np.isscalar(given):
        given = np.full(rows, given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but there are {rows} rows")
    return weights
