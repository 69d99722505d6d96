"""Give each factor its levels and its reference, and decide which factors stay as codes."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from numbers import Number

import numpy as np
import pyarrow as pa

from sparkl1._data.columns import find_column, folded, kind_of, listing
from sparkl1._data.design.levels import LevelCounts
from sparkl1._data.design.request import Design, Request
from sparkl1._data.design.spellings import Spellings, as_levels
from sparkl1._data.design.terms import Term
from sparkl1._errors import InputError
from sparkl1._passes.tally import Census

# Factors with more than this many dummies in all are held as codes. With no more, dense columns are
# as fast.
FEW_DUMMIES = 32
# From so many rows on, an exact fit is faster with codes from 13 dummies, which bring it ties.
MANY_ROWS, FEWER_DUMMIES = 50_000, 12
# Beyond this ratio of two levels' weights, or of the reference's labels to another level's, the
# smaller is lost in the intercept's rounding. As codes, levels are solved for with no intercept.
WIDEST_RATIO = 1e6
_PLAIN_LEVELS = (str, Number, date, np.generic)  # a band of `pd.cut` is named as it prints


@dataclass(frozen=True)
class IfPresent:
    """This reference level applies if the rows have it. Otherwise the default one does."""

    level: str


def with_factors(design: Design, request: Request, found: Mapping[str, LevelCounts]) -> Design:
    references = _references(design, request.reference)
    terms, censuses, uneven = list(design.features), {}, set()
    for place, term in enumerate(terms):
        if term.levels is None:
            continue
        counted = found.get(term.name)
        levels = list(term.levels) if counted is None else counted.levels.to_pylist()
        is_full = place in references and references[place] is None
        has_own = place in references and not is_full
        first = _place_of(references[place], levels, term) if has_own else 0
        order = np.r_[first, :first, first + 1 : len(levels)][: len(levels)]
        ordered = tuple(levels[k] for k in order.tolist())
        terms[place] = replace(term, levels=ordered, has_reference=not is_full)
        if counted is not None:
            censuses[place] = Census(counted.counts[order], counted.weights[order])
            if _is_uneven(counted, first):
                uneven.add(place)
    if design.labels and not design.intercept and None not in references.values():
        for place in _constant_factor(terms, request, references):
            terms[place] = replace(terms[place], has_reference=False)
    coded = _coded(censuses, uneven, request.exact) if request.large_factors else {}
    orders = {name: each.declared for name, each in found.items() if each.declared}
    return replace(design, features=tuple(terms), coded=coded, orders=orders)


def _references(design: Design, reference: Mapping[str, object]) -> dict[int, object]:
    names = [term.name for term in design.features]
    places = {}
    for name, level in reference.items():
        if folded(name) not in map(folded, names):
            raise InputError(f"`reference` names {name!r}, which is not among the features")
        place = find_column(name, names)
        if design.features[place].levels is None:
            raise InputError(
                f"`reference` names {name!r}, which holds numbers; list it in `categorical` "
                "(--categorical) to use it as levels"
            )
        places[place] = level
    return places


def _place_of(level: object, levels: list[str], term: Term) -> int:
    """Return the reference's index. A number, date or boolean is matched as a cell would be."""
    if isinstance(level, IfPresent):
        return levels.index(level.level) if level.level in levels else 0
    cell, place = None, -1.0
    with suppress(pa.ArrowException, OverflowError):
        cell = pa.array([level if isinstance(level, _PLAIN_LEVELS) else str(level)])
    if cell is not None:
        place = Spellings(levels).places(as_levels(cell), kind_of(cell.type) == "number")[0]
    if levels and not place >= 0:
        raise InputError(
            f"the reference {level!r} is not a level of {term.name!r} in the rows fitted; "
            f"the levels are {listing(levels)}"
        )
    return int(place) if levels else 0


def _constant_factor(
    terms: list[Term], request: Request, references: Mapping[int, object]
) -> list[int]:
    """Return the index, if any, of the factor that keeps all its levels for want of an intercept.

    Several booleans are taken for the user's own dummies, which span the constant already.
    """
    declared = set(map(folded, request.categorical))
    free = [k for k, term in enumerate(terms) if term.levels is not None and k not in references]
    factors = [k for k in free if terms[k].kind == "text" or folded(terms[k].name) in declared]
    return factors[:1] or (free if sum(term.kind == "boolean" for term in terms) == 1 else [])


def _is_uneven(found: LevelCounts, reference: int) -> bool:
    if len(found.levels) < 2:
        return False
    means = found.label_sizes / found.counts
    dwarfed = (means > 0) & (means < means[:, [reference]] / WIDEST_RATIO)
    return bool(dwarfed.any() or found.weights.max() > WIDEST_RATIO * found.weights.min())


def _coded(censuses: dict[int, Census], uneven: set[int], exact: bool) -> dict[int, Census]:
    rows = max((int(each.counts.sum()) for each in censuses.values()), default=0)
    few = FEWER_DUMMIES if exact and rows >= MANY_ROWS else FEW_DUMMIES
    many = sum(len(each.counts) - 1 for each in censuses.values()) > few
    # Two levels are one dummy, which costs less than a table against every other factor.
    return {k: own for k, own in censuses.items() if k in uneven or (many and len(own.counts) > 2)}
