"""`Groups` holds the models that `fit_by` returns."""

import os
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Unpack

import pyarrow as pa

from sparkl1._data.design.spellings import Spellings
from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import PANDAS_ON_SPARK, like
from sparkl1._data.tables.sessions import is_running, is_spark_frame, session_for
from sparkl1._data.tables.whole import gathered
from sparkl1._errors import InputError, NoSuchGroupError, explaining, warn
from sparkl1._groups import in_memory, saving
from sparkl1._groups.keys import key_of, known_spellings
from sparkl1._groups.layout import GroupLayout
from sparkl1._groups.scorer import GroupScorer
from sparkl1._results.model import Model, PathLike, quantile_suffix, with_fallback
from sparkl1._results.predict.predictor import Predictor
from sparkl1._results.predict.rules import Rules
from sparkl1._results.record import Target


class Groups:
    """This holds a fitted model for each group. Get one from `fit_by` or `load_groups`.

    `groups[key]` gives one group's models, `table()` all the coefficients, and `predict` scores
    each row with its group's models.
    """

    _session: Any = None  # in which they were fitted or loaded

    def __init__(
        self, layout: GroupLayout, rows: Any, kind: Any = None, session: Any = None
    ) -> None:
        self._layout, self._kind, self._session = layout, kind, session
        self._rows = rows if is_spark_frame(rows) else in_memory.rekeyed(layout, rows)

    def __getstate__(self) -> dict[str, Any]:
        if is_spark_frame(self._rows):
            raise InputError("so many groups stay on Spark, and cannot be pickled; use `save`")
        return {"_layout": self._layout, "_rows": self._held, "_kind": self._kind}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle holds an index of the rows, which is built anew."""
        vars(self).update((name, value) for name, value in state.items() if name != "_lookup")

    def __getitem__(self, key: Any) -> list[Model]:
        """Return a group's model for each quantile. With several `by` columns, give a tuple."""
        text, rows = self._rows_of(key)
        if not len(rows):
            raise NoSuchGroupError(f"there is no group with {self._layout.described(text)}")
        if error := rows["error"][0].as_py():
            raise InputError(f"the group with {self._layout.described(text)} failed: {error}")
        return self._layout.models(rows)

    def __contains__(self, key: Any) -> bool:
        """Return whether there is a group with this key, even if its fit failed."""
        return bool(len(self._rows_of(key)[1]))

    __iter__ = None  # else Python would try the keys 0, 1, 2 and so on; `table()` has the true ones

    @explaining
    def table(self) -> Any:
        """Return a table of the `by` columns, quantile, term, estimate, rows, certified and error.

        With standard errors it also has std_error, low, high and p_value. It is the kind of table
        that was fitted. A group with an error has no term or estimate.
        """
        table = self._engine.shown(self._layout, self._held)
        if not (spark := self._spark):
            return like(self._kind, table)
        from sparkl1._data.tables.spark_frames import from_arrow

        frame = table if is_spark_frame(table) else from_arrow(spark, table)
        return frame.pandas_api() if self._kind is PANDAS_ON_SPARK else frame

    @explaining
    def predict(
        self,
        data: Any,
        *,
        column: str = "prediction",
        sort: bool = True,
        fallback: Model | Sequence[Model] | None = None,
        unseen: str = "error",
        undefined: str = "error",
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> Any:
        """Return the table with a column for each quantile, named as by `predict_many`.

        It is null where a feature is missing or the group's fit failed. A group that was not
        fitted, or a level that it did not have, is an error, or null with `unseen="null"`.
        `fallback` is a pooled model for each quantile, which predicts all those rows instead, and
        to which `unseen` then applies. A row's quantiles are sorted, unless `sort` is false.
        """
        scoring = self._predictor(column, Rules(unseen, undefined), sort, fallback)
        return gathered(scoring.stream(data, spark, reading))

    def save(self, path: PathLike, *, spark: Any = None) -> None:
        """Write the groups as Parquet, for `load_groups`: a folder with Spark, and else one file.

        A path that holds anything but saved groups is refused. docs/formats.md has the format.
        """
        path = os.fspath(path)
        if is_spark_frame(self._rows) or (self._spark and spark is None):
            spark = self._spark
        elif self._spark or local_path(path) is None:
            spark = session_for(spark)
        else:
            spark = None
        saving.save(self._layout, self._held, path, spark)

    def release(self) -> None:
        """Free what the groups hold on Spark. Only those too many for the driver hold anything.

        Such groups, and DataFrames that were made from them, cannot be used afterwards.
        """
        if is_spark_frame(self._rows):
            rows, self._rows = self._rows, None
            vars(self).pop("_lookup", None)
            if self._session and is_running(self._session):
                from sparkl1._groups.spark.fitting import free

                free(rows)

    def __repr__(self) -> str:
        layout = self._layout
        by = [each.name for each in layout.by]
        return f"Groups(label={layout.label!r}, by={by}, quantiles={list(layout.quantiles)})"

    @property
    def _held(self) -> Any:
        if self._rows is None:
            raise InputError("these groups were released; load or fit them again")
        return self._rows

    @property
    def _spark(self) -> Any:
        """Return the groups' own Spark session or, once that has stopped, the active one."""
        own = self._session
        return own and (own if is_running(own) else session_for(None))

    @cached_property
    def _troubles(self) -> dict[str, Any]:
        return self._engine.troubles(self._held)

    def _report(self) -> None:
        """Warn once each about dropped rows, failed groups and groups with warnings."""
        if not (found := self._troubles)["groups"]:
            raise InputError("there are no rows to fit")
        if found["dropped"]:
            warn(f"dropped {found['dropped']:,} rows for a missing value")
        for name, outcome in (("error", "failed"), ("warning", "came with a warning")):
            if count := found[f"{name}s"]:
                key, message = found[name]
                example = f"{self._layout.described(key)}: {message}"
                warn(f"{count:,} of {found['groups']:,} groups {outcome}, as {example}")

    def _predictor(self, column: str, rules: Rules, sort: bool, fallback: Any) -> Predictor:
        quantiles = self._layout.quantiles
        names = {each: f"{column}_{quantile_suffix(each)}" for each in quantiles}
        rising = [[names[each] for each in sorted(names)]] if sort and quantiles[1:] else []
        outputs = list(names.values()) if quantiles[1:] else [column]
        targets = [Target.of(self._layout.label, quantile) for quantile in quantiles]
        scorer = with_fallback(partial(GroupScorer, self), rules, targets, fallback)
        return Predictor(scorer, outputs, rising)

    def _rows_of(self, key: Any) -> tuple[str, pa.Table]:
        values = key if isinstance(key, tuple) else (key,)
        if len(values) != len(by := [each.name for each in self._layout.by]):
            raise InputError(f"a group's key has one value for each of {by}, and not {key!r}")
        text = key_of(values, self._spellings)
        return text, self._engine.of_group(self._held, text)

    @cached_property
    def _lookup(self) -> in_memory.GroupLookup:
        rows = self._engine.as_arrow(self._rows) if is_spark_frame(self._rows) else self._held
        return in_memory.GroupLookup(self._layout, rows)

    @cached_property
    def _spellings(self) -> list[Spellings | None]:
        """Index each `by` column's spellings. Groups that stay on Spark match by exact key."""
        is_here = not is_spark_frame(self._held)
        return [
            known_spellings(self._rows[name]) if is_here else None for name in self._layout.cells
        ]

    @property
    def _engine(self) -> Any:
        if not is_spark_frame(self._rows):
            return in_memory
        from sparkl1._groups.spark import fitting as on_spark

        return on_spark


def load_groups(path: PathLike, *, spark: Any = None) -> Groups:
    """Return the groups that `Groups.save` wrote.

    Their `table()` is a Spark DataFrame if there is a session, and otherwise an Arrow table.
    """
    session = session_for(spark)
    return Groups(*saving.load(os.fspath(path), session), session=session)
