"""`Groups` holds the models that `fit_by` returns."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from sparkl1._data.design.spellings import Spellings
from sparkl1._data.files.listing.stores import local_path
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import PANDAS_ON_SPARK, like, with_columns
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_running, is_spark_frame, session_for
from sparkl1._data.tables.whole import as_given, gathered, load_table, refuse_taken
from sparkl1._errors import InputError, warn
from sparkl1._groups import in_memory, saving
from sparkl1._groups.keys import known_spellings
from sparkl1._groups.layout import GroupLayout
from sparkl1._results.model import PathLike, quantile_suffix
from sparkl1._results.predict.linear import enlarged, is_strict


class Groups:
    """This holds a fitted model for each group. Get one from `fit_by` or `load_groups`."""

    _session: Any = None  # in which they were fitted or loaded

    def __init__(
        self, layout: GroupLayout, rows: Any, kind: Any = None, session: Any = None
    ) -> None:
        self._layout, self._kind, self._session = layout, kind, session
        self._rows = rows if is_spark_frame(rows) else in_memory.rekeyed(layout, rows)

    def __getstate__(self) -> dict[str, Any]:
        if is_spark_frame(self._rows):
            raise InputError("so many groups stay on Spark, and cannot be pickled; use `save`")
        return {name: getattr(self, name) for name in ("_layout", "_rows", "_kind")}

    def table(self) -> Any:
        """Return a table of the `by` columns, quantile, term, estimate, rows, certified and error.

        It is the kind of table that was fitted. A group with an error has no term or estimate.
        """
        table = self._engine.shown(self._layout, self._rows)
        if not (spark := self._spark):
            return like(self._kind, table)
        from sparkl1._data.tables.spark_frames import from_arrow

        frame = table if is_spark_frame(table) else from_arrow(spark, table)
        return frame.pandas_api() if self._kind is PANDAS_ON_SPARK else frame

    def predict(
        self,
        data: Any,
        *,
        column: str = "prediction",
        unseen: str = "error",
        spark: Any = None,
        format: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        skip_rows: int | None = None,
        date_order: str | None = None,
        null_values: Sequence[str] | None = None,
        sheet: str | None = None,
        column_names: Sequence[str] | None = None,
    ) -> Any:
        """Return the table with a column for each quantile, named as by `predict_many`.

        It is null where a feature is missing or the group's fit failed. A group that was not
        fitted, or a level that it did not have, is an error, or null with `unseen="null"`.
        """
        return gathered(self._stream(data, column, unseen, spark, ReadOptions.among(locals())))

    def save(self, path: PathLike, *, spark: Any = None) -> None:
        """Save as Parquet: a folder with Spark, else a file. Only saved groups are replaced."""
        path = os.fspath(path)
        if is_spark_frame(self._rows) or (self._spark and spark is None):
            spark = self._spark
        elif self._spark or local_path(path) is None:
            spark = session_for(spark)
        else:
            spark = None
        saving.save(self._layout, self._rows, path, spark)

    def __repr__(self) -> str:
        layout = self._layout
        by = [each.name for each in layout.by]
        return f"Groups(label={layout.label!r}, by={by}, quantiles={list(layout.quantiles)})"

    @property
    def _spark(self) -> Any:
        """Return the groups' own Spark session or, once that has stopped, the active one."""
        own = self._session
        return own and (own if is_running(own) else session_for(None))

    @cached_property
    def _troubles(self) -> dict[str, Any]:
        return self._engine.troubles(self._rows)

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

    def _stream(self, data: Any, column: str, unseen: str, spark: Any, options: ReadOptions) -> Any:
        quantiles, strict = self._layout.quantiles, is_strict(unseen)
        suffixed = [f"{column}_{quantile_suffix(each)}" for each in quantiles]
        names = suffixed if quantiles[1:] else [column]
        table = load_table(data, self._layout.used, spark, options)
        if is_spark_frame(table):
            return as_given(data, self._on_spark(table, names, strict))

        def extended(part: Any) -> Any:
            rows = MemoryTable(part, (name for name, _ in self._layout.used))
            refuse_taken(names, [name for name, _ in rows.schema])
            found = self._lookup.predict(rows, self._spellings, strict)
            return with_columns(part, dict(zip(names, found)))

        if isinstance(table, Iterator):
            return map(extended, enlarged(table, len(self._lookup.keys)))
        return like(data, extended(table))

    def _on_spark(self, frame: Any, names: Sequence[str], strict: bool) -> Any:
        from sparkl1._groups import on_spark

        refuse_taken(names, frame.columns)
        frame, columns, added = on_spark.predict(
            self._layout, self._rows, self._spellings, frame, strict
        )
        return frame.select("*", *(c.alias(name) for c, name in zip(columns, names))).drop(*added)

    @cached_property
    def _lookup(self) -> in_memory.GroupLookup:
        rows = self._engine.as_arrow(self._rows) if is_spark_frame(self._rows) else self._rows
        return in_memory.GroupLookup(self._layout, rows)

    @cached_property
    def _spellings(self) -> list[Spellings | None]:
        """Index each `by` column's spellings. Groups that stay on Spark match by exact key."""
        is_here = not is_spark_frame(self._rows)
        return [
            known_spellings(self._rows[name]) if is_here else None for name in self._layout.cells
        ]

    @property
    def _engine(self) -> Any:
        if not is_spark_frame(self._rows):
            return in_memory
        from sparkl1._groups import on_spark

        return on_spark


def load_groups(path: PathLike, *, spark: Any = None) -> Groups:
    """Read what `Groups.save` wrote. Their `table()` is Spark's given a session, else Arrow."""
    session = session_for(spark)
    return Groups(*saving.load(os.fspath(path), session), session=session)
