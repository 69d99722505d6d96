"""Define linear functions of a table's features, and evaluate them on a table in memory."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import Kind, Schema, as_numbers, find_column, kind_of
from sparkl1._data.design.formulas.batches import derive
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.spellings import Spellings, as_levels
from sparkl1._data.design.terms import Term
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._errors import InputError
from sparkl1._numeric import Array
from sparkl1._results.predict.rules import UNSEEN_SUFFIX, Rules, unseen_prefix

_SECONDS: dict[Kind, int] = {"date": 86_400}
_STAND_INS: dict[Kind, Sequence[Kind]] = {
    "text": ("number", "boolean", "date", "timestamp"),
    "boolean": ("text",),
    "date": ("timestamp",),
    "timestamp": ("date",),
    "number": (),
}

ROWS_PER_LEVEL = 2  # a match hashes every level anew; this leaves most of the time to the rows
LARGEST_BATCH = 256 << 20  # bytes, for wide tables


@dataclass(frozen=True)
class Slopes:
    """A large factor times numbers adds value·coefficients[place] for each of a row's entries."""

    term: str
    names: list[str]
    coefficients: Array
    entries: list[tuple[str, str]]  # the derived columns that hold a place and its value

    @classmethod
    def of(cls, formula: Formula, piece: Piece, coefficients: Mapping[str, float]) -> "Slopes":
        names, column = formula.names(piece), formula.column_for
        entries = [(column(place), column(value)) for place, value in formula.entries(piece)]
        return cls(
            piece.name, names, np.array([coefficients[name] for name in names], float), entries
        )

    def in_memory(self, columns: Mapping[str, pa.Array]) -> Array:
        def entry(place: str, value: str) -> Array:
            places = np.nan_to_num(as_numbers(columns[place], place)).astype(int)
            values = as_numbers(columns[value], value)
            return np.where(values == 0, 0, self.coefficients[places] * values)

        with np.errstate(invalid="ignore"):
            return np.sum([entry(*each) for each in self.entries], axis=0)


@dataclass(frozen=True)
class Linear:
    terms: Sequence[Term]
    coefficients: Mapping[str, float]
    intercept: float
    formula: Formula | None = None  # the terms are its columns
    has_slopes: bool = False  # all the formula's `slopes` are among them, and are read as entries
    median: float | None = None  # what `unseen="median"` gives, if not the median effect
    # By term. Built on first use and kept, since a million levels take longer than a batch of rows.
    _effects: dict[str, Array] = field(default_factory=dict, init=False, compare=False)
    _spellings: dict[str, Spellings] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def slopes(self) -> list[Slopes]:
        formula = self.formula
        if formula is None or not self.has_slopes:
            return []
        return [Slopes.of(formula, piece, self.coefficients) for piece in formula.slopes]

    @cached_property
    def unrolled(self) -> dict[Rules, Any]:
        """Cache this function's `Unrolled` form, which scores single rows, for each `Rules`."""
        return {}

    @cached_property
    def columns(self) -> Sequence[Term]:
        """Return the terms that each have a column, which those of `slopes` do not."""
        if not self.slopes:
            return self.terms
        sloped = {name for each in self.slopes for name in each.names}
        return [term for term in self.terms if term.name not in sloped]

    def effects(self, term: Term) -> Array:
        """Return each level's coefficient, which is 0 for the reference."""
        if (effects := self._effects.get(term.name)) is None:
            own = [self.coefficients[name] for name in term.expanded()]
            effects = np.array([0.0] * term.has_reference + own, np.float64)
            self._effects[term.name] = effects
        return effects

    def spellings(self, term: Term) -> Spellings:
        if (spellings := self._spellings.get(term.name)) is None:
            spellings = self._spellings[term.name] = Spellings(term.levels or ())
        return spellings

    def unseen_effect(self, term: Term, rules: Rules) -> float:
        """Return the effect of a level that the fit did not see, or NaN if it is given none."""
        if rules.unseen == "median":
            return float(np.median(self.effects(term))) if self.median is None else self.median
        if rules.unseen == "reference" and not term.has_reference:
            raise InputError(f"the factor {term.name!r} has no reference; use unseen='median'")
        return 0.0 if rules.unseen == "reference" else np.nan

    def under(self, rules: Rules) -> "Linear":
        """Return the function to evaluate under these rules."""
        interacts = self.formula and any(each.factors for each in self.formula.derived)
        return self._with_spare_levels if rules.unseen == "median" and interacts else self

    @cached_property
    def _with_spare_levels(self) -> "Linear":
        """Give each factor of an interaction a spare level, which has its median slopes."""
        assert self.formula
        old, new = self.formula, replace(self.formula, has_spare_level=True)
        coefficients, terms = dict(self.coefficients), list(self.terms)
        for piece in filter(is_sloped, old.derived):
            slopes = np.reshape([coefficients[name] for name in old.names(piece)], old.shape(piece))
            for axis, each in enumerate(piece.variables):
                if each in piece.factors:
                    own = np.insert(slopes, [0] * (each in piece.reduced), 0.0, axis)
                    slopes = np.append(slopes, np.median(own, axis, keepdims=True), axis)
            names = new.names(piece)
            terms += [Term(name, "number") for name in names if name not in coefficients]
            coefficients.update(zip(names, slopes.ravel().tolist()))
        return replace(self, terms=terms, coefficients=coefficients, formula=new)

    def slope(self, term: Term, kind: Kind) -> float:
        """Return the slope for a column of this kind."""
        return self.coefficients[term.name] * unit_ratio(kind, term.kind)

    @property
    def used(self) -> Schema:
        """Return the columns read, with their kinds. One also needed as numbers comes last."""
        if self.formula is None:
            return [(term.name, term.kind) for term in self.terms]
        own, inputs = self.formula.passed_on, self.formula.inputs.values()
        used = [(own[term.name], term.kind) for term in self.columns if term.name in own]
        used += [(term.name, term.kind) for term in inputs]
        used += [(each.column, "text") for each in self.formula.matches]
        return sorted(used, key=lambda column: column[1] != "text")

    def bind(self, schema: Schema) -> Schema:
        """Find each term's column. Refuse a kind that would be misread, as a number for a date."""
        names = [name for name, _ in schema]
        wanted = (self.formula.column_for(t.name) if self.formula else t.name for t in self.columns)
        bound = [schema[find_column(name, names)] for name in wanted]
        for term, (name, kind) in zip(self.columns, bound):
            require_kind(term, name, kind)
        return bound


def require_kind(term: Term, column: str, kind: Kind) -> None:
    if kind != term.kind and kind not in _STAND_INS[term.kind]:
        raise InputError(f"column {column!r} is {kind} here, but was {term.kind} in the fit")


def unit_ratio(given: Kind, fitted: Kind) -> float:
    """Return how many units of the fit make one of those given: days for dates, else seconds."""
    return _SECONDS.get(given, 1) / _SECONDS.get(fitted, 1)


def is_sloped(piece: Piece) -> bool:
    return bool(piece.factors) and not piece.is_factor


def values_in_memory(linears: Sequence[Linear], table: MemoryTable, rules: Rules) -> list[Array]:
    """Evaluate linear functions, matching each shared factor once. A missing value gives NaN."""
    table = table.expecting([column for each in linears for column in each.used])
    linears = [each.under(rules) for each in linears]
    for formula, sparse in formulas_of(linears):
        values: dict[tuple[bool, str], Array] = {}
        for probes, own_rules in input_probes(formula, rules):
            values |= zip(probes, values_in_memory(list(probes.values()), table, own_rules))
        derived = derive(formula, values, sparse, rules.undefined == "error").items()
        table = table.extended({formula.column_for(name): cells for name, cells in derived})
    bound = [[name for name, _ in linear.bind(table.schema)] for linear in linears]
    names = list(dict.fromkeys(name for own in bound for name in own))
    entries = (pair for linear in linears for own in linear.slopes for pair in own.entries)
    names += {name for pair in entries for name in pair} - set(names)
    totals: list[Array] = [np.full(table.rows, each.intercept, np.float64) for each in linears]
    batches = (batch for shard in table.shards() for batch in shard.batches(names))
    start, kinds = 0, dict(table.schema)
    for batch in enlarged(batches, most_levels(linears)):
        columns, places = dict(zip(names, batch.columns)), {}
        for linear, own, sums in zip(linears, bound, totals):
            part = sums[start : start + len(batch)]
            for slopes in linear.slopes:
                part += slopes.in_memory(columns)
            for term, name in zip(linear.columns, own):
                if term.levels is None:
                    with np.errstate(invalid="ignore"):
                        part += linear.slope(term, kinds[name]) * as_numbers(
                            columns[name], term.name
                        )
                    continue
                if term not in places:
                    places[term] = _places(term, linear.spellings(term), columns[name], rules)
                others = [np.nan, linear.unseen_effect(term, rules)]
                part += np.append(linear.effects(term), others)[places[term]]
        start += len(batch)
    return totals


def formulas_of(linears: Collection[Linear]) -> list[tuple[Formula, list[Piece]]]:
    """Return each formula, with the pieces of it that are read as entries."""
    formulas = {each.formula.token: each.formula for each in linears if each.formula}
    sloped = {each.formula.token for each in linears if each.formula and each.has_slopes}
    return [(each, each.slopes if token in sloped else []) for token, each in formulas.items()]


def input_probes(
    formula: Formula, rules: Rules
) -> list[tuple[dict[tuple[bool, str], Linear], Rules]]:
    """Return a function for each formula input that gives its numbers or its level indices.

    Under `unseen="median"`, a new level gets the index after the last. Comparisons with text are
    returned separately, with rules of their own, since a new level is simply unequal.
    """
    probes, matches = {}, {}
    for key, term in formula.inputs.items():
        places = {name: float(place) for place, name in enumerate(term.expanded(), 1)}
        probes[key] = Linear([term], places, 0.0, median=float(len(term.levels or ())))
    for match in formula.matches:
        term = Term(match.column, "text", match.levels, has_reference=False)
        matches[False, match.name] = Linear(
            [term], dict(zip(term.expanded(), (1.0, 0.0))), 0.0, median=0.0
        )
    return [each for each in ((probes, rules), (matches, Rules("median"))) if each[0]]


def with_offsets(linear: Linear) -> Linear:
    """Add the offsets of its formula, which are terms with the coefficient 1."""
    if not (names := [each.name for each in linear.formula.offsets] if linear.formula else []):
        return linear
    terms = [*linear.terms, *(Term(name, "number") for name in names)]
    return replace(
        linear, terms=terms, coefficients={**linear.coefficients, **dict.fromkeys(names, 1.0)}
    )


def most_levels(linears: Iterable[Linear]) -> int:
    return max((len(term.levels or ()) for each in linears for term in each.columns), default=0)


def _places(term: Term, spellings: Spellings, cells: pa.Array, rules: Rules) -> np.ndarray:
    """Return each cell's index among the levels: -1 if it is unseen, and -2 if null."""
    codes = spellings.places(text := as_levels(cells), kind_of(cells.type) == "number")
    if rules.unseen == "error" and (unseen := codes < 0).any():
        raise InputError(f"{unseen_prefix(term.name)}{text[int(unseen.argmax())]}{UNSEEN_SUFFIX}")
    return np.nan_to_num(codes, nan=-2).astype(int)


def total(parts: Sequence[Any]) -> Any:
    """Sum the parts as a balanced tree, since a chain of a thousand overflows Spark's stack."""
    middle = len(parts) // 2
    return total(parts[:middle]) + total(parts[middle:]) if middle else parts[0]


def enlarged(batches: Iterable[pa.RecordBatch], levels: int) -> Iterator[pa.RecordBatch]:
    """Join batches, in order, until their rows outweigh the cost of hashing the levels."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        full = rows >= ROWS_PER_LEVEL * levels or size >= LARGEST_BATCH
        if held and (full or batch.schema != held[0].schema):  # files may differ in their types
            yield from _joined(held)
            held, rows, size = [], 0, 0
        held.append(batch)
        rows, size = rows + len(batch), size + batch.nbytes
    yield from _joined(held)


def _joined(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    if len(batches) < 2:
        return batches
    try:
        return pa.Table.from_batches(batches).combine_chunks().to_batches() or batches
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # dictionaries that cannot be unified
        return batches
