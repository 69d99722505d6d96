"""A fitted formula holds its levels and knots, and derives the model's columns from a table's."""

import itertools
import json
import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.design.formulas import bases
from sparkl1._data.design.formulas.arithmetic import Backend, Expression, Match
from sparkl1._data.design.formulas.contrasts import Piece, pieces
from sparkl1._data.design.formulas.syntax import Syntax, parse
from sparkl1._data.design.formulas.variables import BOUNDARY, Variable
from sparkl1._data.design.terms import Term
from sparkl1._numeric import Array

# The level of an interaction in the rows that its main effects account for. It has no colon.
REFERENCE = "(reference)"
SPARE = "\0unseen"  # a level that stands for all those that the fit did not see
FEW_SLOPES = 32  # up to this many levels, a dense column for each slope is as fast as sparse ones


@dataclass(frozen=True)
class Formula:
    """A fitted formula passes bare columns on, and derives all others from numeric `inputs`."""

    text: str
    columns: tuple[tuple[str, str], ...]  # each name in the text, with the table's own spelling
    dot: tuple[str, ...]  # what `.` means
    intercept: bool
    numbers: tuple[Term, ...]  # the columns that are read as numbers
    # Each factor's variable has a term with the reference first, or None if it is only passed on.
    factors: tuple[tuple[str, Term | None], ...]
    parameters: tuple[tuple[str, tuple[float, ...]], ...] = ()  # of each basis, by variable
    has_spare_level: bool = False  # in each factor, for a prediction
    grammar: int = 1  # by which the text was fitted; docs/formats.md has the differences

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached properties, so that a pickle holds no more than a model file does."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def syntax(self) -> Syntax:
        return parse(self.text, dict(self.columns).__getitem__, self.dot, self.grammar)

    @cached_property
    def pieces(self) -> list[Piece]:
        return pieces(self.syntax.terms, dict(self.factors), self.intercept)

    @cached_property
    def is_coded_by_order(self) -> bool:
        """Tell whether the interactions of factors would get other columns in another order."""
        terms = sorted(self.syntax.terms, key=len, reverse=True)[::-1]
        changed = set(self.pieces) ^ set(pieces(terms, dict(self.factors), self.intercept))
        return any(len(piece.factors) > 1 for piece in changed)

    @cached_property
    def derived(self) -> list[Piece]:
        return [each for each in self.pieces if each.name not in self.passed_on] + self.offsets

    @cached_property
    def offsets(self) -> list[Piece]:
        return [Piece(each.name, (each,), ()) for each in self.syntax.offsets]

    @cached_property
    def matches(self) -> list[Match]:
        """Return the comparisons with text that the derived pieces need, besides the `inputs`."""
        variables = (each for piece in self.derived for each in piece.variables)
        return list(dict.fromkeys(own for each in variables for own in each.expression.matches()))

    @cached_property
    def sloped(self) -> dict[Piece, list[str]]:
        """Map each piece that multiplies numbers by levels to its columns' names. See `entries`."""
        return {own: self.names(own) for own in self.derived if own.factors and not own.is_factor}

    @cached_property
    def slopes(self) -> list[Piece]:
        """Return those of them that have so many levels that a fit takes them as sparse."""
        mixed = (each for each in self.derived if each.factors and not each.is_factor)
        return [each for each in mixed if self.sloped_levels(each) > FEW_SLOPES]

    @cached_property
    def curves(self) -> dict[Piece, list[bases.Stretch]]:
        """Map each piece that is one spline to its stretches. A prediction sums its columns."""
        alone = (piece for piece in self.derived if len(piece.variables) == 1)
        return {own: self._stretches(*own.variables) for own in alone if own.variables[0].is_spline}

    @cached_property
    def passed_on(self) -> dict[str, str]:
        """Map the name of each piece that is just one table column to that column."""
        alone = (each.variables[0] for each in self.pieces if len(each.variables) == 1)
        return {each.name: each.column for each in alone if each.column is not None}

    @cached_property
    def inputs(self) -> dict[tuple[bool, str], Term]:
        """Return the inputs of the derived pieces, keyed by (is a factor, name)."""
        numbers, factors = {each.name: each for each in self.numbers}, dict(self.factors)
        found: dict[tuple[bool, str], Any] = {}
        for variable in (each for piece in self.derived for each in piece.variables):
            if variable.name in factors:
                found[True, variable.name] = factors[variable.name]
            else:
                found |= {(False, name): numbers[name] for name in variable.expression.numbers()}
        return found

    @cached_property
    def required(self) -> list[Expression]:
        """Return the parts of the numeric variables without which a row cannot be fitted."""
        factors = dict(self.factors)
        numbers = (own for own in self.syntax.variables if own.name not in factors)
        return list(dict.fromkeys(part for own in numbers for part in own.expression.required()))

    @property
    def effect_names(self) -> set[str]:
        """Name the terms that stand after the bar."""
        return {":".join(variable.name for variable in term) for term in self.syntax.effects}

    @property
    def factor_columns(self) -> set[str]:
        factors = dict(self.factors)
        return {str(each.column) for each in self.syntax.variables if each.name in factors}

    @property
    def has_parameters(self) -> bool:
        """Return whether each basis has the right number of parameters, with usable values."""
        known = dict(self.parameters)
        for each in self.syntax.variables:
            own, width = known.get(each.name, ()), each.width
            if each.is_spline:
                if (
                    len(own) != each.inner_knots + 2
                    or list(own) != sorted(own)
                    or own[0] == own[-1]
                ):
                    return False
            elif (
                each.wrapper == "poly"
                and not each.options.get("raw")
                and (len(own) != 2 * width + 1 or not all(own[::2]))
            ):
                return False
        return True

    def names(self, piece: Piece) -> list[str]:
        """Return the names of the piece's columns."""
        if piece.is_factor:
            return [piece.name]
        choices = (self._names(each, piece) for each in piece.variables)
        return [":".join(each) for each in itertools.product(*choices)]

    def width(self, piece: Piece) -> int:
        return 1 if piece.is_factor else math.prod(self.shape(piece))

    def shape(self, piece: Piece) -> list[int]:
        """Count each variable's columns. The piece has all their products, the last fastest."""
        return [self._count(each, piece) for each in piece.variables]

    def sloped_levels(self, piece: Piece) -> int:
        return math.prod(self._count(each, piece) for each in piece.factors)

    def entries(self, piece: Piece) -> list[tuple[str, str]]:
        """Name the place and the value of each entry that a row has in a piece of `slopes`.

        Those derived columns stand for all the piece's own, which are never formed.
        """
        count = self.width(piece) // (self.sloped_levels(piece) or 1)
        return [(f"{piece.name}\nplace {k}", f"{piece.name}\nvalue {k}") for k in range(count)]

    def products(
        self,
        values: Mapping[tuple[bool, str], Any],
        backend: Backend,
        sparse: Collection[Piece],
        curves: Collection[Piece] = (),
    ) -> dict[str, Any]:
        """Compute the derived numeric columns, or for the `sparse` pieces their `entries`.

        A factor's `values` are indices of its levels. Those of the `matches` count as numbers.
        The first entry of each of the `curves` says where the row is `located` on it.
        """
        numbers = {name: cells for (is_factor, name), cells in values.items() if not is_factor}
        known: dict[Variable, list[Any]] = {}
        columns: dict[str, Any] = {}
        for piece in curves:
            x = self._argument(piece.variables[0], numbers, backend)
            columns.update(
                zip(self.entries(piece)[0], bases.located(x, self.curves[piece], backend))
            )
        for piece in (each for each in self.derived if not (each.is_factor or each in curves)):
            choices, stride = [], self.width(piece)
            for each in piece.variables:
                stride //= self._count(each, piece) or 1
                if each not in piece.factors:
                    known[each] = known.get(each) or self._numbers(each, numbers, backend)
                    choices.append([(float(k * stride), own) for k, own in enumerate(known[each])])
                else:
                    make = self._code if piece in sparse else self._dummies
                    choices.append(make(each, piece, values[True, each.name], stride, backend))
            for names, factors in zip(self._outputs(piece, sparse), itertools.product(*choices)):
                places, cells = zip(*factors)
                columns[names[-1]] = reduce(operator.mul, cells)
                if piece in sparse:
                    columns[names[0]] = reduce(operator.add, places)
        return columns

    def spellings(self, variable: Variable) -> list[str]:
        """Spell a factor's levels for use in an interaction, quoting any that holds a colon."""
        return [
            json.dumps(each, ensure_ascii=False) if ":" in each or each.startswith('"') else each
            for each in self.levels(variable)
        ]

    def crossed(self, piece: Piece, places: Sequence[Array]) -> pa.Array:
        """Return each row's level of an interaction, from the indices of its factors' levels."""
        parts, is_reference = [], np.zeros(len(places[0]), bool)
        for variable, own in zip(piece.factors, places):
            rows = pa.array(np.nan_to_num(own).astype(np.int64), mask=np.isnan(own))
            parts.append(self._spellings[variable].take(rows))
            is_reference |= (own == 0) & (variable in piece.reduced)
        text = pc.binary_join_element_wise(*parts, ":")
        return pc.if_else(pc.and_(pa.array(is_reference), text.is_valid()), REFERENCE, text)

    def levels(self, variable: Variable) -> tuple[str, ...]:
        own = self.inputs[True, variable.name].levels or ()
        return self._with_spare[variable.name] if self.has_spare_level else own

    def of_label(self, name: str) -> "Formula":
        """Return a formula whose only term is one of this one's labels."""
        columns = tuple({own: own for _, own in self.columns}.items())
        return Formula(f"{name} ~ {name}", columns, (), True, self.numbers, ())

    @cached_property
    def token(self) -> int:
        """Return a hash that is computed once, since the levels may be a million."""
        return hash(self)

    @cached_property
    def _with_spare(self) -> dict[str, tuple[str, ...]]:
        return {name: (*term.levels, SPARE) for name, term in self.factors if term and term.levels}

    @cached_property
    def _spellings(self) -> dict[Variable, pa.Array]:
        variables = {each for piece in self.derived if piece.is_factor for each in piece.factors}
        return {each: pa.array(self.spellings(each), pa.string()) for each in variables}

    def _names(self, variable: Variable, piece: Piece) -> list[str]:
        if variable in piece.factors:
            return [
                f"{variable.name}={each}"
                for each in self.levels(variable)[variable in piece.reduced :]
            ]
        if variable.wrapper in ("", "offset"):
            return [variable.name]
        return [f"{variable.name}[{number + 1}]" for number in range(variable.width)]

    def _count(self, variable: Variable, piece: Piece) -> int:
        if variable in piece.factors:
            return len(self.levels(variable)) - (variable in piece.reduced)
        return variable.width

    def _outputs(self, piece: Piece, sparse: Collection[Piece]) -> Sequence[tuple[str, ...]]:
        if (key := (piece, piece in sparse)) not in self._output_names:
            own = self.entries(piece) if key[1] else [(name,) for name in self.names(piece)]
            self._output_names[key] = own
        return self._output_names[key]

    @cached_property
    def _output_names(self) -> dict[tuple[Piece, bool], Sequence[tuple[str, ...]]]:
        """Cache the names, since for one row they take longer to build than the values."""
        return {}

    def _dummies(
        self, variable: Variable, piece: Piece, places: Any, stride: int, backend: Backend
    ) -> list[tuple[Any, Any]]:
        """Return a pair for each dummy: its offset among the piece's columns, and its cells."""
        one, zero = backend.number(1.0), places * 0.0
        levels = enumerate(range(variable in piece.reduced, len(self.levels(variable))))
        return [(k * stride, backend.where(places == place, one, zero)) for k, place in levels]

    def _code(
        self, variable: Variable, piece: Piece, places: Any, stride: int, backend: Backend
    ) -> list[tuple[Any, Any]]:
        """Return the one dummy that is 1 in each row, as `_dummies` would. A reference has none."""
        first, zero = int(variable in piece.reduced), places * 0.0
        has_column = places >= first
        place = backend.where(has_column, (places - first) * stride, zero)
        return [(place, backend.where(has_column, backend.number(1.0), zero))]

    def _numbers(
        self, variable: Variable, columns: Mapping[str, Any], backend: Backend
    ) -> list[Any]:
        x = self._argument(variable, columns, backend)
        if variable.wrapper in ("", "offset"):
            return [x]
        if variable.options.get("raw"):
            return list(itertools.accumulate([x] * variable.options["degree"], operator.mul))
        if variable.wrapper == "poly":
            return bases.polynomials(x, dict(self.parameters)[variable.name])
        return bases.splines(x, self._stretches(variable), backend)

    def _argument(self, variable: Variable, columns: Mapping[str, Any], backend: Backend) -> Any:
        """Compute the variable. Beyond its ends a B-spline holds its value, so x stops there."""
        x = variable.expression.compute(columns, backend, variable.name)
        if variable.wrapper != "bs" or (BOUNDARY in variable.options and self.grammar < 2):
            return x
        low, *_, high = dict(self.parameters)[variable.name]
        zero = x * 0.0  # infinity is still no number
        held = backend.where(x < low, zero + low, backend.where(x > high, zero + high, x))
        return backend.shared(held)

    def _stretches(self, variable: Variable) -> list[bases.Stretch]:
        knots = dict(self.parameters)[variable.name]
        if variable.wrapper == "ns":
            return bases.natural_splines(knots)
        splines = bases.b_splines(knots, variable.options["degree"])
        return bases.rising(splines) if "monotone" in variable.options else splines
