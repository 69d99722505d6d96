"""Read held-out rows as labels and predictions, on the engine that suits the table."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, as_numbers, find_column, folded, repeated
from sparkl1._data.design.blocks import joined
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.terms import Term
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.opening import open_source
from sparkl1._data.tables.sources import FrameSource, PathSource, Source
from sparkl1._engines.base import Engine
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.predict.arrays import ROWS_PER_LEVEL
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import LENIENT
from sparkl1._results.predict.scorers import LinearScorer, Scorer
from sparkl1._results.record import Record, Target


@dataclass(frozen=True)
class Subject:
    """A subject is one column of predictions: a model's, or those of groups at one quantile."""

    name: str
    label: str
    formula: Formula | None
    quantile: float | None
    p: float | None = None
    kind: Kind | None = None  # of the label in the fit, if that was recorded
    intercept: float = 0.0
    terms: Sequence[Term] = ()
    rival: int | None = None  # the place of the subject that this one challenges

    @classmethod
    def of(cls, name: str, model: Record) -> "Subject":
        loss, terms = (model.quantile, model.p), model._terms
        return cls(
            name, model.label, model._formula, *loss, model._label_kind, model.intercept, terms
        )

    @property
    def target(self) -> Target:
        """Return what two subjects must share for their losses to be compared."""
        return Target.of(self.label, self.quantile, self.p)

    def __str__(self) -> str:
        return f"model {self.name!r} ({self.target})"

    def truth(self, schema: Iterable[tuple[str, Kind]] = ()) -> Linear:
        """Return the function that gives the label. Dates and times are in the unit of the fit."""
        column: str | None = self.label
        if formula := self.formula:
            column = next(each.column for each in formula.syntax.labels if each.name == self.label)
            schema = [(each.name, each.kind) for each in formula.numbers]
        if column is not None:
            own = (kind for name, kind in schema if folded(name) == folded(column))
            kind: Kind = next((each for each in own if each not in ("text", "other")), "number")
            kind = self.kind if self.kind and {kind, self.kind} & {"date", "timestamp"} else kind
            return Linear([Term(column, kind)], {column: 1.0}, 0.0)
        own_formula = formula and formula.of_label(self.label)
        return Linear([Term(self.label, "number")], {self.label: 1.0}, 0.0, own_formula)


@dataclass(frozen=True)
class Scored:
    """These arrays have a row for each subject, and NaN for what is missing."""

    identity: int
    labels: Array
    predictions: Array
    carried: Sequence[pa.Array]  # columns of the table


@dataclass(frozen=True)
class Lineup:
    subjects: Sequence[Subject]
    scorers: Sequence[Scorer]


@dataclass(frozen=True)
class HeldOut:
    source: Source
    models: Lineup

    @classmethod
    def of(
        cls,
        data: Any,
        spark: Any,
        reading: ReadOptions,
        models: Lineup,
        keys: Sequence[str] = (),
        numbers: Sequence[str] = (),
    ) -> "HeldOut":
        """Open the data as a fit does. The other columns that are read are `keys` and `numbers`."""
        used = [each for scorer in models.scorers for each in scorer.used]
        used += [each for subject in models.subjects for each in subject.truth().used]
        parsed = {folded(name) for name, kind in used if kind != "text"} | {*map(folded, numbers)}
        levels = [name for name, kind in used if kind == "text"]
        as_text = [name for name in (*levels, *keys) if folded(name) not in parsed]
        names = [*dict(used), *keys, *numbers]
        source = open_source(data, spark, reading, names, as_text, used=names, with_others=False)
        if isinstance(source, PathSource) and source.table.form.is_text:
            _refuse_merged_levels(models.subjects, parsed & {*map(folded, levels)})
        return cls(source, models)

    def own_name(self, wanted: str) -> str:
        names = [name for name, _ in self.source.schema]
        return names[find_column(wanted, names)]

    def engine(
        self, carried: Sequence[str], convert: Callable[[Scored], Any], cache: bool
    ) -> Engine:
        """Return an engine over what `convert` makes of each batch. Spark predicts natively."""
        source, subjects = self.source, self.models.subjects
        by_label = {(own.label, own.kind): own.truth(source.schema) for own in subjects}
        truths = LinearScorer(list(by_label.values()), LENIENT)
        scorers = [truths, *self.models.scorers]
        used = (self.own_name(name) for scorer in scorers for name, _ in scorer.used)
        columns = list(dict.fromkeys([*used, *carried]))
        if source.session is None:
            score = partial(_predicted_here, scorers, columns, carried)
            levels = max(each.levels for each in scorers)
            return source.engine(columns, partial(_read, subjects, score, convert, levels), cache)
        from sparkl1._results.predict.spark.lookup import Lookup

        lookup = Lookup(source.selected(columns).toDF(*columns))
        added = [lookup.add(value) for scorer in scorers for value in scorer.expressions(lookup)]
        reader = partial(_read, subjects, partial(_predicted_by_spark, len(added)), convert, 0)
        return FrameSource.of(lookup.frame).engine([*added, *carried], reader, cache)


def _refuse_merged_levels(subjects: Sequence[Subject], parsed: set[str]) -> None:
    """Refuse levels such as 1.1 and 1.10, which merge if their column is also read as numbers."""
    for subject in subjects if parsed else ():
        formula = subject.formula
        own = [*formula.inputs.values()] if formula else []
        names = formula.passed_on if formula else {}
        for term in (*subject.terms, *own):
            if folded(name := names.get(term.name, term.name)) not in parsed:
                continue
            numerals = [float(each) for each in term.levels or () if re.fullmatch(_NUMERAL, each)]
            if repeated(map(repr, numerals)):
                raise InputError(
                    f"{subject} has levels of {name!r} that are equal as numbers, as which the "
                    "column is read too; evaluate it alone"
                )


_NUMERAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_Values = tuple[list[Array], list[pa.Array]]  # the labels and predictions, and the carried columns


def _predicted_here(
    scorers: Sequence[Scorer], columns: list[str], carried: Sequence[str], batch: pa.RecordBatch
) -> _Values:
    table = MemoryTable(pa.record_batch(batch.columns, columns))
    values = [each for scorer in scorers for each in scorer.in_memory(table)]
    return values, [table.arrays[columns.index(name)] for name in carried]


def _predicted_by_spark(count: int, batch: pa.RecordBatch) -> _Values:
    return [as_numbers(each, "") for each in batch.columns[:count]], batch.columns[count:]


def _read(
    subjects: Sequence[Subject],
    score: Callable[[pa.RecordBatch], _Values],
    convert: Callable[[Scored], Any],
    levels: int,
    first_row: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Any]:
    for batch in joined(batches, ROWS_PER_LEVEL * levels):
        values, carried = score(batch)
        truths = dict(zip(dict.fromkeys((own.label, own.kind) for own in subjects), values))
        labels = np.array([truths[own.label, own.kind] for own in subjects])
        predictions = np.array(values[len(truths) :])
        for subject, own, predicted in zip(subjects, labels, predictions):
            if np.isinf(own).any():
                raise InputError(f"the label {subject.label!r} is infinite in a row; filter it out")
            if np.isinf(predicted).any():
                raise InputError(f"{subject} predicts infinity in a row; filter it out")
        yield convert(Scored(first_row, labels, predictions, carried))
        first_row += len(batch)
