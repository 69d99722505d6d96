"""Define the fitted model, and the functions that predict with, save and load several at once."""

import os
from collections.abc import Sequence
from typing import Any, Unpack

import pyarrow as pa

from sparkl1._data.columns import repeated
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.whole import gathered
from sparkl1._errors import InputError, explaining
from sparkl1._numeric import Array
from sparkl1._results.inference import checked_level
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.predictor import LinearScorer, Predictor
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.sql_text import as_sql
from sparkl1._results.record import Record
from sparkl1._results.report.summary import Summary, summarise
from sparkl1._results.report.table import as_table, covariance_matrix, statistics
from sparkl1._results.storage import document, files

PathLike = str | os.PathLike[str]


class Model(Record):
    """This is a fitted linear model, from `fit` or `load`.

    `coefficients` is a dict by name, which leaves out the `intercept`. `objective` is the loss on
    the fitted rows, `lower_bound` a proven bound on the least loss, and `certified` says whether
    the two meet. `standard_errors` is a dict too, or None unless the fit asked for them.
    docs/api.md lists all the attributes.
    """

    @explaining
    def predict(
        self,
        data: Any,
        *,
        column: str = "prediction",
        unseen: str = "error",
        undefined: str = "error",
        interval: float | None = None,
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> Any:
        """Return the table with one more column, null where a feature is missing.

        A path gives a Spark DataFrame if there is a session, else an Arrow table. A dict of one row
        gives a dict, and a list of them a list. A level that the fit did not see is an error,
        unless `unseen` is "null", "median" (of that factor's effects) or "reference". So is an
        undefined term, such as log(0), unless `undefined` is "null". `interval=0.95` adds
        `prediction_low` and `prediction_high`: a confidence interval for the fitted quantile, and
        not a range for the label.
        """
        scoring = predictor([self], column, Rules(unseen, undefined), False, interval)
        return gathered(scoring.stream(data, spark, reading))

    @explaining
    def to_sql(self, *, unseen: str = "error", undefined: str = "error") -> str:
        """Return one Spark SQL expression that computes what `predict` does."""
        return as_sql(self._linear, Rules(unseen, undefined), self._fields)

    @explaining
    def table(self, level: float = 0.95) -> pa.Table:
        """Return an Arrow table of each coefficient's estimate and confidence interval at `level`.

        Its columns are term, estimate, std_error, low, high and p_value. What is unknown is null.
        """
        return as_table(*statistics(self, checked_level("level", level)))

    @property
    def covariance(self) -> Array | None:
        """Return the coefficients' covariance matrix, or None if there are no standard errors.

        It is in the order of `table()`, with NaN where an entry is unknown.
        """
        return covariance_matrix(self)

    def summary(self) -> Summary:
        """Return the coefficients and the fit's status as text, which notebooks show as HTML."""
        return summarise(self)

    def save(self, path: PathLike, *, spark: Any = None) -> None:
        """Write the model as JSON, for `load`. If the write fails, an old file there survives."""
        save_many([self], path, spark=spark)


@explaining
def predict_many(
    models: Sequence[Model],
    data: Any,
    *,
    sort: bool = False,
    column: str = "prediction",
    unseen: str = "error",
    undefined: str = "error",
    interval: float | None = None,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return the table with a column for each model, such as `prediction_q90`.

    If the labels differ too, the names are like `prediction_y_q90`. With `sort`, each row's
    predictions for a label are rearranged to rise with the quantile. The other options are those
    of `Model.predict`.
    """
    scoring = predictor(models, column, Rules(unseen, undefined), sort, interval)
    return gathered(scoring.stream(data, spark, reading))


def predictor(
    models: Sequence[Model],
    column: str,
    rules: Rules,
    sort: bool,
    interval: float | None,
    names: Sequence[str] | None = None,
) -> Predictor:
    names, rising, margins = names or output_names(models, column), [], {}
    if sort:
        by_alpha = is_path(models)
        fits = [(m.label, m.alpha * by_alpha) for m in models]
        ranked = sorted(
            (m.quantile, k, fit) for k, m, fit in zip(names, models, fits) if m.quantile
        )
        rising = [[name for _, name, own in ranked if own == fit] for fit in dict.fromkeys(fits)]
        rising = [group for group in rising if len(group) > 1]
    if interval is not None:
        if rising:
            raise InputError("sorted predictions have no intervals; ask for one or the other")
        level = checked_level("interval", interval)
        margins = {name: Margin.of(model, level) for name, model in zip(names, models)}
    return Predictor(LinearScorer([each._linear for each in models], rules), names, rising, margins)


def as_list(models: Any) -> list[Any]:
    """Return the items of a list or tuple, or else a list of the one value."""
    return list(models) if isinstance(models, (list, tuple)) else [models]


def output_names(models: Sequence[Model], column: str) -> list[str]:
    if len(models) == 1:
        return [column]
    labels, targets = {m.label for m in models}, {(m.label, _suffix(m)) for m in models}
    by_label, by_quantile, by_alpha = len(labels) > 1, len(targets) > len(labels), is_path(models)
    parts = (
        [model.label] * by_label
        + [_suffix(model)] * by_quantile
        + [_alpha_suffix(model)] * by_alpha
        for model in models
    )
    names = ["_".join([column, *own]) for own in parts]
    if not names or repeated(names):
        raise InputError("give one model for each label, quantile and alpha, and at least one")
    return names


def is_path(models: Sequence[Model]) -> bool:
    """Tell whether only the penalty sets some of the models apart."""
    return bool(repeated(f"{each.label} {_suffix(each)}" for each in models))


def _alpha_suffix(model: Model) -> str:
    return f"alpha{model.alpha:.10g}".replace(".", "_").replace("-", "_")


def _suffix(model: Model) -> str:
    return quantile_suffix(model.quantile) if model.quantile else f"p{model.p:g}".replace(".", "_")


def quantile_suffix(quantile: float) -> str:
    return f"q{100 * quantile:.10g}".replace(".", "_")


def save_many(models: Sequence[Model], path: PathLike, *, spark: Any = None) -> None:
    """Write several models to one file. A path with a scheme, such as s3a:, goes through Spark."""
    if not models:
        raise InputError("there are no models to save")
    files.write_text(os.fspath(path), document.dumps(models), spark)


def load_many(path: PathLike, *, spark: Any = None) -> list[Model]:
    """Return all the models in a file that `save_many` or `Model.save` wrote."""
    text = files.read_document(os.fspath(path), spark)
    return [Model(**arguments) for arguments in document.loads(text, os.fspath(path))]


def load(path: PathLike, *, spark: Any = None) -> Model:
    """Return the model in a file that `Model.save` wrote. For several, use `load_many`."""
    models = load_many(path, spark=spark)
    if len(models) > 1:
        raise InputError(f"{os.fspath(path)} holds {len(models)} models; read it with load_many")
    return models[0]
