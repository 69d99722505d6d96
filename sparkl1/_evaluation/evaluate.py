"""`evaluate` gives the loss and the coverage of models on a table, overall or by segment."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._api.options import names
from sparkl1._data.columns import folded, repeated
from sparkl1._data.design.request import refuse_other
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import like
from sparkl1._data.tables.opening import as_paths
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError, explaining, warn
from sparkl1._evaluation.held_out import HeldOut, Lineup, Subject
from sparkl1._evaluation.segments import ROWS, UNSCORED, WEIGHT, SegmentPass, Sums
from sparkl1._groups.model import Groups
from sparkl1._groups.scorer import GroupScorer
from sparkl1._numeric import Indices
from sparkl1._results.model import Model, as_list
from sparkl1._results.predict.predictor import LinearScorer, Models
from sparkl1._results.predict.rules import Rules

COLUMNS = ("model", "label", "quantile", "rows", "unscored", "loss", "coverage")


@explaining
def evaluate(
    models: Any,
    data: Any,
    by: str | Iterable[str] | None = None,
    weight: str | None = None,
    *,
    unseen: str = "null",
    fallback: Model | Sequence[Model] | None = None,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return a table of each model's loss and coverage on the data, overall or for each `by`.

    Its columns are the `by` columns, model, label, quantile, rows, unscored, loss and coverage.
    `models` is a Model or Groups, or a list or dict of those or of their lists. `loss` is the mean
    pinball loss, and `coverage` the share of labels at or below the prediction, both by `weight`.
    They are taken over the `rows` that every model can score, and the others are `unscored`.
    `unseen` and `fallback` are those of `predict`. The data is read once.

    >>> import pyarrow as pa, sparkl1
    >>> model = sparkl1.fit(pa.table({"y": [1, 2, 3]}), "y ~ 1")
    >>> evaluate(model, pa.table({"y": [0, 2, 8, None]})).select([3, 4, 5]).to_pylist()
    [{'rows': 3, 'unscored': 1, 'loss': 1.3333333333333333}]
    """
    found = Evaluation.of(lineup(models, unseen, fallback), data, by, weight, spark, reading)
    if as_paths(data) and (session := found.held_out.source.session):
        data = session.range(0)
    return like(data, found.table())


@dataclass(frozen=True)
class Evaluation:
    held_out: HeldOut
    by: Sequence[str]
    sums: Sums

    @classmethod
    def of(
        cls,
        models: Lineup,
        data: Any,
        by: str | Iterable[str] | None,
        weight: str | None,
        spark: Any,
        reading: ReadOptions,
    ) -> "Evaluation":
        if weight is not None and not isinstance(weight, str):
            raise InputError("weight must be the name of a column")
        keys, weights = [] if by is None else names("by", by), [weight] if weight else []
        held_out = HeldOut.of(data, spark, reading, models, keys, weights)
        keys = _segment_columns(held_out, keys)
        carried = [*keys, *map(held_out.own_name, weights)]
        with held_out.engine(
            carried, partial(Sums.of, models.subjects, weight or None), False
        ) as engine:
            parts = PassLog().run(engine, SegmentPass(bool(keys)))
            engine.confirm_all_was_read()
        if not parts:
            raise InputError("there are no rows to evaluate")
        evaluation = cls(held_out, keys, Sums.joined(parts))
        evaluation._point_out_gaps()
        return evaluation

    def table(self) -> pa.Table:
        """Return a row for each segment, in sorted order, and each subject."""
        subjects, cells, totals = self.held_out.models.subjects, self.sums.cells, self.sums.totals
        keys = pa.table(list(map(_sortable, cells.columns)), cells.column_names)
        order = pc.sort_indices(keys, [(k, "ascending") for k in (*cells.column_names[1:], "key")])
        segments = np.repeat(order.to_numpy().astype(int), len(subjects))
        own = np.tile(np.arange(len(subjects)), len(cells))
        with np.errstate(invalid="ignore"):
            means = self.sums.by_subject[:2, own, segments] / totals[WEIGHT, segments]
        columns = [
            *cells.take(segments).columns[1:],
            pa.array([each.name for each in subjects]).take(own),
            pa.array([each.label for each in subjects]).take(own),
            pa.array([each.quantile for each in subjects], pa.float64()).take(own),
            *totals[[ROWS, UNSCORED]][:, segments].astype(np.int64),
            *(pa.array(each, from_pandas=True) for each in means),
        ]
        return pa.table(columns, [*self.by, *COLUMNS])

    @property
    def scorable(self) -> Indices:
        """Count the rows that each subject could score by itself."""
        return self.sums.by_subject[2].sum(axis=1).astype(int)

    def _point_out_gaps(self) -> None:
        """Name the model that took rows from the others, which the table cannot show."""
        known = self.scorable
        if lost := known.max() - known.min():
            worst, best = (
                self.held_out.models.subjects[int(k)] for k in (known.argmin(), known.argmax())
            )
            warn(f"{worst} scores {lost:,} fewer rows than {best}; all are judged on the same rows")


def _sortable(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Sort the numerals of a text file by value."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.float64()) if cells.type == pa.string() else cells
    return cells


def _named(models: Any) -> Iterator[tuple[str, Any]]:
    """Yield each Model or Groups under its key in a dict, or its place in a list."""
    for name, own in models.items() if isinstance(models, Mapping) else enumerate(as_list(models)):
        for each in as_list(own) or [own]:
            if not isinstance(each, (Model, Groups)):
                raise InputError(
                    "`models` must be a Model or Groups, or a list or dict of them, "
                    f"and has {type(each).__name__}"
                )
            yield str(name), each


def lineup(models: Any, unseen: str, fallback: Any) -> Lineup:
    named, rules = list(_named(models)), Rules(unseen, "null")
    if not named:
        raise InputError("there are no models to evaluate")
    if fallback is not None and not any(isinstance(each, Groups) for _, each in named):
        raise InputError("`fallback` is for groups, and there are none")
    subjects, scorers = list[Subject](), list[Models]()
    for are_groups, run in groupby(named, lambda pair: isinstance(pair[1], Groups)):
        if not are_groups:  # neighbours share the work of matching levels
            own = list(run)
            subjects += [
                Subject(
                    k, m.label, m._formula, m.quantile, m.p, m._label_kind, m.intercept, m._terms
                )
                for k, m in own
            ]
            scorers.append(LinearScorer([each._linear for _, each in own], rules))
            continue
        for name, groups in run:
            layout = groups._layout
            first = Subject(name, layout.label, layout.formula, None, terms=layout.terms)
            kind = dict(layout.shared).get("_label_kind")
            subjects += [replace(first, quantile=each, kind=kind) for each in layout.quantiles]
            scorers.append(GroupScorer.of(groups, rules, fallback))
    return Lineup(subjects, scorers)


def _segment_columns(held_out: HeldOut, keys: Sequence[str]) -> list[str]:
    own, source = list(map(held_out.own_name, keys)), held_out.source
    if twice := repeated(own):
        raise InputError(f"`by` names {twice[0]!r} twice")
    for name in own:
        refuse_other(name, dict(source.schema)[name], source.traits)
        if folded(name) in COLUMNS:
            raise InputError(f"the evaluation has its own column {name!r}; rename yours")
    return own
