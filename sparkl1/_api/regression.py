"""`fit` and `fit_many` are the entry points for quantile regression."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

from sparkl1._api.fitting import Bounds, FitOptions
from sparkl1._api.options import names
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.opening import as_paths
from sparkl1._errors import InputError, explaining
from sparkl1._results.model import Model


@explaining
def fit(
    data: Any,
    label: str,
    features: Iterable[str] | None = None,
    *,
    quantile: float = 0.5,
    intercept: bool = True,
    alpha: float = 0.0,
    bounds: Bounds | None = None,
    standard_errors: bool | str = False,
    cluster: str | Sequence[str] | None = None,
    replicates: int | None = None,
    method: str = "exact",
    evaluate: bool = True,
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    sketch: str | None = None,
    scores: str | None = None,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Model:
    """Fit one quantile of `label`; the default, the median, is L1 regression.

    `data` is a Spark, pandas or Polars DataFrame, an Arrow table, or one or more paths. `label` may
    be a formula, such as "log(price) ~ bs(carat, df=6) + cut * depth". Otherwise `features=None`
    takes every other column that is not text. `method="exact"` returns the optimum with a proof,
    and `"coreset"` the paper's two-pass approximation. `alpha` is the lasso's penalty, on
    scikit-learn's scale. `standard_errors` may be True, "nid" or "bootstrap". `sample_size` caps
    the rows that a pass brings to the driver. See docs/api.md, and docs/files.md for the options
    that read files.

    >>> import pyarrow as pa
    >>> model = fit(pa.table({"x": [0, 1, 2, 3, 4], "y": [1, 3, 5, 700, 9]}), "y ~ x")
    >>> model.intercept, model.coefficients, model.certified
    (1.0, {'x': 2.0}, True)
    """
    options = FitOptions.among(locals() | {"quantiles": [quantile]}).with_one_alpha()
    _refuse_arrays(data, label)
    return options.fit(data, names("label", [label]), features, one_label=True)[0]


@explaining
def fit_many(
    data: Any,
    labels: str | Iterable[str],
    features: Iterable[str] | None = None,
    *,
    quantiles: Iterable[float] = (0.5,),
    intercept: bool = True,
    alpha: float | Iterable[float] = 0.0,
    bounds: Bounds | None = None,
    standard_errors: bool | str = False,
    cluster: str | Sequence[str] | None = None,
    replicates: int | None = None,
    method: str = "exact",
    evaluate: bool = True,
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    sketch: str | None = None,
    scores: str | None = None,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> list[Model]:
    """Fit every label at every quantile in shared passes, with the options of `fit`.

    Models come by label, then in the order of `quantiles`, then in that of `alpha` if it is a list.
    A row with any label missing is dropped for all. A formula may have several labels, as in
    "y + log(z) ~ x".
    """
    options = FitOptions.among(locals())
    _refuse_arrays(data, labels)
    return options.fit(data, names("labels", labels), features)


def _refuse_arrays(data: Any, label: Any) -> None:
    is_matrix = type(data).__module__.startswith(("numpy", "scipy.sparse"))
    is_matrix |= isinstance(data, list) and not isinstance(label, str) and not as_paths(data)
    if is_matrix or getattr(getattr(label, "dtype", None), "kind", None) == "f":
        raise InputError("for arrays X and y, use sparkl1.sklearn.QuantileRegressor().fit(X, y)")
