"""`fit_by` fits a separate model to each group of rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import pyarrow as pa

from sparkl1._api.fitting import Bounds, FitOptions, targets_of
from sparkl1._api.options import names
from sparkl1._data.columns import find_column, folded, repeated
from sparkl1._data.design.request import Design, refuse_other
from sparkl1._data.design.terms import Term
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.scans.scanning import design_of, open_for
from sparkl1._data.tables.kinds import emptied
from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._data.tables.sources import Source
from sparkl1._engines.runner import PassLog
from sparkl1._errors import InputError, explaining
from sparkl1._groups import in_memory
from sparkl1._groups.fitter import GroupFitter
from sparkl1._groups.layout import GroupLayout
from sparkl1._groups.model import Groups
from sparkl1._results.record import provenance

WORKER_CELLS = 1 << 22  # the most in a group that an executor fits, in about 320 MB


@explaining
def fit_by(
    data: Any,
    by: str | Iterable[str],
    label: str,
    features: Iterable[str] | None = None,
    *,
    quantiles: Iterable[float] = (0.5,),
    intercept: bool = True,
    alpha: float = 0.0,
    bounds: Bounds | None = None,
    standard_errors: bool | str = False,
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Groups:
    """Fit `label`, which may be a formula, exactly and separately for each value of `by`.

    On Spark, small groups are fitted on the executors. One of more than `sample_size` rows, or by
    default 4 million cells, is fitted in passes. A group that cannot be fitted gets an `error` in
    the result's `table()`. With `standard_errors`, that table has them, with 95% intervals and
    p-values. The other options are those of `fit_many`. See docs/groups.md.

    >>> import pyarrow as pa
    >>> table = pa.table({"shop": list("aaabbb"), "x": [0, 1, 2] * 2, "y": [1, 2, 3, 0, 5, 10]})
    >>> fit_by(table, "shop", "y ~ x").table()["estimate"].to_pylist()
    [1.0, 1.0, 0.0, 5.0]
    """
    options, keys = FitOptions.among(locals()).with_one_alpha(), names("by", by)
    request = options.request(names("label", [label]), features, intercept)
    request = replace(request, large_factors=True, reserved=keys, one_label=True)
    request = replace(request, penalised=bool(options.alpha))
    source, request = open_for(data, spark, reading, request)
    own = _group_columns(source, keys)
    design = design_of(source, request, PassLog())
    if used := set(design.columns) & {each.name for each in own}:
        raise InputError(
            f"column {min(used)!r} makes the groups, so it is constant in each of them"
        )
    targets_of(design, options.quantiles, bounds or {})  # bad bounds are no one group's fault
    terms = design.features, design.intercept, design.formula
    shared = provenance() | {"alpha": float(alpha), "_fields": tuple(source.traits.fields)}
    shared["_label_kind"] = design.labels[0].kind
    label, levels = design.labels[0].name, tuple(options.quantiles)
    layout = GroupLayout(own, label, levels, *terms, tuple(shared.items()))
    if standard_errors:
        layout = replace(
            layout, errors=standard_errors if isinstance(standard_errors, str) else "kernel"
        )
    for name in (each.name for each in own if folded(each.name) in layout.shown):
        raise InputError(f"the table of groups has its own column {name!r}; rename yours")
    rows = source.selected([*design.columns, *(each.name for each in own)])
    session = rows.sparkSession if is_spark_frame(rows) else None
    groups = Groups(layout, _fitted(rows, design, layout, options), emptied(data), session)
    groups._report()
    return groups


def _group_columns(source: Source, keys: Sequence[str]) -> tuple[Term, ...]:
    present = [name for name, _ in source.schema]
    own = tuple(Term(*source.schema[find_column(name, present)]) for name in keys)
    if not own or repeated(each.name for each in own):
        raise InputError("`by` must name at least one column, and each only once")
    for each in own:
        refuse_other(each.name, each.kind, source.traits)
    return own


def _fitted(rows: Any, design: Design, layout: GroupLayout, options: FitOptions) -> Any:
    by = range(len(design.columns), len(design.columns) + len(layout.by))
    fitter = GroupFitter(design, layout, replace(options, spark=None), by)
    texts = {place: each.name for place, each in zip(by, layout.by) if each.kind == "text"}
    if isinstance(rows, pa.Table):
        batches = in_memory.sorted_batches(in_memory.unified(rows, texts), by)
        return pa.Table.from_batches(fitter.fit_sorted(batches))
    from sparkl1._groups.spark import fitting as on_spark

    most_rows = options.sample_size or WORKER_CELLS // (len(design.names) + len(design.coded))
    rows = on_spark.unified(rows, texts)
    return on_spark.fitted(rows, by, most_rows, layout.schema, fitter.fit_sorted, fitter.fit_large)
