"""Plot the coverage that `evaluate` found against the quantile."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._data.tables.kinds import is_in_memory, is_pandas, is_polars, materialised
from sparkl1._data.tables.sessions import is_pandas_on_spark, is_spark_frame
from sparkl1._errors import InputError
from sparkl1._evaluation.evaluate import COLUMNS
from sparkl1._results.report.plot import new_figure

MOST_LINES, NAMED_LINES = 500, 10


def plot_coverage(evaluation: Any) -> Any:
    """Plot coverage against quantile, for a table from `evaluate`. Return the matplotlib Figure.

    Calibrated models lie on the diagonal. The lower panel shows coverage less quantile, in
    percentage points.
    """
    lines = _lines(_rows(evaluation))
    if not 0 < len(lines) <= MOST_LINES:
        raise InputError(f"a plot of coverage needs 1 to {MOST_LINES} lines, not {len(lines):,}")
    figure = new_figure()
    figure.set_size_inches(6, 6.5)
    whole, gap = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    whole.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    gap.axhline(0, color="0.6", linewidth=1)
    style = {"marker": "o", "markersize": 4, "alpha": 1 if len(lines) <= NAMED_LINES else 0.3}
    for points in lines.values():
        quantiles, coverages = np.transpose(sorted(points))
        whole.plot(quantiles, coverages, **style)
        gap.plot(quantiles, 100 * (coverages - quantiles), **style)
    if 1 < len(lines) <= NAMED_LINES:
        for text in whole.legend(whole.lines[1:], list(lines)).get_texts():
            text.set_parse_math(False)
    whole.set(ylabel="coverage", ylim=(0, 1), title="Coverage, by quantile")
    gap.set(ylabel="less the quantile, in points", xlabel="quantile", xlim=(0, 1))
    for axes in (whole, gap):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _rows(table: Any) -> list[dict[str, Any]]:
    if is_pandas_on_spark(table) or is_spark_frame(table):
        frame = table if is_spark_frame(table) else table.to_spark()
        rows = [each.asDict() for each in frame.collect()]
    elif is_in_memory(table):
        own = materialised(table)
        own = pa.Table.from_pandas(own, preserve_index=False) if is_pandas(own) else own
        rows = own.to_dicts() if is_polars(own) else own.to_pylist()
    else:
        rows = [{}]
    if rows and not set(COLUMNS) <= set(rows[0]):
        raise InputError("`plot_coverage` takes the table that `evaluate` returns")
    return [each for each in rows if None not in (each["quantile"], each["coverage"])]


def _lines(rows: list[dict[str, Any]]) -> dict[str, list[tuple[float, float]]]:
    """Join the points of each segment, label and model. A plain list of models is one line."""
    keys = [name for name in (rows or [{}])[0] if name not in COLUMNS[2:]]
    points = {(*(row[k] for k in keys if k != "model"), row["quantile"]) for row in rows}
    if len(points) == len(rows) and all(row["model"].isdigit() for row in rows):
        keys = [name for name in keys if name != "model"]
    keys = [name for name in keys if len({row[name] for row in rows}) > 1]
    lines: dict[str, list[tuple[float, float]]] = {}
    for row in rows:
        name = ", ".join(f"{key} {row[key]}" for key in keys)
        lines.setdefault(name, []).append((row["quantile"], row["coverage"]))
    return lines
