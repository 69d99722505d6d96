"""Plot each coefficient across quantiles, with its confidence band."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparkl1._data.columns import listing
from sparkl1._errors import InputError, explaining, warn
from sparkl1._results.inference import checked_level
from sparkl1._results.record import Record
from sparkl1._results.report.entries import (
    LISTED_LEVELS,
    FoldedFactor,
    Reference,
    entries,
)
from sparkl1._results.report.restrictions import as_models, by_entry

USUAL_PANELS, MOST_PANELS = 60, 150
TITLE_WIDTH = 28  # characters, which fit above a panel even if they are capitals


def new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "plotting needs matplotlib: install sparkl1 with the extra `plot`"
        ) from None
    return Figure(layout="constrained")


@explaining
def plot(
    models: Sequence[Record] | Mapping[str, Sequence[Record]],
    terms: str | Iterable[str] | None = None,
    level: float = 0.95,
) -> Any:
    """Plot each coefficient against the quantile, and return the matplotlib Figure.

    The models of a list must have one label and the same features. A dict of lists draws each set
    in its own colour. `terms` names the coefficients or factors to draw, which by default are all
    but the effects after a formula's bar. Models with standard errors get a confidence band at
    `level`. A factor of more than 30 levels gets one panel, for the spread of its effects. So do
    smaller ones, if there would be over 60 panels.
    """
    given = models if isinstance(models, Mapping) else {"": models}
    sets = {str(name): _as_set(own) for name, own in given.items()}
    listed = as_models("plot", [model for own in sets.values() for model in own])
    level = checked_level("level", level)
    panels = list(by_entry(listed, terms, _listing(listed[0], level), level).items())
    if left_out := [name for name, _ in panels[MOST_PANELS:]]:
        warn(f"the plot has room for {MOST_PANELS} panels, and leaves out {listing(left_out)}")
    panels = panels[:MOST_PANELS]
    across = min(len(panels), 3 if len(panels) <= 9 else 5)
    down = math.ceil(len(panels) / across)
    figure = new_figure()
    figure.set_size_inches(max(5, 3.2 * across), 2.5 * down + 0.8)
    title = f"Coefficients for {' and '.join(dict.fromkeys(m.label for m in listed))}, by quantile"
    title += f", with {100 * level:g}% bands" * any(m.standard_errors is not None for m in listed)
    figure.suptitle(textwrap.fill(title, int(10 * figure.get_figwidth())), parse_math=False)
    owners, lines = [number for number, own in enumerate(sets.values()) for _ in own], {}
    for place, (_, panel) in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1)
        for owner, members in itertools.groupby(panel, owners.__getitem__):
            quantiles, fits = zip(*((listed[member].quantile, panel[member]) for member in members))
            draw = _draw_factor if isinstance(fits[0], FoldedFactor) else _draw_coefficient
            lines[list(sets)[owner]] = draw(axes, quantiles, fits, f"C{owner}")
        axes.set(xlim=(0, 1), xlabel="quantile" if place >= len(panels) - across else "")
        _draw_zero(axes)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    if isinstance(models, Mapping):
        legend = figure.legend(lines.values(), lines, loc="outside lower center", ncols=across)
        for text in legend.texts:
            text.set_parse_math(False)
    return figure


def _as_set(given: Any) -> list[Record]:
    models = as_models("plot", given)
    if any(model.quantile is None for model in models):
        raise InputError("a plot needs quantile models")
    designs = {(model.label, model._has_intercept, model._terms) for model in models}
    if len(designs) > 1 or len({model.quantile for model in models}) < len(models):
        raise InputError(
            "a line needs one label, the same features, and one model for each quantile; give "
            "other samples, formulas or alphas as a dict of lists"
        )
    return sorted(models, key=lambda model: model.quantile or 0)


def _listing(first: Record, level: float) -> Callable[[Record], list[Any]]:
    """Choose the panels. If they are too many, fold factors to one panel each, largest first."""

    def drawn(most: int, model: Record) -> list[Any]:
        effects = model._fixed_effects
        found = [e for e in entries(model, most, level, effects) if not isinstance(e, Reference)]
        return [
            e for e in found if e.name not in effects and e.name not in model._absorbed
        ] or found

    sizes = {len(term.levels or ()) for term in first._terms}
    limits = [
        LISTED_LEVELS,
        *sorted((k - 1 for k in sizes if 2 < k <= LISTED_LEVELS), reverse=True),
    ]
    return partial(
        drawn, next((k for k in limits if len(drawn(k, first)) <= USUAL_PANELS), limits[-1])
    )


def _draw_zero(axes: Any) -> None:
    """Draw the line at zero. The panel grows to show it, unless that would flatten the curve."""
    low, high = axes.get_ylim()
    axes.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    if max(low, -high) > high - low:
        axes.set_ylim(low, high)


def _set_title(axes: Any, *lines: str) -> None:
    wrapped = (
        textwrap.fill(each, TITLE_WIDTH, max_lines=3, placeholder="…") for each in lines if each
    )
    axes.set_title("\n".join(wrapped), parse_math=False, fontsize=10)


def _draw_coefficient(axes: Any, quantiles: Sequence[Any], fits: Sequence[Any], colour: str) -> Any:
    values, low, high = np.transpose([(fit.value, fit.low, fit.high) for fit in fits])
    if len(fits) == 1:
        axes.vlines(quantiles, low, high, color=colour)
    axes.fill_between(quantiles, low, high, color=colour, alpha=0.25, linewidth=0)
    against = "" if fits[0].reference is None else f"against {fits[0].reference!r}"
    _set_title(axes, fits[0].name, fits[0].excuse or against)
    return axes.plot(quantiles, values, marker="o", markersize=3, color=colour)[0]


def _draw_factor(axes: Any, quantiles: Sequence[Any], fits: Sequence[Any], colour: str) -> Any:
    """Draw a factor's effects as boxes, which do not look like a confidence band."""
    low, lower, median, upper, high = np.transpose([f.percentiles(5, 25, 50, 75, 95) for f in fits])
    axes.vlines(quantiles, low, high, color=colour, linewidth=1)
    axes.vlines(quantiles, lower, upper, color=colour, linewidth=6, alpha=0.5)
    factor = fits[0]
    notes = ["no reference" if factor.reference is None else f"against {factor.reference!r}"]
    notes += [f"{factor.aliased:,} aliased"] * bool(factor.aliased)
    _set_title(axes, f"{factor.name}: {factor.levels:,} levels", ", ".join(notes))
    axes.set_ylabel("effects: 5, 25, 50, 75, 95%", fontsize=8)
    return axes.plot(quantiles, median, marker="o", markersize=3, color=colour)[0]
