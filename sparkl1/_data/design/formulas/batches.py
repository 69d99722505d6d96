"""Turn batches of a table's columns into batches of a formula's, for the passes of a fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import as_numbers, complete_rows, kind_of
from sparkl1._data.design.formulas.arithmetic import Expression, InMemory, Match
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.formulas.variables import Variable
from sparkl1._data.design.spellings import Spellings, as_levels
from sparkl1._data.sparse_cells import of_entries
from sparkl1._errors import NewLevelError
from sparkl1._numeric import Array, Mask

SEPARATOR = "\x1f"  # between the levels of an interaction, until their spellings are settled


@dataclass(frozen=True)
class NamedBatch:
    """This wrapper looks up a record batch's columns by the names in `columns`."""

    columns: Sequence[str]
    batch: pa.RecordBatch
    strict: bool = True

    def __getitem__(self, name: str) -> pa.Array:
        return self.batch.column(self.columns.index(name))

    def numbers(self, variable: Variable) -> Array:
        return self._computed(variable.expression, variable.name)

    def lacks(self, required: Sequence[Expression]) -> Mask:
        """Mark the rows in which one of these is missing."""
        lenient, is_missing = replace(self, strict=False), np.zeros(len(self.batch), bool)
        for expression in required:
            is_missing |= np.isnan(lenient._computed(expression, ""))
        return is_missing

    def _computed(self, expression: Expression, term: str) -> Array:
        columns = {name: as_numbers(self[name], name) for name in expression.numbers()}
        columns |= {match.name: self.matched(match) for match in expression.matches()}
        with np.errstate(all="ignore"):
            return expression.compute(columns, InMemory(self.strict), term)

    def matched(self, match: Match) -> Array:
        is_number = kind_of((cells := self[match.column]).type) == "number"
        places = Spellings(match.levels).places(as_levels(cells), is_number)
        return (places == 0) + 0 * places

    def label(self, variable: Variable, offsets: Sequence[Variable] = ()) -> pa.Array:
        if offsets:
            with np.errstate(invalid="ignore"):
                return pa.array(self.numbers(variable) - sum(map(self.numbers, offsets)))
        return self[variable.column] if variable.column else pa.array(self.numbers(variable))


@dataclass(frozen=True)
class ForLevels:
    """This transform prepares a batch for the pass that counts levels.

    It gives the factors, their interactions, a column that is NaN where any number is missing,
    the labels and the weight.
    """

    columns: Sequence[str]
    factors: Sequence[Variable]
    crossings: Sequence[Sequence[Variable]]
    required: Sequence[Expression]
    labels: Sequence[Variable]
    weight: Sequence[str]  # one or none

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        cells = NamedBatch(self.columns, batch, strict=False)
        present = np.where(cells.lacks(self.required), np.nan, 0.0)
        parts = [cells[str(each.column)] for each in self.factors]
        for variables in self.crossings:
            texts = (as_levels(cells[str(each.column)]) for each in variables)
            parts.append(pc.binary_join_element_wise(*texts, SEPARATOR))
        labels = map(cells.label, self.labels)
        return _batch([*parts, pa.array(present), *labels, *(cells[k] for k in self.weight)])


@dataclass(frozen=True)
class ForBlocks:
    """This transform derives the formula's features, labels and weight from a batch."""

    columns: Sequence[str]
    formula: Formula
    weight: Sequence[str]  # one or none
    sparse: Sequence[Piece]  # each of these gives one column, of sparse cells

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        cells, formula = NamedBatch(self.columns, batch), self.formula
        values = {key: self._input(cells, key) for key in formula.inputs}
        values |= {(False, each.name): cells.matched(each) for each in formula.matches}
        known = {key: np.maximum(own, 0) if key[0] else own for key, own in values.items()}
        derived = derive(formula, known, self.sparse)
        labels = [cells.label(each, formula.syntax.offsets) for each in formula.syntax.labels]
        for piece in self.sparse:
            pairs = formula.entries(piece)
            derived[piece.name] = _sparse_cells([[derived[n] for n in own] for own in zip(*pairs)])
        for (is_factor, name), own in values.items():
            if is_factor and (own < 0).any() and (own[self._is_fitted(cells)] < 0).any():
                raise NewLevelError(f"the data changed: {name!r} has a new level")
        features = (
            derived[name] if name in derived else cells[formula.passed_on[name]]
            for name in self._names
        )
        return _batch([*features, *labels, *(cells[k] for k in self.weight)])

    def _input(self, cells: NamedBatch, key: tuple[bool, str]) -> Array:
        name = self.formula.inputs[key].name
        if key not in self._spellings:
            return as_numbers(cells[name], name)
        return self._spellings[key].places_of(cells[name])

    def _is_fitted(self, cells: NamedBatch) -> Mask:
        """Mark the complete rows of positive weight. Only their levels were counted."""
        variables = self.formula.syntax.variables
        optional = {name for own in variables for name in own.expression.columns()}
        needed = (set(self.columns) - optional) | self.formula.factor_columns | {*self.weight}
        is_fitted = complete_rows(cells[name] for name in needed)
        is_fitted &= ~cells.lacks(self.formula.required)
        for name in self.weight:
            is_fitted &= ~(as_numbers(cells[name], name) <= 0)
        return is_fitted

    @cached_property
    def _names(self) -> list[str]:
        return [
            name
            for own in self.formula.pieces
            for name in features_of(self.formula, own, self.sparse)
        ]

    @cached_property
    def _spellings(self) -> dict[tuple[bool, str], Spellings]:
        inputs = self.formula.inputs.items()
        return {key: Spellings(term.levels or ()) for key, term in inputs if key[0]}


def features_of(formula: Formula, piece: Piece, sparse: Collection[Piece]) -> list[str]:
    return [piece.name] if piece in sparse else formula.names(piece)


def derive(
    formula: Formula,
    values: Mapping[tuple[bool, str], Array],
    sparse: Collection[Piece],
    strict: bool = True,
) -> dict[str, pa.Array]:
    with np.errstate(all="ignore"):
        products = formula.products(values, InMemory(strict), sparse)
    return {name: pa.array(cells) for name, cells in products.items()} | {
        piece.name: formula.crossed(piece, [values[True, each.name] for each in piece.factors])
        for piece in formula.derived
        if piece.is_factor
    }


def _sparse_cells(columns: Sequence[Sequence[pa.Array]]) -> pa.Array:
    """Join the places and the values of a piece's entries, row by row."""
    places, values = (np.column_stack([each.to_numpy() for each in own]) for own in columns)
    starts = np.arange(0, places.size + 1, places.shape[1])
    return of_entries(starts, np.nan_to_num(places).ravel(), values.ravel())


def _batch(arrays: Sequence[pa.Array]) -> pa.RecordBatch:
    return pa.record_batch(arrays, [f"c{place}" for place in range(len(arrays))])
