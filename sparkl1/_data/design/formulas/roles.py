"""A formula gives some of its features a role in the fit, beyond their cells."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from sparkl1._data.columns import folded
from sparkl1._data.design.formulas.formula import Formula
from sparkl1._data.design.formulas.variables import MONOTONE
from sparkl1._errors import InputError


@dataclass(frozen=True)
class Roles:
    """Each field holds names of features."""

    sloped: Collection[str] = ()  # numbers times levels
    controls: Collection[str] = ()  # the effects after the bar, which the lasso spares
    # The slopes of reference levels. If one of a term's slopes must be 0, it is this one.
    baselines: Collection[str] = ()
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, referenced: Collection[str]) -> "Roles":
        """`referenced` names the factors whose reference the user chose."""
        effects, chosen = formula.effect_names, set(map(folded, referenced))
        controls = [own.name for own in formula.pieces if own.term in effects]
        baselines = [
            names[0]
            for piece, names in formula.sloped.items()
            if not piece.reduced and len(names) > 1
            if effects or any(folded(factor.name) in chosen for factor in piece.factors)
        ]
        sloped = set().union(*formula.sloped.values())
        return cls(sloped, controls, baselines, _monotone_bounds(formula))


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
