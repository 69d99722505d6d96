"""These functions take a table with no label, and find its coreset or its best hyperplane."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import pyarrow as pa

from sparkl1._api.options import METHODS, Options, one_of
from sparkl1._coreset.algorithm import draw_coreset, sketch_data
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.kinds import like
from sparkl1._data.tables.whole import refuse_taken
from sparkl1._errors import InputError, explaining, warn
from sparkl1._variants.hyperplane import best_hyperplane


@dataclass(frozen=True)
class Hyperplane:
    """This is the plane Σ normal[name]·x[name] = offset. The largest entry of `normal` is 1.

    `distance` is the sum of the rows' L1 distances to it, `certified` says whether that sum is
    proven to be the least, and `passes` counts the passes over the data.
    """

    normal: dict[str, float]
    offset: float
    distance: float
    certified: bool
    passes: int


@explaining
def coreset(
    data: Any,
    columns: Iterable[str] | None = None,
    *,
    intercept: bool = True,
    column: str = "weight",
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    sketch: str | None = None,
    scores: str | None = None,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Any:
    """Sample, in two passes, at most `sample_size` weighted rows that nearly keep every ‖Xz‖₁.

    With `intercept`, X includes a column of ones, so the rows serve fits with an intercept. The
    result is the kind of table given, or an Arrow table for a path. It has the columns as numbers,
    and each row's weight in `column`.
    """
    with Options.among(locals()).open(data, [], columns, intercept) as (design, runner, settings):
        refuse_taken([column], design.feature_names)
        sample = draw_coreset(sketch_data(runner, settings))
    arrays = [*sample.values[design.intercept :], sample.mass]
    return like(data, pa.table(arrays, [*design.feature_names, column]))


@explaining
def fit_hyperplane(
    data: Any,
    columns: Iterable[str] | None = None,
    *,
    intercept: bool = False,
    method: str = "exact",
    weight: str | None = None,
    categorical: Sequence[str] = (),
    reference: Mapping[str, Any] | None = None,
    missing: str = "drop",
    sample_size: int | None = None,
    max_passes: int = 20,
    sketch: str | None = None,
    scores: str | None = None,
    seed: int = 0,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Hyperplane:
    """Find the hyperplane with the least sum of L1 distances to the rows.

    It passes through the origin, as in the papers, or is affine with `intercept=True`.
    """
    one_of("method", method, METHODS)
    with Options.among(locals()).open(data, [], columns, intercept) as (design, runner, settings):
        if len(design.feature_names) < 2:
            raise InputError("a hyperplane needs at least two columns")
        plane = best_hyperplane(sketch_data(runner, settings), method == "exact")
    if method == "exact" and not plane.certified:
        warn("the hyperplane is not certified; raise max_passes or sample_size")
    normal = dict(zip(design.feature_names, plane.normal[design.intercept :].tolist()))
    offset = 0.0 - float(plane.normal[0]) if design.intercept else 0.0
    return Hyperplane(normal, offset, plane.distance, plane.certified, runner.passes)
