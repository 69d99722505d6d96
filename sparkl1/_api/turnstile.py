"""`TurnstileSketch` fits regressions on a matrix that is only ever seen as additive updates."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._api.geometry import Hyperplane
from sparkl1._api.naming import aliasing_notice
from sparkl1._api.options import names, real_number, whole_number
from sparkl1._data.columns import as_numbers, find_column, kind_of, repeated
from sparkl1._data.design.blocks import LARGEST
from sparkl1._data.design.terms import Term
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.opening import open_source
from sparkl1._errors import InputError, explaining, warn
from sparkl1._linalg.rank import column_space
from sparkl1._numeric import Array
from sparkl1._results.model import Model
from sparkl1._results.record import provenance
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import solve_program
from sparkl1._variants.hyperplane import scaled_plane
from sparkl1._variants.turnstile import LEVELS, TurnstilePass, Updates, extract

_FIELDS = ("row", "column", "delta")


class TurnstileSketch:
    """This fixed-size, mergeable sketch sums updates `matrix[row, column] += delta` in any order.

    A row exists only through its updates, so an intercept needs a column that the updates set to
    1 in each row, and back to 0 when they delete it. Name that column as `intercept`.

    >>> sketch = TurnstileSketch(["x", "y"])
    >>> _ = sketch.update([7, 7, 8, 8], ["x", "y", "x", "y"], [1, 3, 2, 6])
    >>> sketch.fit("y").coefficients
    {'x': 3.0}
    """

    def __init__(
        self,
        columns: Iterable[str],
        *,
        intercept: str | None = None,
        megabytes: float = 48,
        seed: int = 0,
    ) -> None:
        self._names = names("columns", columns)
        if len(self._names) < 2 or repeated(self._names):
            raise InputError("a sketch needs at least two columns, each named once")
        whole_number("seed", seed, 0)
        self._ones = [] if intercept is None else [find_column(intercept, self._names)]
        cells = min(real_number("megabytes", megabytes), 1000) * 1e6 / 8
        buckets = int(cells / (len(self._names) * (LEVELS + 1)))
        if buckets < 100 * len(self._names):
            raise InputError(
                f"{len(self._names)} columns need {0.02 * len(self._names) ** 2:.2g} megabytes"
            )
        self._pass = TurnstilePass(len(self._names), buckets, int(seed) % 2**64)
        self._state = self._pass.start()

    @property
    def nbytes(self) -> int:
        """Return the sketch's size in bytes, which updates do not change."""
        return self._state.nbytes

    def update(self, rows: Sequence[int], columns: Sequence[Any], deltas: Sequence[float]) -> Self:
        """Add `deltas[i]` to the cell at `rows[i]` and `columns[i]`, for each i, and return self.

        A row is any whole number. A column is given by its name or its index.
        """
        try:
            arrays = [pa.array(np.atleast_1d(each)) for each in (rows, columns, deltas)]
            batch = pa.RecordBatch.from_arrays(arrays, _FIELDS)
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"updates must be three flat arrays of one length: {error}") from None
        for updates in read_updates(self._names, 0, [batch]):
            self._pass.add(self._state, updates)
        return self

    @explaining
    def update_from(
        self,
        data: Any,
        *,
        spark: Any = None,
        **reading: Unpack[ReadOptions],
    ) -> Self:
        """Apply, in one pass, a table or path with the columns `row`, `column` and `delta`."""
        source = open_source(data, spark, reading, _FIELDS)
        present = [name for name, _ in source.schema]
        fields = [present[find_column(name, present)] for name in _FIELDS]
        with source.engine(fields, partial(read_updates, self._names), cache=False) as engine:
            updates = engine.run(self._pass)
            engine.confirm_all_was_read()
        self._state += updates
        return self

    def merge(self, other: "TurnstileSketch") -> Self:
        """Add the updates that another sketch has seen."""
        if (self._names, self._ones, self._pass) != (other._names, other._ones, other._pass):
            raise InputError("sketches can merge only if their columns, size and seed are the same")
        self._state += other._state
        return self

    def fit(self, label: str, features: Iterable[str] | None = None) -> Model:
        """Fit an approximate L1 regression of `label`, by default on all the other columns.

        The model's `rows` counts the rows that the sketch recovered.
        """
        target = find_column(label, self._names)
        chosen = self._others(target)
        if features is not None:
            chosen = [find_column(name, self._names) for name in names("features", features)]
        if repeated(map(str, [*self._ones, *chosen, target])) or not self._ones + chosen:
            raise InputError("use at least one feature, and each column only once")
        columns = self._ones + chosen
        rows, weights = self._rows([*columns, target])
        aliased = tuple(self._names[columns[k]] for k in column_space(rows[:-1]).relations)
        if aliased:
            warn(aliasing_notice(aliased))
        x = solve_program(Program.quantile(rows[:-1], rows[-1], weights, 0.5)).x.tolist()
        return Model(
            label=self._names[target],
            method="turnstile",
            quantile=0.5,
            coefficients={self._names[k]: value for k, value in zip(chosen, x[len(self._ones) :])},
            intercept=x[0] if self._ones else 0.0,
            objective=None,
            lower_bound=None,
            certified=False,
            rows=len(weights),
            dropped_rows=0,
            passes=1,
            _terms=tuple(Term(self._names[k], "number") for k in chosen),
            _has_intercept=bool(self._ones),
            _aliased=aliased,
            **provenance(),
        )

    def fit_hyperplane(self) -> Hyperplane:
        """Find the L1 best-fit hyperplane (Sohler and Woodruff, section 6).

        It is affine if there is an intercept column. Its `distance` is an estimate.
        """
        rows, weights = self._rows(list(range(len(self._names))))
        planes, axes = [], self._others(None)
        for target in axes:
            program = Program.quantile(np.delete(rows, target, 0), rows[target], weights, 0.5)
            normal = np.insert(-solve_program(program).x, target, 1)
            norm = float(np.abs(normal @ rows) @ weights)
            planes.append(scaled_plane(normal, norm, axes, certified=False))
        best = min(planes, key=lambda each: each.distance)
        offset = 0.0 - float(best.normal[self._ones[0]]) if self._ones else 0.0
        entries = {self._names[k]: float(best.normal[k]) for k in axes}
        return Hyperplane(entries, offset, best.distance, False, 1)

    def _others(self, target: int | None) -> list[int]:
        return [k for k in range(len(self._names)) if k != target and k not in self._ones]

    def _rows(self, columns: list[int]) -> tuple[Array, Array]:
        rows, weights = extract(self._state[columns], self._pass.embedding_rows)
        if not len(weights):
            raise InputError("there are no rows to fit: the sketch is empty")
        return rows, weights


def read_updates(
    names: Sequence[str], _: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Updates]:
    """Parse updates, with columns by name or index. Bad ones raise: dropping one corrupts a sum."""
    for batch in batches:
        rows, columns, cells = batch.columns
        deltas = as_numbers(cells, "delta")
        if rows.null_count or columns.null_count or not (np.abs(deltas) <= LARGEST).all():
            raise InputError("an update has a missing or infinite value")
        if kind_of(columns.type) == "text":
            found = pc.index_in(columns.cast(pa.string()), value_set=pa.array(names, pa.string()))
            places = found.fill_null(-1).to_numpy()
            if found.null_count:
                unknown = columns[int(places.argmin())].as_py()
                raise InputError(f"an update names the column {unknown!r}, which the sketch lacks")
        else:
            places = _whole(as_numbers(columns, "column"), "column")
            if ((places < 0) | (places >= len(names))).any():
                raise InputError(f"column numbers must be from 0 to {len(names) - 1}")
        is_exact = pa.types.is_integer(rows.type)
        numbers = rows.to_numpy() if is_exact else _whole(as_numbers(rows, "row"), "row")
        yield numbers.astype(np.int64).view(np.uint64), places.astype(int), deltas


def _whole(numbers: Array, what: str) -> Array:
    if not ((numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)).all():
        raise InputError(f"each update's {what} must be a whole number")
    return numbers
