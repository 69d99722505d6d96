"""Linear functions of a table's features, in numpy or as native Spark expressions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, Schema, as_numbers, find_column, level_codes
from sparkl1._data.design import Term
from sparkl1._data.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._numeric import Array


@dataclass(frozen=True)
class Linear:
    terms: Sequence[Term]
    coefficients: Mapping[str, float]
    intercept: float

    def effects(self, term: Term) -> list[float]:
        """A number's coefficient, or each level's."""
        own = [self.coefficients[name] for name in term.expanded()]
        return own if term.levels is None else [0.0, *own]

    def bind(self, schema: Schema) -> Schema:
        """The table's column for each term. A date where a time was fitted would be misread."""
        names = [name for name, _ in schema]
        bound = [schema[find_column(term.name, names)] for term in self.terms]
        for term, (name, kind) in zip(self.terms, bound):
            allowed: set[Kind] = (
                {"text", "number", "date", "boolean"} if term.kind == "text" else {term.kind}
            )
            if kind not in allowed:
                raise InputError(f"column {name!r} is {kind} here, but was {term.kind} in the fit")
        return bound

    def in_memory(self, table: MemoryTable, strict: bool) -> Array:
        """NaN for a row with a missing value, or with an unseen level unless `strict`."""
        names = [name for name, _ in self.bind(table.schema)]
        total = np.full(table.rows, self.intercept)
        start = 0
        for batch in (batch for shard in table.shards() for batch in shard.batches(names)):
            part = total[start : start + len(batch)]
            for term, cells in zip(self.terms, batch.columns):
                part += self._effect(term, cells, strict)
            start += len(batch)
        return total

    def _effect(self, term: Term, cells: pa.Array, strict: bool) -> Array:
        effects = np.array(self.effects(term))
        if term.levels is None:
            with np.errstate(invalid="ignore"):
                return effects[0] * as_numbers(cells, term.name)
        codes, unseen = level_codes(cells, pa.array(term.levels, pa.string()))
        if strict and unseen is not None:
            raise InputError(f"{unseen_prefix(term)}{unseen}{UNSEEN_SUFFIX}")
        return np.append(effects, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def unseen_prefix(term: Term) -> str:
    return f"column {term.name!r} has the level '"


UNSEEN_SUFFIX = "', which the fit did not see; unseen='null' (--unseen null) predicts null for it"
