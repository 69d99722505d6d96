"""Plot each coefficient across quantiles, with its 95% confidence band."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkl1._data.columns import listing
from sparkl1._errors import InputError, warn
from sparkl1._results.record import Record
from sparkl1._results.report.entries import (
    LISTED_LEVELS,
    Coefficient,
    FoldedFactor,
    Reference,
    entries,
)

USUAL_PANELS, MOST_PANELS = 60, 150


def new_figure() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "plotting needs matplotlib: install sparkl1 with the extra `plot`"
        ) from None
    return Figure(layout="constrained")


def plot(models: Sequence[Record]) -> Any:
    """Return a matplotlib Figure for models of one label at several quantiles.

    Models fitted with `standard_errors=True` get a band. A factor of more than 30 levels gets one
    panel, for the spread of its effects. So do smaller ones, if there would be over 60 panels.
    """
    designs = {(each.label, each._has_intercept, each._terms) for each in models}
    if len(designs) != 1 or models[0].quantile is None:
        raise InputError("a plot needs quantile models with one label and the same features")
    models = sorted(models, key=lambda model: model.quantile or 0)
    quantiles = [model.quantile for model in models]
    panels = _panels(models)
    across = min(len(panels), 3 if len(panels) <= 9 else 5)
    down = math.ceil(len(panels) / across)
    figure = new_figure()
    figure.set_size_inches(max(5, 3.2 * across), 2.4 * down + 0.4)
    figure.suptitle(f"Coefficients for {models[0].label}, by quantile", parse_math=False)
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1)
        draw = _draw_factor if isinstance(panel[0], FoldedFactor) else _draw_coefficient
        draw(axes, quantiles, panel)
        axes.set(xlim=(0, 1), xlabel="quantile" if place >= len(panels) - across else "")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _panels(models: Sequence[Record]) -> list[tuple[Any, ...]]:
    """Choose the panels. If they are too many, fold factors to one panel each, largest first."""

    def drawn(model: Record, most: int) -> list[Any]:
        return [each for each in entries(model, most) if not isinstance(each, Reference)]

    sizes = {len(term.levels or ()) for term in models[0]._terms}
    fewer = sorted((k - 1 for k in sizes if 2 < k <= LISTED_LEVELS), reverse=True)
    limits = [LISTED_LEVELS, *fewer]
    most = next((k for k in limits if len(drawn(models[0], k)) <= USUAL_PANELS), limits[-1])
    panels = list(zip(*(drawn(each, most) for each in models)))
    if left_out := [panel[0].name for panel in panels[MOST_PANELS:]]:
        warn(f"the plot has room for {MOST_PANELS} panels, and leaves out {listing(left_out)}")
    return panels[:MOST_PANELS]


def _draw_coefficient(axes: Any, quantiles: Sequence[Any], fits: Sequence[Coefficient]) -> None:
    values, low, high = np.transpose([(each.value, each.low, each.high) for each in fits])
    if len(fits) == 1:
        axes.errorbar(quantiles, values, np.nan_to_num([values - low, high - values]))
    axes.fill_between(quantiles, low, high, alpha=0.25, linewidth=0)
    axes.plot(quantiles, values, marker="o", markersize=3, color="C0")
    against = "" if fits[0].reference is None else f"\nagainst {fits[0].reference!r}"
    axes.set_title(fits[0].name + against, parse_math=False, fontsize=11)


def _draw_factor(axes: Any, quantiles: Sequence[Any], fits: Sequence[FoldedFactor]) -> None:
    """Draw a factor's effects as boxes, in a colour unlike that of the confidence bands."""
    low, lower, median, upper, high = np.transpose([f.percentiles(5, 25, 50, 75, 95) for f in fits])
    axes.vlines(quantiles, low, high, color="C1", linewidth=1)
    axes.vlines(quantiles, lower, upper, color="C1", linewidth=6, alpha=0.5)
    axes.plot(quantiles, median, marker="o", markersize=3, color="C1")
    factor = fits[0]
    notes = ["no reference" if factor.reference is None else f"against {factor.reference!r}"]
    notes += [f"{factor.aliased:,} aliased"] * bool(factor.aliased)
    title = f"{factor.name}: {factor.levels:,} levels\n{', '.join(notes)}"
    axes.set_title(title, parse_math=False, fontsize=11)
    axes.set_ylabel("effects: 5, 25, 50, 75, 95%", fontsize=8)
