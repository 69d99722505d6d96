"""`calibrate` moves intercepts by split conformal prediction, so that a P90 covers 90%."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any, Unpack

import numpy as np

from sparkl1._data.files.options import ReadOptions
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError, explaining, warn
from sparkl1._evaluation.evaluate import lineup
from sparkl1._evaluation.held_out import HeldOut, Scored, Subject
from sparkl1._passes.order_statistics import Columns, Histograms, RankPass, Selection, select
from sparkl1._results.model import Model, as_list

ROUNDING = 2.0**-39  # of a prediction's size: well above what `evaluate` takes for a tie
EXACT_STEP = 2.0**-16  # multiples of this are summed with no rounding


@explaining
def calibrate(
    models: Model | Sequence[Model],
    data: Any,
    *,
    unseen: str = "null",
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return the models, each with an order statistic of its residuals added to its intercept.

    The rows must be ones that the fit did not see. Of n residuals, the k-th smallest is taken:
    k = ⌈τ(n + 1)⌉ from the median up, and ⌊τ(n + 1)⌋ below it. Rows that a model cannot score are
    left out, with a warning; give the `unseen` that it will predict with.

    >>> import pyarrow as pa, sparkl1
    >>> model = sparkl1.fit(pa.table({"y": [1, 2, 3]}), "y ~ 1", quantile=0.9)
    >>> calibrate(model, pa.table({"y": range(1, 20)})).intercept
    18.0
    """
    given = _quantile_models(models)
    held_out = HeldOut.of(data, spark, reading, lineup(given, unseen, None))
    subjects = held_out.models.subjects
    selections = {"all": Selection(lambda _: ())}
    for each in subjects:
        selections[f"residual {each.name}"] = Selection(partial(_with_neighbours, each))
        selections[f"size {each.name}"] = Selection(lambda count: [count // 2] * bool(count))
    with held_out.engine((), _residuals, True) as engine:
        log = PassLog()

        def run(work: RankPass) -> Histograms:
            histograms = log.run(engine, work)
            engine.confirm_all_was_read()
            return histograms

        select(selections, run)
    found = [
        _shifted(model, each, selections[f"residual {each.name}"], selections[f"size {each.name}"])
        for model, each in zip(given, subjects)
    ]
    rows = selections["all"].count
    if lost := rows - min(selections[f"residual {each.name}"].count for each in subjects):
        warn(
            f"left out {lost:,} of {rows:,} rows, for a missing or undefined value or a level "
            "that the fit did not see"
        )
    return found[0] if isinstance(models, Model) else found


def _quantile_models(models: Any) -> list[Model]:
    given = as_list(models)
    if not given or not all(isinstance(each, Model) for each in given):
        raise InputError("`calibrate` takes a Model or a list of them, such as one group's")
    if any(each.quantile is None for each in given):
        raise InputError("a model from `fit_lp` has no quantile to calibrate")
    return given


def _residuals(rows: Scored) -> Columns:
    columns = {"all": np.zeros(rows.labels.shape[1])}
    for place, (labels, predictions) in enumerate(zip(rows.labels, rows.predictions)):
        is_scored = ~np.isnan(residuals := labels - predictions)
        columns[f"residual {place}"] = residuals[is_scored]
        columns[f"size {place}"] = np.abs(predictions[is_scored])
    return rows.identity, columns


def _rank(subject: Subject, count: int) -> int:
    """Return the index of the order statistic. Fractions are used, as 0.07 · 100 > 7 in floats."""
    share = Fraction(subject.quantile or 0).limit_denominator(10**12)
    k = (math.ceil if 2 * share >= 1 else math.floor)(share * (count + 1))
    if not 1 <= k <= count:
        tail = min(share, 1 - share)
        least = f"at least {math.ceil(1 / tail) - 1:,}" if tail else "more"
        raise InputError(
            f"calibrating {subject.target} needs {least} "
            f"rows that the model can score, and the data has {count:,}"
        )
    return k - 1


def _with_neighbours(subject: Subject, count: int) -> range:
    rank = _rank(subject, count)
    return range(max(0, rank - 1), min(count, rank + 2))


def _shifted(model: Model, subject: Subject, residuals: Selection, sizes: Selection) -> Model:
    shift = residuals.values[_rank(subject, residuals.count)]
    rounding = ROUNDING * (sum(sizes.values.values()) + abs(model.intercept) + abs(shift))
    is_tied = sum(abs(each - shift) <= rounding for each in residuals.values.values()) > 1
    numbers = np.array([shift, model.intercept, *model.coefficients.values()])
    if is_tied and np.fmod(numbers, EXACT_STEP).any():
        # Many labels lie on the new prediction, and rounding must not decide their side.
        shift += math.copysign(2 * rounding, (model.quantile or 0) - 0.5)
    earlier = model.calibration["shift"] if model.calibration else 0.0
    return replace(
        model,
        method="calibrated",
        intercept=model.intercept + shift,
        calibration={"shift": earlier + shift, "rows": residuals.count},
        certified=False,
        objective=None,
        lower_bound=None,
        pseudo_r2=None,
        standard_errors=None,
        _inference=None,
        _has_intercept=True,
    )
