"""Predict each row from its own group's models."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparkl1._data.columns import Schema
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._groups.layout import MOST_ON_DRIVER
from sparkl1._numeric import Array
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.scorers import Scorer


@dataclass(frozen=True)
class GroupScorer(Scorer):
    groups: Any  # the `Groups`
    rules: Rules

    def __post_init__(self) -> None:
        if self.rules.substitutes:
            raise InputError(
                f"for groups, unseen={self.rules.unseen!r} needs `fallback` (--fallback): pooled "
                "models, which predict the rows of a new group, or with a level that it lacked"
            )

    @property
    def used(self) -> Schema:
        return self.groups._layout.used

    @property
    def levels(self) -> int:
        rows = self.groups._held
        return len(rows) if isinstance(rows, pa.Table) else MOST_ON_DRIVER  # at least the groups

    def in_memory(self, table: MemoryTable) -> list[Array]:
        return self.groups._lookup.predict(table, self.groups._spellings, self.rules)

    def expressions(self, lookup: Any) -> list[str]:
        from sparkl1._groups.spark.scoring import predict

        groups = self.groups
        return predict(groups._layout, groups._held, groups._spellings, lookup, self.rules)
