"""`challenge` decides whether a candidate may replace the model in use."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from sparkl1._data.files.options import ReadOptions
from sparkl1._errors import InputError, explaining
from sparkl1._evaluation.evaluate import Evaluation, lineup
from sparkl1._evaluation.held_out import Lineup
from sparkl1._evaluation.segments import (
    LOSS,
    ROWS,
    SQUARED_GAP,
    SQUARED_WEIGHT,
    WEIGHT,
    WEIGHTED_GAP,
)
from sparkl1._numeric import Array
from sparkl1._results.model import Model

FALSE_ALARMS = 0.05  # the most of equally good candidates that are refused, over all the tests
SAME = 1e-12  # of a loss, since the order of a sum changes its rounding


@dataclass(frozen=True)
class Verdict:
    """This says whether a candidate is `accepted`, and the `reason`, from `challenge`."""

    accepted: bool
    reason: str
    _table: pa.Table = field(repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.accepted

    def table(self) -> pa.Table:
        """Return an Arrow table with each quantile's losses, their `difference` and its error.

        Its columns are label, quantile, rows, candidate, current, difference and std_error.
        """
        return self._table


@explaining
def challenge(
    candidate: Any,
    current: Any,
    data: Any,
    weight: str | None = None,
    cluster: str | None = None,
    *,
    unseen: str = "null",
    sort: bool = True,
    fallback: Model | Sequence[Model] | None = None,
    spark: Any = None,
    **reading: Unpack[ReadOptions],
) -> Verdict:
    """Accept the candidate unless it scores fewer rows, or its loss is worse beyond the noise.

    Each side is a Model, a list of them, or Groups, and neither may have been fitted on `data`.
    The losses are compared row by row, at each quantile. `cluster` names a column, such as the
    date, whose rows share their noise. The other options are those of `evaluate`.

    >>> import pyarrow as pa, sparkl1
    >>> near, far = (sparkl1.fit(pa.table({"y": [k]}), "y ~ 1") for k in (2, 9))
    >>> challenge(far, near, pa.table({"y": [1, 2, 3]})).reason
    'the loss of y at the quantile 0.5 is 3.5, above the current 0.333333 by 3.17 ± 0.33'
    """
    models = with_rivals(
        lineup({"candidate": candidate, "current": current}, unseen, sort, fallback), "current"
    )
    taken = {subject.rival for subject in models.subjects}
    for place, subject in enumerate(models.subjects):
        if subject.rival is None and place not in taken:
            raise InputError(f"the candidate has no model of {subject.target}, as the current has")
    return judged(Evaluation.of(models, data, cluster, weight, spark, reading), cluster is not None)


def with_rivals(models: Lineup, name: str) -> Lineup:
    """Pair each subject with the one of that name that has its label and quantile."""
    subjects = list(models.subjects)
    rivals = [(place, subject) for place, subject in enumerate(subjects) if subject.name == name]
    for place, subject in enumerate(subjects):
        found = [number for number, rival in rivals if rival.target == subject.target]
        if len(found) != 1:
            raise InputError(
                f"the comparison needs one current model of {subject.target}, and has {len(found)}"
            )
        subjects[place] = replace(subject, rival=None if subject.name == name else found[0])
    return replace(models, subjects=subjects)


def judged(evaluation: Evaluation, is_clustered: bool) -> Verdict:
    """Test each segment by itself, or else all of them together as clusters."""
    from scipy.special import stdtrit

    subjects, (sums, totals) = (
        evaluation.held_out.models.subjects,
        (evaluation.sums.by_subject, evaluation.sums.totals),
    )
    pairs = [(place, own.rival) for place, own in enumerate(subjects) if own.rival is not None]
    mine, theirs = map(list, zip(*pairs))
    rows, weights, losses = totals[ROWS], totals[WEIGHT], sums[LOSS][[mine, theirs]]
    units, moments = rows, [*sums[[SQUARED_GAP, WEIGHTED_GAP]][:, mine], totals[SQUARED_WEIGHT]]
    if is_clustered:
        gaps = losses[0] - losses[1]
        parts = [weights > 0, rows, weights, losses, gaps**2, gaps * weights, weights**2]
        units, rows, weights, losses, *moments = (own.sum(axis=-1, keepdims=True) for own in parts)
        if units.item() == 1:
            raise InputError("the rows lie in one cluster, which cannot show their noise")
    with np.errstate(invalid="ignore"):
        new, old = losses / weights
        errors = _standard_errors(new - old, moments, units) / weights
    critical = stdtrit(np.maximum(units - 1, 1), 1 - FALSE_ALARMS / new.size)
    faults = list(lost_rows(evaluation))
    if not weights.any():
        faults.append("no row has a label and both predictions, so the loss is unknown")
    for pair, segment in np.argwhere(new - old > critical * errors + SAME * old):
        where, at = "" if is_clustered else evaluation.segment(segment), (pair, segment)
        faults.append(
            f"the loss of {subjects[mine[pair]].target}{where} is {new[at]:.6g}, above the current "
            f"{old[at]:.6g} by {new[at] - old[at]:.3g} ± {errors[at]:.2g}"
        )
    more = f" (and {len(faults) - 1:,} more)" * (len(faults) > 1)
    reason = (
        faults[0] + more
        if faults
        else "it scores as many rows, and no loss is worse beyond its noise"
    )
    own = [subjects[place] for place in mine for _ in weights]
    figures = {
        "rows": np.tile(rows.astype(int), len(mine)),
        "candidate": new,
        "current": old,
        "difference": new - old,
        "std_error": errors,
    }
    columns = {
        "label": [k.label for k in own],
        "quantile": pa.array([k.quantile for k in own], pa.float64()),
    }
    columns |= {name: pa.array(cells.ravel(), from_pandas=True) for name, cells in figures.items()}
    return Verdict(not faults, reason, pa.table(columns))


def lost_rows(evaluation: Evaluation) -> Iterator[str]:
    counts = evaluation.scorable
    for count, subject in zip(counts, evaluation.held_out.models.subjects):
        if subject.rival is not None and count < counts[subject.rival]:
            yield (
                f"the model of {subject.target} scores fewer rows: {count:,}, "
                f"and the current {counts[subject.rival]:,}"
            )


def _standard_errors(means: Array, moments: Sequence[Array], units: Array) -> Array:
    """Return the error of Σd, from Σd², Σd·w and Σw² over independent units. One unit has none."""
    squared_gaps, weighted_gaps, squared_weights = moments
    spread = squared_gaps - 2 * means * weighted_gaps + means**2 * squared_weights
    return np.sqrt(np.maximum(spread, 0) * units / np.maximum(units - 1, 1))
