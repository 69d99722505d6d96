"""Define the fitted model, and the functions that predict with, save and load several at once."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import pyarrow as pa

from sparkl1._data.columns import repeated
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.whole import gathered
from sparkl1._errors import InputError, explaining
from sparkl1._numeric import Array
from sparkl1._results.inference import checked_level
from sparkl1._results.predict.intervals import Margin
from sparkl1._results.predict.predictor import Predictor
from sparkl1._results.predict.rules import LENIENT, Rules
from sparkl1._results.predict.scorers import LinearScorer, Scorer, WithFallback
from sparkl1._results.predict.sql_text import as_sql
from sparkl1._results.record import Record, Target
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
        fallback: "Model | Sequence[Model] | None" = None,
        interval: float | None = None,
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> Any:
        """Return the table with one more column, null where a feature is missing.

        A path gives a Spark DataFrame if there is a session, else an Arrow table. A dict of one row
        gives a dict, and a list of them a list. A level that the fit did not see is an error,
        unless `unseen` is "null", "median" (of that factor's effects) or "reference". So is an
        undefined term, such as log(0), unless `undefined` is "null". `fallback` is a simpler model,
        which scores every row that this one cannot, and to which those two rules then apply.
        `interval=0.95` adds `prediction_low` and `prediction_high`: a confidence interval for the
        fitted quantile, and not a range for the label.
        """
        scoring = predictor([self], column, Rules(unseen, undefined), False, interval, fallback)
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
    models: Sequence[Model] | Mapping[str, Model],
    data: Any,
    *,
    sort: bool = True,
    column: str = "prediction",
    unseen: str = "error",
    undefined: str = "error",
    fallback: Model | Sequence[Model] | None = None,
    interval: float | None = None,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return the table with a column for each model, such as `prediction_q90`.

    If the labels differ too, the names are like `prediction_y_q90`, and a dict's are its keys.
    Each row's predictions for a label are rearranged to rise with the quantile, unless `sort` is
    false. The other options are those of `Model.predict`.
    """
    scoring = predictor(models, column, Rules(unseen, undefined), sort, interval, fallback)
    return gathered(scoring.stream(data, spark, reading))


def predictor(
    given: Any, column: str, rules: Rules, sort: bool, interval: float | None, fallback: Any
) -> Predictor:
    """Prepare a Model, a list of them, or a dict of them by the names of their columns."""
    is_named = isinstance(given, Mapping)
    models = model_list("models", list(given.values()) if is_named else given)
    names, margins = list(map(str, given)) if is_named else output_names(models, column), {}
    if interval is not None:
        level = checked_level("interval", interval)
        margins = {name: Margin.of(model, level) for name, model in zip(names, models)}
    rising = [[names[place] for place in own] for own in quantile_sets(models)] if sort else []
    return Predictor(scorer_of(models, rules, fallback), names, rising, margins)


def scorer_of(models: Sequence[Model], rules: Rules, fallback: Any) -> Scorer:
    make = partial(LinearScorer, [model._linear for model in models])
    return with_fallback(make, rules, [model._target for model in models], fallback)


def with_fallback(
    make: Callable[[Rules], Scorer], rules: Rules, targets: Sequence[Target], fallback: Any
) -> Scorer:
    """Make a scorer. If there is a fallback, it gets the rules, and the rows that are left."""
    if fallback is None:
        return make(rules)
    spares, chosen = model_list("fallback", fallback), []
    for target in targets:
        if len(own := [model for model in spares if model._target == target]) != 1:
            raise InputError(f"`fallback` needs one model of {target}, and has {len(own)}")
        chosen += own
    return WithFallback(make(LENIENT), scorer_of(chosen, rules, None))


def quantile_sets(models: Sequence[Model]) -> list[list[int]]:
    """Return the places of the models that must not cross, by rising quantile.

    Where a quantile occurs twice, each kind of fit has its own set.
    """
    has_rivals, sets = is_path(models), dict[Any, list[tuple[float, int]]]()
    for place, model in enumerate(models):
        label, quantile, _ = model._target
        kind = model.alpha, model.method, model.rows, *(term.name for term in model._terms)
        if quantile:
            sets.setdefault((label, kind * has_rivals), []).append((quantile, place))
    distinct = (sorted(pairs) for pairs in sets.values() if len(dict(pairs)) == len(pairs) > 1)
    return [[place for _, place in pairs] for pairs in distinct]


def model_list(what: str, given: Any) -> list[Model]:
    if not (models := as_list(given)):
        raise InputError(f"`{what}` has no models")
    for other in (model for model in models if not isinstance(model, Model)):
        advice = "; give list(models.values())" * isinstance(other, Mapping)
        raise InputError(
            f"`{what}` must be a Model or a list of them, not {type(other).__name__}{advice}"
        )
    return models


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
    files.write_text(os.fspath(path), document.dumps(model_list("models", models)), spark)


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
