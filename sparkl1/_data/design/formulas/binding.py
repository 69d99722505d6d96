"""Build a design from a formula and a table: find the columns, fix the bases, take the levels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkl1._data.columns import MAX_COLUMNS, Kind, SparseColumns, find_column, folded
from sparkl1._data.design.factors import with_factors
from sparkl1._data.design.formulas import knots
from sparkl1._data.design.formulas.batches import (
    SEPARATOR,
    ForBlocks,
    ForLevels,
    NamedBatch,
    features_of,
)
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import REFERENCE, Formula
from sparkl1._data.design.formulas.roles import Roles
from sparkl1._data.design.formulas.syntax import GRAMMAR, parse
from sparkl1._data.design.formulas.variables import BOUNDARY, Variable
from sparkl1._data.design.levels import LevelCounts, refuse_ids
from sparkl1._data.design.request import Design, Request, refuse_other
from sparkl1._data.design.spellings import Spellings
from sparkl1._data.design.terms import BOOLEAN_LEVELS, MAX_SLOPED_LEVELS, MAX_SPARSE, Term
from sparkl1._data.scans.draft import Draft
from sparkl1._data.scans.preview import RawTable
from sparkl1._data.tables.sources import Source
from sparkl1._errors import InputError
from sparkl1._linalg.normal.pivot import MOST_LAYERS
from sparkl1._passes.order_statistics import Columns


class Binder:
    """Call `formula`, `with_bases` and `draft`, in that order."""

    def __init__(self, source: Source, request: Request) -> None:
        self.source, self.request = source, request
        self.kinds, self.spelt = dict(source.schema), dict[str, str]()
        self.weight = [self._own(name) for name in filter(None, [request.weight])]
        self.clusters = tuple(map(self._own, request.clusters))
        self.declared = set(map(self._own, request.categorical))

    def formula(self) -> Formula:
        request, traits = self.request, self.source.traits
        taken = {
            *self.weight,
            *set(self.clusters) - self.declared,
            *map(self._own, request.reserved),
        }
        dot = [n for n in self.kinds if n.strip() and n not in taken and not traits.is_index(n)]
        text = request.labels[0]
        syntax = parse(text, lambda name: self.spelt.setdefault(name, self._own(name)), dot)
        if request.one_label and len(syntax.labels) > 1:
            raise InputError(f"the formula {text!r} has several labels; for their sum, use I()")
        factors = [each for each in syntax.variables if self._is_factor(each)]
        if spare := self.declared - {each.column for each in factors}:
            raise InputError(f"categorical column {min(spare)!r} is not a term of the formula")
        others = [each for each in (*syntax.labels, *syntax.variables) if each not in factors]
        numbers = dict.fromkeys(name for each in others for name in each.expression.numbers())
        used = {name for each in (*factors, *others) for name in each.expression.columns()}
        for name in used:
            refuse_other(name, self.kinds[name], traits)
        return Formula(
            text,
            tuple(self.spelt.items()),
            tuple(name for name in dot if name in used),
            request.intercept and syntax.intercept,
            tuple(map(self._number, numbers)),
            tuple((each.name, self._factor(str(each.column))) for each in factors),
            grammar=GRAMMAR,
        )

    def with_bases(self, formula: Formula, table: RawTable) -> Formula:
        variables = [
            each for each in formula.syntax.variables if each.is_spline or each.wrapper == "poly"
        ]
        if not (variables := [each for each in variables if not each.options.get("raw")]):
            return formula
        columns = list(dict.fromkeys(n for each in variables for n in each.expression.columns()))
        reader = partial(_read_numbers, columns, variables)
        preview = table.preview
        sample = preview.engine(columns, reader).items() if preview and not preview.is_whole else []
        cache = not preview and any(each.is_spline for each in variables)
        with table.engine(columns, reader, cache) as engine:
            parameters = knots.fix(variables, partial(table.log.run, engine), list(sample))
        return replace(formula, parameters=tuple(parameters.items()))

    def draft(self, formula: Formula) -> Draft:
        factor_names = dict(formula.factors)
        variables = [each for each in formula.syntax.variables if each.name in factor_names]
        crossed = [each for each in formula.derived if each.is_factor]
        terms = [replace(self._factor(str(each.column)), name=each.name) for each in variables]
        counting = self._counting(formula, variables, terms, crossed)
        declared = [v.name for v in variables if v.wrapper or self._is_declared(str(v.column))]
        request = replace(self.request, categorical=declared, reference=self._references(variables))
        plain = replace(counting, features=tuple(terms), intercept=True)

        def with_levels(found: dict[str, LevelCounts]) -> Design:
            ordered = with_factors(plain, request, found)
            return self._design(*self._with_levels(formula, variables, ordered, found))

        return Draft(counting, request, with_levels, [each.name for each in crossed])

    def _with_levels(
        self,
        formula: Formula,
        variables: list[Variable],
        ordered: Design,
        found: dict[str, LevelCounts],
    ) -> tuple[Formula, dict[str, LevelCounts], dict[str, object]]:
        """Return the formula with its levels, and each factor's counts and reference or None."""
        crossed = [each for each in formula.derived if each.is_factor]
        levels = {each.name: each for each in ordered.features}
        if not all(each.levels for each in ordered.features):
            raise InputError(
                "there are no rows to fit: the table is empty, or each row has a missing value "
                "or no weight"
            )
        factors = (
            (v.name, replace(levels[v.name], name=str(v.column), has_reference=True))
            for v in variables
        )
        own = tuple((n, term if (True, n) in formula.inputs else None) for n, term in factors)
        formula, references = replace(formula, factors=own), dict[str, object]()
        for piece in (each for each in formula.pieces if each.is_factor):
            if piece in crossed:
                found[piece.name] = _respelt(formula, piece, found[piece.name])
                if not self.request.penalised:
                    refuse_ids(piece.name, found[piece.name])
                references[piece.name] = _crossed_reference(formula, piece, found[piece.name])
            elif (term := levels[piece.name]).levels:
                references[piece.name] = term.levels[0] if term.has_reference else None
            if not piece.has_constant:
                references[piece.name] = None
        return formula, found, references

    def _design(
        self, formula: Formula, found: Mapping[str, LevelCounts], references: Mapping[str, object]
    ) -> Design:
        schema: list[tuple[str, Kind]] = []
        slopes = formula.slopes if self.request.sparse_slopes else []
        sparse = {each.name: _slopes(formula, each) for each in slopes}
        for piece in formula.pieces:
            if piece not in slopes and (width := formula.width(piece)) > MAX_COLUMNS:
                raise InputError(
                    f"the term {piece.term} has {width:,} columns of numbers; the limit is "
                    f"{MAX_COLUMNS:,}"
                )
            column = formula.passed_on.get(piece.name)
            kind = self.kinds[column] if column else "text" if piece.is_factor else "number"
            schema += [(name, kind) for name in features_of(formula, piece, slopes)]
        features, labels = [name for name, _ in schema], formula.syntax.labels
        schema += [(each.name, self.kinds.get(str(each.column), "number")) for each in labels]
        schema += [(name, self.kinds[name]) for name in self.weight]
        request = replace(
            self.request,
            labels=[each.name for each in labels],
            features=features,
            weight=next(iter(self.weight), None),
            categorical=list(references),
            intercept=formula.intercept,
            reference=references,
            clusters=(),
        )
        traits = replace(self.source.traits, categorical=frozenset(), sparse=sparse)
        plain = request.resolve(list(dict(schema).items()), traits)
        columns = self.columns(formula)
        derive = ForBlocks(columns, formula, self.weight, slopes)
        design = replace(
            plain, columns=columns, clusters=self.clusters, derive=derive, formula=formula
        )
        design = replace(
            design, roles=Roles.of(formula, self._references(formula.syntax.variables))
        )
        if design.roles.bounds and not self.request.large_factors:
            raise InputError("only fit, fit_many and fit_by can keep a curve monotone")
        return with_factors(design, request, found)

    def _counting(
        self, formula: Formula, variables: list[Variable], terms: list[Term], crossed: list[Piece]
    ) -> Design:
        columns, labels = self.columns(formula), formula.syntax.labels
        crossings = [piece.factors for piece in crossed]
        return Design(
            (*terms, *(Term(each.name, "text", ()) for each in crossed), Term("", "number")),
            tuple(Term(each.name, "number") for each in labels),
            next((Term(name, "number") for name in self.weight), None),
            columns,
            formula.intercept,
            self.request.drop_missing,
            clusters=self.clusters,
            formula=formula,
            derive=ForLevels(columns, variables, crossings, formula.required, labels, self.weight),
        )

    def columns(self, formula: Formula) -> tuple[str, ...]:
        variables = *formula.syntax.variables, *formula.syntax.labels
        used = [name for each in variables for name in each.expression.columns()]
        return tuple(dict.fromkeys([*used, *self.weight, *self.clusters]))

    def _references(self, variables: Sequence[Variable]) -> dict[str, object]:
        """Return the reference levels by variable. A column's name also stands for C() of it."""
        wrapped = {folded(str(each.column)): each.name for each in variables if each.wrapper}
        names = {folded(each.name) for each in variables}
        return {
            name if folded(name) in names else wrapped.get(folded(name), name): level
            for name, level in self.request.reference.items()
        }

    def _is_factor(self, variable: Variable) -> bool:
        if (column := variable.column) is None:
            return False
        is_words = self.kinds[column] in ("text", "boolean")
        return is_words or variable.wrapper == "C" or self._is_declared(column)

    def _is_declared(self, column: str) -> bool:
        return column in self.declared or column in self.source.traits.categorical

    def _factor(self, column: str) -> Term:
        kind = self.kinds[column]
        return Term(column, kind, BOOLEAN_LEVELS) if kind == "boolean" else Term(column, "text", ())

    def _number(self, column: str) -> Term:
        if (kind := self.kinds[column]) == "text":
            raise InputError(f"the formula needs column {column!r} as numbers, but it is text")
        return Term(column, kind, BOOLEAN_LEVELS if kind == "boolean" else None)

    def _own(self, name: str) -> str:
        names = [each for each, _ in self.source.schema]
        return names[find_column(name, names)]


def _slopes(formula: Formula, piece: Piece) -> SparseColumns:
    levels, width = formula.sloped_levels(piece), formula.width(piece)
    if levels > MAX_SLOPED_LEVELS or width > MAX_SPARSE:
        raise InputError(
            f"the term {piece.term} has {width:,} slopes, for {levels:,} levels; the limits are "
            f"{MAX_SPARSE:,} and {MAX_SLOPED_LEVELS:,}. For a model in each group, use fit_by"
        )
    factor = ":".join(each.name for each in piece.factors)
    return SparseColumns(
        tuple(formula.names(piece)), factor if width < MOST_LAYERS * levels else None
    )


def _read_numbers(
    columns: Sequence[str],
    variables: Sequence[Variable],
    identity: int,
    batches: Iterable[pa.RecordBatch],
) -> Iterator[Columns]:
    """Yield each variable's numbers, within any boundary knots. Later passes refuse huge ones."""
    limits = [sorted(each.options.get(BOUNDARY, (-1e100, 1e100))) for each in variables]
    for batch in batches:
        found = zip(
            variables, map(NamedBatch(columns, batch, strict=False).numbers, variables), limits
        )
        yield identity, {v.name: x[(low <= x) & (x <= high)] for v, x, (low, high) in found}
        identity += len(batch)


def _respelt(formula: Formula, piece: Piece, found: LevelCounts) -> LevelCounts:
    """Turn the counts of joined raw cells into counts of the interaction's levels."""
    parts, count = pc.split_pattern(found.levels, SEPARATOR).flatten(), len(piece.factors)
    if len(parts) != count * len(found.levels):
        raise InputError(f"a level in {piece.term} holds the control character {SEPARATOR!r}")
    places = [
        Spellings(formula.levels(each)).places(parts[place::count], is_number=False)
        for place, each in enumerate(piece.factors)
    ]
    return LevelCounts.merged([replace(found, levels=formula.crossed(piece, places))]).sorted()


def _crossed_reference(formula: Formula, piece: Piece, found: LevelCounts) -> str:
    """Return the level that joins the factors' references if it occurs, and else the first."""
    own = formula.crossed(piece, [np.zeros(1)] * len(piece.factors))[0].as_py()
    is_known = own == REFERENCE or found.levels.index(own).as_py() >= 0
    return own if is_known else found.levels[0].as_py()
