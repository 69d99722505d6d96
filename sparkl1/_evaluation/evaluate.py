"""`evaluate` gives the loss and the coverage of models on a table, overall or by segment."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Unpack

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
from sparkl1._evaluation.segments import (
    BELOW,
    COVERED,
    LOSS,
    PREDICTED,
    ROWS,
    UNLABELLED,
    UNSCORED,
    WEIGHT,
    SegmentPass,
    Sums,
)
from sparkl1._groups.model import Groups
from sparkl1._numeric import Indices
from sparkl1._results.model import Model, as_list, quantile_sets, scorer_of
from sparkl1._results.predict.predictor import Predictor
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.scorers import Scorer

COLUMNS = (
    "model",
    "label",
    "quantile",
    "rows",
    "unscored",
    "loss",
    "coverage",
    "below",
    "unlabelled",
)


@explaining
def evaluate(
    models: Any,
    data: Any,
    by: str | Iterable[str] | None = None,
    weight: str | None = None,
    *,
    unseen: str = "null",
    sort: bool = True,
    fallback: Model | Sequence[Model] | None = None,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Return a table of each model's loss and coverage on the data, overall or for each `by`.

    Its columns are the `by` columns, model, label, quantile, rows, unscored, loss, coverage, below
    and unlabelled. `models` is a Model or Groups, or a list or dict of those or of their lists.
    `loss` is the mean pinball loss, `coverage` the share of labels at or below the prediction, and
    `below` the share strictly below, all by `weight`. They are taken over the `rows` that have a
    label and that every model can score. `unseen`, `sort` and `fallback` are those of
    `predict_many`, so what is judged is what is served. The data is read once.

    >>> import pyarrow as pa, sparkl1
    >>> model = sparkl1.fit(pa.table({"y": [1, 2, 3]}), "y ~ 1")
    >>> evaluate(model, pa.table({"y": [0, 2, 8, None]})).select([3, 5, 8]).to_pylist()
    [{'rows': 3, 'loss': 1.3333333333333333, 'unlabelled': 1}]
    """
    found = Evaluation.of(lineup(models, unseen, sort, fallback), data, by, weight, spark, reading)
    found.point_out_gaps()
    return like(found.kind_for(data), found.table())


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
        return cls(held_out, keys, Sums.joined(parts))

    def kind_for(self, data: Any) -> Any:
        """Return a table of the kind that a result should have."""
        session = self.held_out.source.session
        return session.range(0) if session and as_paths(data) else data

    def segment(self, place: int) -> str:
        cells = self.sums.cells.slice(place, 1).columns[1:]
        return "".join(f", {name}={own[0].as_py()}" for name, own in zip(self.by, cells))

    def table(self) -> pa.Table:
        """Return a row for each segment, in sorted order, and each subject."""
        subjects, cells, totals = self.held_out.models.subjects, self.sums.cells, self.sums.totals
        keys = pa.table(list(map(_sortable, cells.columns)), cells.column_names)
        order = pc.sort_indices(keys, [(k, "ascending") for k in (*cells.column_names[1:], "key")])
        segments = np.repeat(order.to_numpy().astype(int), len(subjects))
        own = np.tile(np.arange(len(subjects)), len(cells))
        with np.errstate(invalid="ignore"):
            means = (
                self.sums.by_subject[[LOSS, COVERED, BELOW]][:, own, segments]
                / totals[WEIGHT, segments]
            )
        columns = [
            *cells.take(segments).columns[1:],
            pa.array([each.name for each in subjects]).take(own),
            pa.array([each.label for each in subjects]).take(own),
            pa.array([each.quantile for each in subjects], pa.float64()).take(own),
            *totals[[ROWS, UNSCORED]][:, segments].astype(np.int64),
            *(pa.array(each, from_pandas=True) for each in means),
            totals[UNLABELLED, segments].astype(np.int64),
        ]
        return pa.table(columns, [*self.by, *COLUMNS])

    @property
    def scorable(self) -> Indices:
        """Count the rows that each subject could score by itself."""
        return self.sums.by_subject[PREDICTED].sum(axis=1).astype(int)

    def point_out_gaps(self) -> None:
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


class _Entry(NamedTuple):
    name: str  # the key in a dict, or the place in a list
    model: Any
    # Models are served together if they share a list, or else all stand by themselves.
    served_with: str | None


def _entries(models: Any) -> Iterator[_Entry]:
    for name, own in models.items() if isinstance(models, Mapping) else enumerate(as_list(models)):
        for model in as_list(own) or [own]:
            if not isinstance(model, (Model, Groups)):
                raise InputError(
                    "`models` must be a Model or Groups, or a list or dict of them, "
                    f"and has {type(model).__name__}"
                )
            yield _Entry(str(name), model, None if model is own else str(name))


def lineup(models: Any, unseen: str, sort: bool, fallback: Any) -> Lineup:
    entries, rules = list(_entries(models)), Rules(unseen, "null")
    if not entries:
        raise InputError("there are no models to evaluate")
    subjects, scorers = list[Subject](), list[Scorer]()
    for are_groups, run in groupby(entries, lambda entry: isinstance(entry.model, Groups)):
        if not are_groups:  # neighbours share the work of matching levels
            scorers.append(_predictor(own := list(run), rules, sort, fallback))
            subjects += [Subject.of(name, model) for name, model, _ in own]
            continue
        for name, groups, _ in run:
            layout = groups._layout
            first = Subject(name, layout.label, layout.formula, None, terms=layout.terms)
            kind = dict(layout.shared).get("_label_kind")
            subjects += [replace(first, quantile=each, kind=kind) for each in layout.quantiles]
            scorers.append(groups._predictor("prediction", rules, sort, fallback))
    return Lineup(subjects, scorers)


def _predictor(entries: Sequence[_Entry], rules: Rules, sort: bool, fallback: Any) -> Predictor:
    models, rising = [entry.model for entry in entries], []
    for company in dict.fromkeys(entry.served_with for entry in entries) if sort else ():
        places = [place for place, entry in enumerate(entries) if entry.served_with == company]
        sets = quantile_sets([models[place] for place in places])
        rising += [[str(places[member]) for member in members] for members in sets]
    return Predictor(scorer_of(models, rules, fallback), list(map(str, range(len(models)))), rising)


def _segment_columns(held_out: HeldOut, keys: Sequence[str]) -> list[str]:
    own, source = list(map(held_out.own_name, keys)), held_out.source
    if twice := repeated(own):
        raise InputError(f"`by` names {twice[0]!r} twice")
    for name in own:
        refuse_other(name, dict(source.schema)[name], source.traits)
        if folded(name) in COLUMNS:
            raise InputError(f"the evaluation has its own column {name!r}; rename yours")
    return own
