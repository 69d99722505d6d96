"""`calibrate` moves intercepts by split conformal prediction, so that a P90 covers 90%."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, Unpack

import numpy as np

from sparkl1._data.columns import folded
from sparkl1._data.files.options import ReadOptions
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError, explaining, warn
from sparkl1._evaluation.evaluate import lineup
from sparkl1._evaluation.held_out import HeldOut, Scored, Subject
from sparkl1._evaluation.segments import as_weights
from sparkl1._passes.order_statistics import (
    Columns,
    Histogram,
    Histograms,
    RankPass,
    Selection,
    select,
)
from sparkl1._results.model import Model, as_list

ROUNDING = 2.0**-39  # of a prediction's size: well above what `evaluate` takes for a tie
EXACT_STEP = 2.0**-16  # multiples of this are summed with no rounding


@explaining
def calibrate(
    models: Model | Sequence[Model],
    data: Any,
    *,
    weight: str | None = None,
    unseen: str = "null",
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return the models, each with an order statistic of its residuals added to its intercept.

    The rows must be ones that the fit did not see. Of n residuals, the k-th smallest is taken:
    k = ⌈τ(n + 1)⌉ from the median up, and ⌊τ(n + 1)⌋ below it. Rows that a model cannot score are
    left out, with a warning; give the `unseen` that it will predict with. Rows count by their
    `weight`, which by default is that of the fit.

    >>> import pyarrow as pa, sparkl1
    >>> model = sparkl1.fit(pa.table({"y": [1, 2, 3]}), "y ~ 1", quantile=0.9)
    >>> calibrate(model, pa.table({"y": range(1, 20)})).intercept
    18.0
    """
    given = _quantile_models(models)
    weights = _weight_column(given, weight)
    held_out = HeldOut.of(data, spark, reading, lineup(given, unseen, False, None), (), weights)
    for name in (
        own for own in weights if folded(own) not in {folded(k) for k, _ in held_out.source.schema}
    ):
        raise InputError(f"there is no column {name!r}; name the rows' weights with `weight`")
    subjects = held_out.models.subjects
    selections: dict[str, Any] = {"all": Selection(lambda _: ())}
    for each in subjects:
        selections[f"residual {each.name}"] = (_WeightedResiduals if weights else _Residuals)(each)
        selections[f"size {each.name}"] = Selection(lambda count: [count // 2] * bool(count))
    with held_out.engine(list(map(held_out.own_name, weights)), _residuals, True) as engine:
        log = PassLog()

        def run(work: RankPass) -> Histograms:
            histograms = log.run(engine, work)
            engine.confirm_all_was_read()
            return histograms

        select(selections, run)
    found = [
        _shifted(model, selections[f"residual {each.name}"], selections[f"size {each.name}"])
        for model, each in zip(given, subjects)
    ]
    rows = selections["all"].count
    if lost := rows - min(selections[f"residual {each.name}"].count for each in subjects):
        warn(
            f"left out {lost:,} of {rows:,} rows, for a missing or undefined value, a weight of 0 "
            "or a level that the fit did not see"
        )
    return found[0] if isinstance(models, Model) else found


def _quantile_models(models: Any) -> list[Model]:
    given = as_list(models)
    if not given or not all(isinstance(each, Model) for each in given):
        raise InputError("`calibrate` takes a Model or a list of them, such as one group's")
    if any(each.quantile is None for each in given):
        raise InputError("a model from `fit_lp` has no quantile to calibrate")
    return given


def _weight_column(models: Sequence[Model], weight: str | None) -> list[str]:
    names = {weight or dict(model._options).get("weight") for model in models}
    if len(names) > 1:
        raise InputError("the models were fitted with different weights; name one as `weight`")
    return list(filter(None, names))


def _residuals(rows: Scored) -> Columns:
    columns = {"all": np.zeros(rows.labels.shape[1])}
    weights = [as_weights(cells, "weight") for cells in rows.carried]
    for place, (labels, predictions) in enumerate(zip(rows.labels, rows.predictions)):
        cells = np.array([labels - predictions, *weights])
        is_scored = ~np.isnan(cells[0]) & (cells[1:] > 0).all(axis=0)
        columns[f"residual {place}"] = cells[:, is_scored]
        columns[f"size {place}"] = np.abs(predictions[is_scored])
    return rows.identity, columns


class _Residuals(Selection):
    """This seeks the residual to add, and its neighbours, which show whether it is tied."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(lambda count: range(max(0, self.rank - 1), min(count, self.rank + 2)))
        self.subject, self.rank = subject, 0
        self.share = Fraction(subject.quantile or 0).limit_denominator(10**12)  # 0.07 · 100 > 7

    def absorb(self, histogram: Histogram) -> None:
        self.rank = self._rank(histogram)
        super().absorb(histogram)

    def _rank(self, histogram: Histogram) -> int:
        count = int(histogram.counts.sum())
        return self._order(count, Fraction(count)) - 1

    def _order(self, count: int, effective: Fraction) -> int:
        k = (math.ceil if 2 * self.share >= 1 else math.floor)(self.share * (effective + 1))
        if not 1 <= k <= effective:
            tail = min(self.share, 1 - self.share)
            least = f"at least {math.ceil(1 / tail) - 1:,}" if tail else "more"
            worth = f", which by their weights count as {float(effective):.1f}" * (
                effective != count
            )
            raise InputError(
                f"calibrating {self.subject.target} needs {least} "
                f"rows that the model can score, and the data has {count:,}{worth}"
            )
        return k


class _WeightedResiduals(_Residuals):
    """With the effective count n = (Σw)² / Σw², this seeks where the weight reaches k/n of all.

    Each pass places that rank more closely, until its cell of the histogram is wholly in hand.
    """

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        self.brackets, self.is_placed = replace(self.brackets, is_weighted=True), False

    def _rank(self, histogram: Histogram) -> int:
        if self.is_placed:
            return self.rank
        counts, (weights, squares) = histogram.counts.astype(int), histogram.weights
        effective = Fraction(f"{weights.sum() ** 2 / (squares.sum() or 1):.9g}")
        ends = np.cumsum(weights)
        goal = float(self._order(counts.sum(), effective) / effective) * ends[-1] * (1 - 1e-12)
        cell = int(np.searchsorted(ends, goal))
        share, size = 1 - (ends[cell] - goal) / weights[cell], counts[cell]
        place, self.is_placed = int(share * size), bool(cell % 2)  # an odd cell is one value
        if sample := dict(zip(self.brackets.watched, histogram.samples)).get(cell):
            residuals, own = sample.sample().values
            running = np.cumsum(own[np.argsort(residuals)])
            place = int(np.searchsorted(running, share * running[-1])) * size // len(own)
            self.is_placed = len(own) == size
        return int(counts[:cell].sum() + min(place, size - 1))


def _shifted(model: Model, residuals: _Residuals, sizes: Selection) -> Model:
    shift = residuals.values[residuals.rank]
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
