"""Run the SQL of `sql_text.py` on a DataFrame, so that no Python runs on executors."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.design.terms import Term
from sparkl1._data.tables.spark_frames import column, frame_schema
from sparkl1._numeric import Array
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.spark.lookup import MAPPED_LEVELS, Lookup
from sparkl1._results.predict.sql_text import Cell, InSql, Sql, Way, identifier, literal
from sparkl1._results.predict.unrolled import Factor, Unrolled, bound_columns


def evaluated(lookup: Lookup, linears: Sequence[Linear], rules: Rules) -> list[str]:
    """Return an expression for each function, over the lookup's frame, which gains columns."""
    functions = [Unrolled.of(linear, rules) for linear in linears]
    rows = _OnFrame(lookup, functions, rules)
    return [f"nanvl({function.evaluate(rows)}, NULL)" for function in functions]


class _OnFrame(InSql):
    def __init__(self, lookup: Lookup, functions: Sequence[Unrolled], rules: Rules) -> None:
        super().__init__(rules)
        self.lookup, self.types = lookup, dict(lookup.given.dtypes)
        self.bound = bound_columns(functions, frame_schema(lookup.given))
        self.joined: dict[Factor, list[str]] = {}
        self.alike: dict[Term, list[Factor]] = defaultdict(list)  # they share their joins
        for factor in (factor for function in functions for factor in function.factors):
            self.alike[factor.term].append(factor)

    def name(self, column_name: str, is_level: bool) -> str:
        """Return a plain name for the column. A duration is in seconds, or as a level in micros."""
        name, _ = self.bound[column_name]
        if not self.types[name].startswith("interval"):
            return super().name(name, is_level)
        seconds = column(name).cast("interval second").cast("decimal(19, 6)")
        cells = (seconds * 1_000_000).cast("long") if is_level else seconds
        return self.lookup.add(cells)

    def effect(self, factor: Factor, column: str) -> Sql:
        """A whole number needs no text, if every level is a number of its own."""
        name, _ = self.bound[column]
        if self.types[name].endswith("int"):
            way = Way(f"double({identifier(name)})", *factor.levels.numbers(True))
            if len(np.unique(way.places)) == len(factor.by_place):
                cell = Cell(f"string({identifier(name)})", f"isnotnull({way.key})", lambda: [way])
                return self.looked_up(factor, cell)
        return super().effect(factor, column)

    def looked_up(self, factor: Factor, cell: Cell) -> Sql:
        if len(factor.by_place) <= MAPPED_LEVELS:
            return super().looked_up(factor, cell)
        if factor not in self.joined:
            alike = self.alike[factor.term] if factor in self.alike[factor.term] else [factor]
            by_way = [
                self.lookup.values(key, keys, [pa.array(own.by_place[places]) for own in alike])
                for key, keys, places in cell.ways()
            ]
            self.joined |= {own: found for own, *found in zip(alike, *by_way)}
        return self.or_unseen(factor, cell, self.joined[factor], literal(factor.unseen_effect))

    def picked(self, values: Array | Sequence[str], place: Sql) -> Sql:
        if len(values) <= MAPPED_LEVELS:
            return super().picked(values, place)
        return Sql(f"get({self.lookup.array(values)}, CAST({place} AS INT))")

    def shared(self, value: Any) -> Sql:
        return Sql(self.lookup.computed(f"nanvl({value}, NULL)"))

    def sum(self, parts: Iterable[Any]) -> Sql:
        return self.lookup.sum(list(parts))

    def raising(self, *texts: str) -> str:
        return f"if({self.lookup.is_needed}, {super().raising(*texts)}, NULL)"
