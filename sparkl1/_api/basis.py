"""A well-conditioned basis of a table's columns gives leverage scores and a condition number."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from sparkl1._api.options import Options
from sparkl1._api.pnorm import checked_p
from sparkl1._coreset.algorithm import sketch_data
from sparkl1._data.columns import Schema
from sparkl1._data.design.request import Design
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.whole import gathered, with_scores
from sparkl1._errors import InputError, explaining
from sparkl1._numeric import Array
from sparkl1._results.predict.arrays import values_in_memory
from sparkl1._results.predict.linear import Linear
from sparkl1._results.predict.rules import LENIENT
from sparkl1._variants.basis import InBasis, find_basis
from sparkl1._variants.hyperplane import condition_number


@dataclass(frozen=True, eq=False)
class Basis:
    """This is a change of basis for a table's columns, from `well_conditioned_basis`.

    The data times `matrix` is well conditioned in the `p`-norm. `columns` names the matrix's rows.
    """

    columns: list[str]
    matrix: Array  # it has one column for each dimension of the data's range
    p: float
    _design: Design = field(repr=False)

    @explaining
    def leverage_scores(
        self,
        data: Any,
        *,
        column: str = "leverage",
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> Any:
        """Return the table with each row's score ‖row @ matrix‖ₚᵖ, large for influential rows."""
        return gathered(scored(self, data, column, spark, reading))

    @explaining
    def condition_number(
        self,
        data: Any,
        *,
        categorical: Sequence[str] = (),
        missing: str = "drop",
        sample_size: int | None = None,
        max_passes: int = 20,
        sketch: str | None = None,
        scores: str | None = None,
        seed: int = 0,
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> float:
        """Return the L1 condition number of the data in this basis.

        It is κ̄₁ of Clarkson et al., section 6.1, and takes an exact fit for each dimension.
        """
        given, design = Options.among(locals()), self._design
        names = [term.name for term in design.features]
        texts = [term.name for term in design.features if term.kind == "text"]
        references = {term.name: term.levels[0] for term in design.features if term.levels}
        checked = replace(given, categorical=texts, reference=references)
        with checked.open(data, [], names, design.intercept) as (found, runner, settings):
            if found.features != design.features:
                raise InputError("the data has other levels or types than the basis was made from")
            rows = InBasis(runner, self.matrix)
            return condition_number(sketch_data(rows, replace(settings, intercept=False)))


@explaining
def well_conditioned_basis(
    data: Any,
    columns: Iterable[str] | None = None,
    *,
    p: float = 1,
    intercept: bool = False,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    sketch: str | None = None,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Basis:
    """Find, in one pass, a basis of the columns' span that is well conditioned in the p-norm."""
    checked, p = Options.among(locals()), checked_p(p)
    with checked.open(data, [], columns, intercept) as (design, runner, settings):
        matrix = find_basis(runner, settings, p)
    if not matrix.size:
        raise InputError("every value is zero, so there is no basis")
    return Basis(design.names, matrix, p, design)


def scored(basis: Basis, data: Any, column: str, spark: Any, options: ReadOptions) -> Any:
    """Add the leverage scores to the data. Files read locally give an iterator of batches."""
    return with_scores(data, _Leverage(basis), [column], spark, options)


@dataclass(frozen=True)
class _Leverage:
    basis: Basis

    @property
    def used(self) -> Schema:
        return [(term.name, term.kind) for term in self.basis._design.features]

    def in_memory(self, table: MemoryTable) -> list[Array]:
        design, total = self.basis._design, np.zeros(table.rows)
        for vector in self.basis.matrix.T:
            coefficients = dict(zip(design.feature_names, vector[design.intercept :]))
            linear = Linear(design.features, coefficients, vector[0] if design.intercept else 0.0)
            total += np.abs(values_in_memory([linear], table, LENIENT)[0]) ** self.basis.p
        return [total]

    def on_spark(self, frame: Any, names: Sequence[str]) -> Any:
        from sparkl1._data.tables.spark_frames import with_computed

        return with_computed(frame, names[0], self._of_batch)

    def _of_batch(self, batch: Any) -> Array:
        used = [name for name, _ in self.used]
        return self.in_memory(MemoryTable(batch, used, with_others=False))[0]
