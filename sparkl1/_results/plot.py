"""Each coefficient across quantiles, with its 95% band."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkl1._errors import InputError
from sparkl1._results.record import Record
from sparkl1._results.summary import Z_95, estimates

MAX_PANELS = 60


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

    Models fitted with `standard_errors=True` get a band. The first 60 coefficients are shown.
    """
    if (
        len({(each.label, *each.coefficients) for each in models}) != 1
        or models[0].quantile is None
    ):
        raise InputError("a plot needs quantile models with one label and the same features")
    models = sorted(models, key=lambda model: model.quantile or 0)
    quantiles = [model.quantile for model in models]
    names = [name for name, _ in estimates(models[0])][:MAX_PANELS]
    across = min(len(names), 3 if len(names) <= 9 else 5)
    down = math.ceil(len(names) / across)
    figure = new_figure()
    figure.set_size_inches(max(5, 3.2 * across), 2.4 * down + 0.4)
    figure.suptitle(f"Coefficients for {models[0].label}, by quantile", parse_math=False)
    for place, name in enumerate(names):
        axes = figure.add_subplot(down, across, place + 1)
        values = np.array([estimates(model)[place][1] for model in models])
        reach = Z_95 * np.array(
            [(model.standard_errors or {}).get(name, np.nan) for model in models]
        )
        if len(models) == 1:
            axes.errorbar(quantiles, values, np.nan_to_num(reach))
        axes.fill_between(quantiles, values - reach, values + reach, alpha=0.25, linewidth=0)
        axes.plot(quantiles, values, marker="o", markersize=3, color="C0")
        axes.set_title(name, parse_math=False, fontsize=11)
        axes.set(xlim=(0, 1), xlabel="quantile" if place >= len(names) - across else "")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
