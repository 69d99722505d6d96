"""A formula gives some of its features a role in the fit, beyond their cells."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from sparkl1._data.columns import folded
from sparkl1._data.design.formulas.contrasts import Piece
from sparkl1._data.design.formulas.formula import FEW_SLOPES, Formula
from sparkl1._data.design.formulas.variables import MONOTONE
from sparkl1._errors import InputError


@dataclass(frozen=True)
class Roles:
    """Each field holds names of features."""

    sloped: Collection[str] = ()  # numbers times levels
    controls: Collection[str] = ()  # the effects after the bar, which the lasso spares
    # The coefficients of reference levels. If one of an interaction's must be 0, it is this one.
    baselines: Collection[str] = ()
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, referenced: Collection[str]) -> "Roles":
        """`referenced` names the factors whose reference the user chose."""
        effects, chosen = formula.effect_names, set(map(folded, referenced))
        controls = [own.name for own in formula.pieces if own.term in effects]
        pieces = (
            piece
            for piece in formula.derived
            if effects or any(folded(factor.name) in chosen for factor in piece.factors)
        )
        baselines = [name for piece in pieces for name in _baselines(formula, piece)]
        sloped = set().union(*formula.sloped.values())
        return cls(sloped, controls, baselines, _monotone_bounds(formula))


def _baselines(formula: Formula, piece: Piece) -> list[str]:
    """Name the coefficients of the reference level, if just one of the factors keeps that level."""
    if len(full := [factor for factor in piece.factors if factor not in piece.reduced]) != 1:
        return []
    if not piece.is_factor:
        names, axis = np.array(formula.names(piece), object), piece.variables.index(full[0])
        return names.reshape(formula.shape(piece)).take([0], axis).ravel().tolist()
    levels = [
        formula.spellings(own)[slice(1) if own in full else slice(1, None)] for own in piece.factors
    ]
    crossed = itertools.islice(itertools.product(*levels), FEW_SLOPES)
    return [f"{piece.name}={':'.join(own)}" for own in crossed]


def _monotone_bounds(formula: Formula) -> dict[str, tuple[float, float]]:
    bounds: dict[str, tuple[float, float]] = {}
    for piece in formula.pieces:
        for curve in (own for own in piece.variables if "monotone" in own.options):
            if piece.reduced or len(piece.variables) > 1 + len(piece.factors):
                raise InputError(
                    f"the term {piece.term} cannot be kept monotone. For a curve in each level, "
                    "write g + g:bs(...), with no other term of that curve"
                )
            bounds |= dict.fromkeys(formula.names(piece), MONOTONE[curve.options["monotone"]])
    return bounds
