"""Plot each coefficient across quantiles, with its confidence band."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sparkl1._data.columns import listing
from sparkl1._errors import InputError, explaining, warn
from sparkl1._results.inference import checked_level
from sparkl1._results.record import Record
from sparkl1._results.report.entries import (
    LISTED_LEVELS,
    Coefficient,
    FoldedFactor,
    Reference,
    entries,
)
from sparkl1._results.report.restrictions import as_models, places_of
from sparkl1._results.report.table import statistics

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
    models: Sequence[Record], terms: str | Iterable[str] | None = None, level: float = 0.95
) -> Any:
    """Plot each coefficient against the quantile, and return the matplotlib Figure.

    The models must have one label and the same features. `terms` names the coefficients or factors
    to draw. Models with standard errors get a confidence band at `level`. A factor of more than 30
    levels gets one panel, for the spread of its effects. So do smaller ones, if there would be
    over 60 panels.
    """
    models, level = as_models("plot", models), checked_level("level", level)
    designs = {(each.label, each._has_intercept, each._terms) for each in models}
    if len(designs) != 1 or any(each.quantile is None for each in models):
        raise InputError("a plot needs quantile models with one label and the same features")
    if len({(each.alpha, each.quantile) for each in models}) > len(
        {each.quantile for each in models}
    ):
        raise InputError("a plot needs one model for each quantile; choose one alpha")
    models = sorted(models, key=lambda model: model.quantile or 0)
    quantiles = [model.quantile for model in models]
    panels = _panels(models, level) if terms is None else _chosen_panels(models, terms, level)
    if left_out := [panel[0].name for panel in panels[MOST_PANELS:]]:
        warn(f"the plot has room for {MOST_PANELS} panels, and leaves out {listing(left_out)}")
    panels = panels[:MOST_PANELS]
    across = min(len(panels), 3 if len(panels) <= 9 else 5)
    down = math.ceil(len(panels) / across)
    figure = new_figure()
    figure.set_size_inches(max(5, 3.2 * across), 2.5 * down + 0.8)
    title = f"Coefficients for {models[0].label}, by quantile"
    title += f", with {100 * level:g}% bands" * any(
        each.standard_errors is not None for each in models
    )
    figure.suptitle(textwrap.fill(title, int(10 * figure.get_figwidth())), parse_math=False)
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1)
        draw = _draw_factor if isinstance(panel[0], FoldedFactor) else _draw_coefficient
        draw(axes, quantiles, panel)
        axes.set(xlim=(0, 1), xlabel="quantile" if place >= len(panels) - across else "")
        _draw_zero(axes)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _panels(models: Sequence[Record], level: float) -> list[tuple[Any, ...]]:
    """Choose the panels. If they are too many, fold factors to one panel each, largest first."""

    def drawn(model: Record, most: int) -> list[Any]:
        return [each for each in entries(model, most, level) if not isinstance(each, Reference)]

    sizes = {len(term.levels or ()) for term in models[0]._terms}
    fewer = sorted((k - 1 for k in sizes if 2 < k <= LISTED_LEVELS), reverse=True)
    limits = [LISTED_LEVELS, *fewer]
    most = next((k for k in limits if len(drawn(models[0], k)) <= USUAL_PANELS), limits[-1])
    return list(zip(*(drawn(each, most) for each in models)))


def _chosen_panels(
    models: Sequence[Record], terms: str | Iterable[str], level: float
) -> list[tuple[Any, ...]]:
    """Return the panels of the terms, in their order. One level of a large factor may be named."""
    usual = {own[0].name: own for own in zip(*(entries(each, level=level) for each in models))}
    names, panels = [name for name, _ in models[0]._estimates], dict[str, Any]()
    tables = [statistics(each, level)[1].values() for each in models]
    for term in [terms] if isinstance(terms, str) else terms:
        own = {names[place]: place for place in places_of(models[0], [term])}
        folded = [k for k, panel in usual.items() if isinstance(panel[0], FoldedFactor)]
        if len(own) > 1 and (whole := [k for k in folded if own.keys() & {*models[0]._groups[k]}]):
            panels |= {name: usual[name] for name in whole}
            continue
        for name, place in own.items():
            alone = (Coefficient(name, *(cells[place] for cells in each), False) for each in tables)  # type: ignore[call-arg]
            panels[name] = usual.get(name) or tuple(alone)
    if not panels:
        raise InputError("name at least one term to plot")
    return list(panels.values())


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


def _draw_coefficient(axes: Any, quantiles: Sequence[Any], fits: Sequence[Coefficient]) -> None:
    values, low, high = np.transpose([(each.value, each.low, each.high) for each in fits])
    if len(fits) == 1:
        axes.errorbar(quantiles, values, np.nan_to_num([values - low, high - values]))
    axes.fill_between(quantiles, low, high, alpha=0.25, linewidth=0)
    axes.plot(quantiles, values, marker="o", markersize=3, color="C0")
    against = "" if fits[0].reference is None else f"against {fits[0].reference!r}"
    _set_title(axes, fits[0].name, against)


def _draw_factor(axes: Any, quantiles: Sequence[Any], fits: Sequence[FoldedFactor]) -> None:
    """Draw a factor's effects as boxes, in a colour unlike that of the confidence bands."""
    low, lower, median, upper, high = np.transpose([f.percentiles(5, 25, 50, 75, 95) for f in fits])
    axes.vlines(quantiles, low, high, color="C1", linewidth=1)
    axes.vlines(quantiles, lower, upper, color="C1", linewidth=6, alpha=0.5)
    axes.plot(quantiles, median, marker="o", markersize=3, color="C1")
    factor = fits[0]
    notes = ["no reference" if factor.reference is None else f"against {factor.reference!r}"]
    notes += [f"{factor.aliased:,} aliased"] * bool(factor.aliased)
    _set_title(axes, f"{factor.name}: {factor.levels:,} levels", ", ".join(notes))
    axes.set_ylabel("effects: 5, 25, 50, 75, 95%", fontsize=8)
