"""A request names columns, and a design says what role each has in the blocks of a fit."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pyarrow as pa

from sparkl1._data.columns import (
    MAX_COLUMNS,
    FieldPath,
    Kind,
    Schema,
    Traits,
    find_column,
    listing,
    repeated,
)
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.formulas.roles import Roles
from sparkl1._data.design.keys import hashed
from sparkl1._data.design.limits import Shape
from sparkl1._data.design.terms import (
    BOOLEAN_LEVELS,
    MAX_SKETCHED,
    SparseTerm,
    Term,
    coefficient_names,
)
from sparkl1._errors import InputError, warn
from sparkl1._passes.tally import Census


@dataclass(frozen=True)
class Design:
    """A design maps a source's columns to a block's: the intercept's ones, the features with
    small factors as dummies, the labels, all the levels of each coded factor, and then the columns
    of each sparse term.

    Batches arrive with the source's `columns`: the features, the labels, the weight, and the
    clusters unless they are a feature too.
    """

    features: tuple[Term, ...]
    labels: tuple[Term, ...]
    weight: Term | None
    columns: tuple[str, ...]
    intercept: bool
    drop_missing: bool
    coded: Mapping[int, Census] = field(default_factory=dict, compare=False)  # by feature
    clusters: tuple[str, ...] = ()  # up to two of the columns
    # With a formula, this computes the terms' columns, and `columns` are its inputs.
    derive: Callable[[pa.RecordBatch], pa.RecordBatch] | None = None
    formula: Formula | None = None
    roles: Roles = field(default_factory=Roles, compare=False)
    orders: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)  # of levels
    fields: Sequence[FieldPath] = ()  # the columns that are fields of structs

    @property
    def terms(self) -> tuple[Term, ...]:
        """Return the features, labels, weight and clusters, in the order that `cells` has."""
        clusters = tuple(Term(name, "number") for name in self.clusters)
        return self.features + self.labels + tuple(filter(None, [self.weight])) + clusters

    @property
    def titles(self) -> list[str]:
        """Name the `terms` for messages. A label's cells have had any offsets taken off."""
        less = "".join(f" - {each.name}" for each in self.formula.offsets) if self.formula else ""
        return [term.name + less * (term in self.labels) for term in self.terms]

    def cells(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return a batch with a column for each term. Clusters are hashed to numbers."""
        own = batch if self.derive is None else self.derive(batch)
        if not self.clusters:
            return own
        keys = [hashed(batch.column(self.columns.index(name)), name) for name in self.clusters]
        count = len(self.terms) - len(keys)
        schema = pa.schema([*list(own.schema)[:count], *[("cluster", pa.float64())] * len(keys)])
        arrays = [*own.columns[:count], *map(pa.array, keys)]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    @property
    def dummies(self) -> dict[Term, slice]:
        """Return the slice of block columns for each factor that is stored as dummies."""
        dense = self._dense_features
        starts = itertools.accumulate((term.width for term in dense), initial=int(self.intercept))
        spans = zip(dense, itertools.starmap(slice, itertools.pairwise(starts)))
        return {term: span for term, span in spans if term.levels}

    @property
    def factor_columns(self) -> list[int]:
        """Return the places among `columns` of those that hold levels."""
        if self.formula is None:
            return [place for place, term in enumerate(self.features) if term.levels is not None]
        return sorted(map(self.columns.index, self.formula.factor_columns))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(census.counts) for census in self.coded.values())

    @property
    def sparse(self) -> list[SparseTerm]:
        return [term for term in self.features if isinstance(term, SparseTerm)]

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(term.width for term in self.sparse)

    @property
    def levels(self) -> int:
        """Count the block columns that are not dense."""
        return sum(self.sizes) + sum(self.widths)

    @property
    def shape(self) -> Shape:
        factors = [replace(self.features[place], has_reference=False) for place in self.coded]
        return Shape(len(self.names), factors, self.sparse)

    @property
    def _dense_features(self) -> list[Term]:
        terms = (term for place, term in enumerate(self.features) if place not in self.coded)
        return [term for term in terms if not isinstance(term, SparseTerm)]

    @property
    def feature_names(self) -> list[str]:
        return coefficient_names(self.features)

    @cached_property
    def names(self) -> list[str]:
        """Return the names of the dense block columns."""
        own = coefficient_names([*self._dense_features, *self.labels])
        return ["intercept"] * self.intercept + own

    @property
    def column_names(self) -> list[str]:
        """Return the names of all the block columns, including the levels of coded factors."""
        return self.names + coefficient_names([*self.shape.factors, *self.sparse])

    def feature_columns(self) -> tuple[list[int], list[int]]:
        """Return the block columns of `feature_names`, and those of coded reference levels."""
        features: list[int] = []
        references: list[int] = []
        dense, level = int(self.intercept), len(self.names)
        sparse = level + sum(self.sizes)
        for place, term in enumerate(self.features):
            if isinstance(term, SparseTerm):
                features += range(sparse, sparse + term.width)
                sparse += term.width
            elif place in self.coded:
                references += [level] * term.has_reference
                level += term.has_reference
                features += range(level, level + term.width)
                level += term.width
            else:
                features += range(dense, dense + term.width)
                dense += term.width
        return features, references

    def check(self, large_factors: bool, penalised: bool) -> None:
        count = sum(term.width for term in self.features) + len(self.labels) - 1
        if not large_factors and count > MAX_SKETCHED:
            raise InputError(
                f"{count:,} features with dummies; the limit is {MAX_SKETCHED:,}, "
                "except for `fit` and `fit_many`"
            )
        self.shape.check(self.intercept, penalised)
        names = self.feature_names
        if len(set(names)) < len(names):
            raise InputError(f"two features would be named {repeated(names)[0]!r}; rename one")
        if not names and not self.intercept:
            raise InputError("there is nothing to fit: no features and no intercept")


@dataclass(frozen=True)
class Request:
    """A request holds the columns of a fit as the user named them."""

    labels: Sequence[str]
    features: Sequence[str] | None
    weight: str | None = None
    categorical: Sequence[str] = ()
    intercept: bool = False
    drop_missing: bool = True
    reference: Mapping[str, object] = field(default_factory=dict)
    large_factors: bool = False  # whether the method can take factors as codes
    exact: bool = False  # whether the method is exact, which makes codes pay sooner
    sparse_slopes: bool = False  # whether it can take a large factor times a number as sparse
    penalised: bool = False
    clusters: Sequence[str] = ()
    reserved: Sequence[str] = ()  # columns with another use, which are no default features
    is_formula: bool = False  # whether the only label is a formula
    one_label: bool = False  # whether a formula with several labels is refused

    def with_declared(self, design: Design, traits: Traits) -> "Request":
        """Return the request with the table's own categorical features added to `categorical`."""
        own = (t.name for t, c in zip(design.features, design.columns) if c in traits.categorical)
        return replace(self, categorical=[*self.categorical, *own])

    def resolve(self, schema: Schema, traits: Traits) -> Design:
        """Match names to columns. Text features get empty levels, for a pass to fill in."""
        names = [name for name, _ in schema]
        others = [*self.labels, *([] if self.weight is None else [self.weight])]
        taken = [find_column(name, names) for name in others]
        forced = {find_column(name, names) for name in self.categorical}
        clusters = [find_column(name, names) for name in self.clusters]
        features = self.features
        if features is None:
            reserved = [find_column(name, names) for name in self.reserved]
            spared = [*taken, *reserved, *set(clusters) - forced]
            features = _default_features(schema, traits, spared, forced)
        refuse_wide(len(features))
        places = [find_column(name, names) for name in features]
        used = places + taken + [place for place in clusters if place not in places]
        if twice := repeated(names[place] for place in used):
            raise InputError(
                f"column {twice[0]!r} is used twice: a column is one feature, label or weight"
            )
        if spare := forced - set(places):
            raise InputError(f"categorical column {names[min(spare)]!r} is not among the features")
        for name, kind in (schema[place] for place in places + taken):
            refuse_other(name, kind, traits)
        forced |= {place for place in places if names[place] in traits.categorical}
        terms = [_feature(n, schema[p][1], p in forced, traits) for n, p in zip(features, places)]
        numeric = [_numeric(name, schema[place][1]) for name, place in zip(others, taken)]
        labels, weight = numeric[: len(self.labels)], numeric[len(self.labels) :]
        return Design(
            tuple(terms),
            tuple(labels),
            next(iter(weight), None),
            tuple(names[place] for place in used),
            self.intercept,
            self.drop_missing,
            clusters=tuple(names[place] for place in clusters),
        )


def refuse_wide(features: int) -> None:
    """Refuse too many features before working on each. One extra may be the largest factor."""
    if features > MAX_COLUMNS + 1:
        raise InputError(
            f"{features:,} features; the limit is {MAX_COLUMNS:,} beside the largest factor"
        )


def refuse_other(name: str, kind: Kind, traits: Traits) -> None:
    if kind == "other":
        raise InputError(
            f"column {name!r} has the type {traits.types.get(name, 'list or object')}, "
            "which is no number, boolean, date, time or text; convert it"
        )


def _default_features(
    schema: Schema, traits: Traits, taken: Sequence[int], forced: set[int]
) -> list[str]:
    usable, left_out = [], []
    for place, (name, kind) in enumerate(schema):
        if place in taken or (traits.is_index(name) and place not in forced):
            continue
        if not name.strip():
            left_out.append("(unnamed)")
        elif kind in ("text", "other") and place not in forced:
            left_out.append(name)
        else:
            usable.append(name)
    if left_out:
        warn(f"left out {listing(left_out, 50)}: not numeric; name text in `features` to use it")
    return usable


def _feature(name: str, kind: Kind, categorical: bool, traits: Traits) -> Term:
    if name in traits.sparse:
        return SparseTerm(name, kind, columns=traits.sparse[name])
    if kind == "boolean":
        return Term(name, kind, BOOLEAN_LEVELS)
    return Term(name, "text", ()) if categorical or kind == "text" else Term(name, kind)


def _numeric(name: str, kind: Kind) -> Term:
    if kind == "text":
        raise InputError(f"column {name!r} must be numeric to be a label or weight, but is text")
    return Term(name, kind)
