"""Define linear functions of a table's features, and evaluate them on a table in memory."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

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

UNSEEN_ADVICE = "; unseen='null' (--unseen null) predicts null for it"
UNSEEN_SUFFIX = f"', which the fit did not see{UNSEEN_ADVICE}"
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
    # Built on first use and kept, since a million levels take longer than a batch of rows.
    _effects: dict[Term, Array] = field(default_factory=dict, init=False, compare=False)
    _spellings: dict[Term, Spellings] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def slopes(self) -> list[Slopes]:
        formula = self.formula
        if formula is None or not self.has_slopes:
            return []
        return [Slopes.of(formula, piece, self.coefficients) for piece in formula.slopes]

    @cached_property
    def columns(self) -> Sequence[Term]:
        """Return the terms that each have a column, which those of `slopes` do not."""
        if not self.slopes:
            return self.terms
        sloped = {name for each in self.slopes for name in each.names}
        return [term for term in self.terms if term.name not in sloped]

    def effects(self, term: Term) -> Array:
        """Return each level's coefficient, which is 0 for the reference."""
        if (effects := self._effects.get(term)) is None:
            own = [self.coefficients[name] for name in term.expanded()]
            effects = self._effects[term] = np.array([0.0] * term.has_reference + own, np.float64)
        return effects

    def spellings(self, term: Term) -> Spellings:
        if (spellings := self._spellings.get(term)) is None:
            spellings = self._spellings[term] = Spellings(term.levels or ())
        return spellings

    def slope(self, term: Term, kind: Kind) -> float:
        """Return the slope for a column of this kind. Dates count days, and times seconds."""
        return self.coefficients[term.name] * _SECONDS.get(kind, 1) / _SECONDS.get(term.kind, 1)

    @property
    def used(self) -> Schema:
        """Return the columns read, with their kinds. One also needed as numbers comes last."""
        if self.formula is None:
            return [(term.name, term.kind) for term in self.terms]
        own, inputs = self.formula.passed_on, self.formula.inputs.values()
        used = [(own[term.name], term.kind) for term in self.columns if term.name in own]
        used += [(term.name, term.kind) for term in inputs]
        return sorted(used, key=lambda column: column[1] != "text")

    def bind(self, schema: Schema) -> Schema:
        """Find each term's column. Refuse a kind that would be misread, as a number for a date."""
        names = [name for name, _ in schema]
        wanted = (self.formula.column_for(t.name) if self.formula else t.name for t in self.columns)
        bound = [schema[find_column(name, names)] for name in wanted]
        for term, (name, kind) in zip(self.columns, bound):
            if kind != term.kind and kind not in _STAND_INS[term.kind]:
                raise InputError(f"column {name!r} is {kind} here, but was {term.kind} in the fit")
        return bound

    def in_memory(self, table: MemoryTable, strict: bool) -> Array:
        """Evaluate each row. A missing value gives NaN, as does a new level unless `strict`."""
        return values_in_memory([self], table, strict)[0]


def values_in_memory(linears: Sequence[Linear], table: MemoryTable, strict: bool) -> list[Array]:
    """Evaluate several linear functions on a table, matching each shared factor only once."""
    for formula, sparse in formulas_of(linears):
        probes = input_probes(formula)
        values = dict(zip(probes, values_in_memory(list(probes.values()), table, strict)))
        derived = derive(formula, values, sparse).items()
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
        for linear, own, total in zip(linears, bound, totals):
            part = total[start : start + len(batch)]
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
                    places[term] = _places(term, linear.spellings(term), columns[name], strict)
                part += np.append(linear.effects(term), np.nan)[places[term]]
        start += len(batch)
    return totals


def formulas_of(linears: Collection[Linear]) -> list[tuple[Formula, list[Piece]]]:
    """Return each formula, with the pieces of it that are read as entries."""
    formulas = {each.formula.token: each.formula for each in linears if each.formula}
    sloped = {each.formula.token for each in linears if each.formula and each.has_slopes}
    return [(each, each.slopes if token in sloped else []) for token, each in formulas.items()]


def input_probes(formula: Formula) -> dict[tuple[bool, str], Linear]:
    """Return a function for each formula input that gives its numbers or its level indices."""
    probes = {}
    for key, term in formula.inputs.items():
        places = {name: float(place) for place, name in enumerate(term.expanded(), 1)}
        probes[key] = Linear([term], places, 0.0)
    return probes


def most_levels(linears: Iterable[Linear]) -> int:
    return max((len(term.levels or ()) for each in linears for term in each.columns), default=0)


def _places(term: Term, spellings: Spellings, cells: pa.Array, strict: bool) -> np.ndarray:
    """Return each cell's index among the levels, or -1 if it is null or unseen."""
    codes = spellings.places(text := as_levels(cells), kind_of(cells.type) == "number")
    if strict and (unseen := codes < 0).any():
        raise InputError(f"{unseen_prefix(term)}{text[int(unseen.argmax())]}{UNSEEN_SUFFIX}")
    return np.nan_to_num(codes, nan=-1).astype(int)


def unseen_prefix(term: Term) -> str:
    return f"column {term.name!r} has the level '"


def is_strict(unseen: str) -> bool:
    if unseen not in ("error", "null"):
        raise InputError(f"unseen must be 'error' or 'null', not {unseen!r}")
    return unseen == "error"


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
