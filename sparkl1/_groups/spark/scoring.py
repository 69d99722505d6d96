"""Predict from groups on Spark, by a join with a row of coefficients for each group."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql import functions as sql

from sparkl1._data.columns import find_column
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.tables.spark_frames import from_arrow
from sparkl1._groups.in_memory import GroupLookup, scored_columns
from sparkl1._groups.layout import UNSEEN_GROUP, GroupLayout
from sparkl1._groups.spark.keys import joined_key, matched_texts
from sparkl1._linalg.unidentified import BROKEN
from sparkl1._results.predict.rules import UNIDENTIFIED_ADVICE, Rules
from sparkl1._results.predict.spark.backend import evaluated
from sparkl1._results.predict.spark.lookup import Lookup
from sparkl1._results.predict.sql_text import Sql, literal

BROADCAST_ROWS = 500_000  # of coefficients
LISTED_SLOTS = 4  # times a group's own: an array of up to so many beats searching a map


def predict(
    layout: GroupLayout,
    rows: Any,
    spellings: Sequence[Spellings | None],
    lookup: Lookup,
    rules: Rules,
) -> list[str]:
    """Return an expression for each quantile, over the lookup's frame, which gains columns."""
    columns = lookup.given.columns
    names = [columns[find_column(term.name, columns)] for term in layout.by]
    texts = matched_texts(lookup, names, spellings)
    cells = list(map(lookup.computed, evaluated(lookup, layout.probes, rules)))
    is_failed, tables = _joined(layout, rows, lookup, joined_key(list(map(sql.col, texts))))
    slotted, offsets = cells[: len(layout.slotted)], cells[len(layout.slotted) :]
    entries = [("0", "1D")] * layout.intercept + [
        (f"int({cell})", "1D") if term.levels else (str(start), cell)
        for term, start, cell in zip(layout.slotted, layout.starts, slotted)
    ]

    def product(table: str) -> str:
        parts = [Sql(f"try_element_at({table}, {slot} + 1) * {times}") for slot, times in entries]
        return lookup.computed(str(lookup.sum(parts)))

    values, count = list(map(product, tables)), len(layout.quantiles)
    is_unseen = " OR ".join(
        [f"isnull({values[0]})", *(f"abs({k}) > {BROKEN}" for k in values[count:])]
    )
    unseen = "NULL"
    if rules.unseen == "error":
        shown = (
            f"concat({literal(f'{name}=')}, coalesce({k}, 'null'))" for name, k in zip(names, texts)
        )
        parts = (
            literal(UNSEEN_GROUP),
            f"concat_ws(', ', {', '.join(shown)})",
            literal(UNIDENTIFIED_ADVICE),
        )
        has_cells = " AND ".join([lookup.is_needed, *(f"isnotnull({cell})" for cell in slotted)])
        refusal = f"raise_error(concat({', '.join(parts)}))"
        unseen = f"if({has_cells} AND {is_failed} IS NOT TRUE, {refusal}, NULL)"
    offset = lookup.add(f"if({is_unseen}, {unseen}, {' + '.join(offsets) or '0D'})")
    return [f"nanvl({value} + {offset}, NULL)" for value in values[:count]]


def _joined(layout: GroupLayout, rows: Any, lookup: Lookup, key: Any) -> tuple[str, list[str]]:
    """Add whether the row's group failed, and its estimates and any weights by slot + 1."""
    spark, wanted = lookup.given.sparkSession, scored_columns(layout, rows)
    if not isinstance(rows, pa.Table):
        models = _as_maps(rows, wanted)
    else:
        index = GroupLookup(layout, rows)
        if len(index.keys) * len(layout.slots) <= LISTED_SLOTS * len(index.places):
            models = from_arrow(spark, index.as_arrays())
        else:
            needed = dict.fromkeys(["key", "quantile", "slot", *(name for _, name in wanted)])
            models = _as_maps(from_arrow(spark, rows.select(list(needed))), wanted)
        models = models.hint("broadcast") if len(rows) <= BROADCAST_ROWS else models
    known, is_failed, *tables = names = lookup.spare_names(2 + len(wanted))
    lookup.join(models.toDF(*names), lookup.add(key), known)
    return is_failed, tables


def _as_maps(rows: Any, wanted: Sequence[tuple[float, str]]) -> Any:
    pairs = (
        f"if(quantile = {literal(q)} AND slot >= 0, (slot + 1, {name}), NULL)" for q, name in wanted
    )
    maps = (f"map_from_entries(collect_list({pair}))" for pair in pairs)
    return rows.groupBy("key").agg(*map(sql.expr, ["count(slot) = 0", *maps]))
