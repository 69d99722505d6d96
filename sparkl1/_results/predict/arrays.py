"""Evaluate linear functions on a table in memory, batch by batch."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, as_numbers, kind_of
from sparkl1._data.design.blocks import joined
from sparkl1._data.design.formulas.arithmetic import InMemory
from sparkl1._data.design.spellings import as_levels
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._numeric import Array, Indices
from sparkl1._results.predict.linear import Linear, unit_ratio
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix
from sparkl1._results.predict.unrolled import Crossing, Factor, RowBackend, Unrolled, bound_columns

ROWS_PER_LEVEL = 2  # a match hashes every level anew; this leaves most of the time to the rows


def values_in_memory(linears: Sequence[Linear], table: MemoryTable, rules: Rules) -> list[Array]:
    """Evaluate linear functions, matching each shared factor once. A missing value gives NaN."""
    table = table.expecting([column for each in linears for column in each.used])
    functions = [Unrolled.of(each, rules) for each in linears]
    if not (bound := bound_columns(functions, table.schema)):
        return [np.full(table.rows, each.intercept, np.float64) for each in linears]
    names, start = [name for name, _ in bound.values()], 0
    totals: list[Array] = [np.empty(table.rows) for _ in linears]
    batches = (batch for shard in table.shards() for batch in shard.batches(names))
    for batch in joined(batches, ROWS_PER_LEVEL * most_levels(linears)):
        columns = {k: (cells, bound[k][1]) for k, cells in zip(bound, batch.columns)}
        rows, span = _OnBatch(columns, rules), slice(start, start := start + len(batch))
        with np.errstate(all="ignore"):
            for function, sums in zip(functions, totals):
                sums[span] = function.evaluate(rows)
    return totals


def most_levels(linears: Iterable[Linear]) -> int:
    return max((len(term.levels or ()) for each in linears for term in each.terms), default=0)


class _OnBatch(InMemory, RowBackend):
    def __init__(self, columns: Mapping[str, tuple[pa.Array, Kind]], rules: Rules) -> None:
        RowBackend.__init__(self, rules)
        self.columns, self.places = columns, dict[Term, Indices]()

    def cell(self, term: Term, column: str) -> Array:
        cells, kind = self.columns[column]
        numbers = as_numbers(cells, term.name)
        return numbers if kind == term.kind else numbers * unit_ratio(kind, term.kind)

    def effect(self, factor: Factor, column: str) -> Array:
        return self._looked_up(factor, lambda: self.columns[column][0])

    def crossed_effect(self, factor: Factor, crossing: Crossing, places: Sequence[Array]) -> Array:
        return self._looked_up(factor, lambda: crossing.formula.crossed(crossing.piece, places))

    def picked(self, values: Array, place: Array) -> Array:
        return values[self.once(("place", id(place)), lambda: np.nan_to_num(place).astype(int))]

    def sum(self, parts: Iterable[Any]) -> Any:
        return sum(parts)

    def _looked_up(self, factor: Factor, cells: Callable[[], pa.Array]) -> Array:
        if (places := self.places.get(factor.term)) is None:
            text = as_levels(given := cells())
            codes = factor.levels.places(text, kind_of(given.type) == "number")
            if factor.rules.unseen == "error" and (unseen := codes < 0).any():
                level = text[int(unseen.argmax())]
                raise InputError(f"{unseen_prefix(factor.term.name)}{level}{UNSEEN_SUFFIX}")
            places = self.places[factor.term] = np.nan_to_num(codes, nan=-2).astype(int)
        return np.append(factor.by_place, [np.nan, factor.unseen_effect])[places]
