"""Predict from groups, and from pooled models for the rows that the groups cannot predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Schema, folded
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._groups.layout import MOST_ON_DRIVER, GroupLayout
from sparkl1._numeric import Array
from sparkl1._results.model import Model, as_list
from sparkl1._results.predict.predictor import LinearScorer
from sparkl1._results.predict.rules import Rules


@dataclass(frozen=True)
class GroupScorer:
    groups: Any  # the `Groups`
    rules: Rules
    pooled: LinearScorer | None = None  # a model for each quantile

    @classmethod
    def of(cls, groups: Any, rules: Rules, fallback: Any) -> "GroupScorer":
        if fallback is not None:
            pooled = LinearScorer([m._linear for m in _matching(groups._layout, fallback)], rules)
            return cls(groups, replace(rules, unseen="null"), pooled)
        if rules.substitutes:
            raise InputError(
                f"for groups, unseen={rules.unseen!r} needs `fallback` (--fallback): pooled "
                "models, which predict the rows of a new group, or with a level that it lacked"
            )
        return cls(groups, rules)

    @property
    def used(self) -> Schema:
        return [*self.groups._layout.used, *(self.pooled.used if self.pooled else ())]

    @property
    def levels(self) -> int:
        rows = self.groups._held
        return len(rows) if isinstance(rows, pa.Table) else MOST_ON_DRIVER  # at least the groups

    def in_memory(self, table: MemoryTable) -> list[Array]:
        found = self.groups._lookup.predict(table, self.groups._spellings, self.rules)
        if self.pooled:
            gaps = np.flatnonzero(np.isnan(found).any(axis=0))
            for own, pooled in zip(found, self.pooled.in_memory(table.taken(gaps))):
                own[gaps] = np.where(np.isnan(own[gaps]), pooled, own[gaps])
        return found

    def expressions(self, lookup: Any) -> list[Any]:
        from pyspark.sql import functions as sql

        from sparkl1._groups.on_spark import predict

        groups, pooled = (
            self.groups,
            self.pooled and lookup.columns(self.pooled.expressions(lookup)),
        )
        own = predict(groups._layout, groups._held, groups._spellings, lookup, self.rules)
        return list(map(sql.coalesce, own, pooled)) if pooled else own


def _matching(layout: GroupLayout, fallback: Any) -> list[Model]:
    """Choose the pooled model for each of the groups' quantiles."""
    models = as_list(fallback)
    if not all(isinstance(each, Model) for each in models):
        raise InputError("`fallback` must be a Model, or a list of them such as `fit_many` returns")
    chosen = []
    for quantile in layout.quantiles:
        own = [
            m for m in models if (folded(m.label), m.quantile) == (folded(layout.label), quantile)
        ]
        if len(own) != 1:
            raise InputError(
                f"`fallback` needs one model of {layout.label!r} at the quantile {quantile:g}, "
                f"and has {len(own)}"
            )
        chosen += own
    return chosen
