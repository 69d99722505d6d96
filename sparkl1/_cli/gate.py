"""Show an evaluation, and find where it is worse than a limit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkl1._errors import InputError
from sparkl1._evaluation.challenge import SAME
from sparkl1._evaluation.evaluate import COLUMNS, Evaluation
from sparkl1._evaluation.held_out import Subject
from sparkl1._evaluation.segments import LOSS, WEIGHT
from sparkl1._numeric import Array, or_one
from sparkl1._results.model import Model

RIVAL = "against"
SHOWN_ROWS = 200


@dataclass(frozen=True)
class Gate:
    """Each limit holds for every segment and quantile. A figure that is missing fails it."""

    compare: str | None = None
    max_loss: Sequence[float] | None = None
    max_coverage_error: float | None = None
    max_unscored: float | None = None

    def check(self, subjects: Sequence[Subject]) -> None:
        """Refuse limits that could not be applied, before the data is read."""
        own = [each for each in subjects if each.name != RIVAL]
        shares = [each for each in (self.max_coverage_error, self.max_unscored) if each is not None]
        if not all(0 <= each < 1 for each in shares):
            raise InputError("--max-coverage-error and --max-unscored are shares: 0.02 is 2%")
        losses = self.max_loss or [0]
        if len(losses) not in (1, len(own)) or not all(each >= 0 for each in losses):
            raise InputError(
                f"--max-loss needs one number from 0 up, or one for each of {len(own)} models"
            )
        needs_quantiles = self.max_coverage_error is not None or self.compare in (
            "coverage",
            "both",
        )
        if needs_quantiles and any(each.quantile is None for each in own):
            raise InputError("a model from `lp` has no quantile to cover")

    def faults(self, evaluation: Evaluation, table: pa.Table) -> Iterator[str]:
        """Describe the first row that fails each limit, and count the others."""
        subjects = evaluation.held_out.models.subjects

        def column(name: str) -> Array:
            return table[name].to_numpy().reshape(-1, len(subjects))

        own = [place for place, each in enumerate(subjects) if each.name != RIVAL]
        error, labelled = (
            np.abs(column("coverage") - column("quantile")),
            column("rows") + column("unscored"),
        )
        tests: list[tuple[str, Array, Any, str]] = [
            ("loss", column("loss"), self.max_loss, "--max-loss"),
            ("coverage error", error, self.max_coverage_error, "--max-coverage-error"),
            (
                "share of unscored rows",
                column("unscored") / or_one(labelled),
                self.max_unscored,
                "--max-unscored",
            ),
        ]
        if self.compare in ("coverage", "both"):
            rivals: Any = [subjects[place].rival for place in own]
            tests.append(("coverage error", error, error[:, rivals], "the rival's"))
        for name, values, limit, origin in (each for each in tests if each[2] is not None):
            limits = np.broadcast_to(limit, (len(values), len(own)))
            if len(failed := np.argwhere(~(values[:, own] <= limits * (1 + SAME)))):
                segment, place = failed[0]
                row = table.slice(segment * len(subjects), 1).to_pylist()[0]
                where = "".join(f", {k}={value}" for k, value in row.items() if k not in COLUMNS)
                value, bound = values[segment, own[place]], limits[segment, place]
                fault = f"is {value:.6g}, above {origin} {bound:.6g}"
                fault = "is unknown, as no row was scored" if np.isnan(value) else fault
                more = f" (and {len(failed) - 1:,} more)" * (len(failed) > 1)
                yield f"the {name} of {subjects[own[place]].target}{where} {fault}{more}"


def least_loss(models: Sequence[Model], evaluation: Evaluation) -> list[Model]:
    """Return the best model for each label and quantile. They are the first subjects."""
    if not evaluation.sums.totals[WEIGHT].any():
        raise InputError("no row was scored, so no model is the best")
    subjects, losses = (
        evaluation.held_out.models.subjects,
        evaluation.sums.by_subject[LOSS].sum(axis=1),
    )
    rivals: dict[Any, list[int]] = {}
    for place, subject in enumerate(subjects[: len(models)]):
        rivals.setdefault(subject.target, []).append(place)
    return [models[min(places, key=losses.__getitem__)] for places in rivals.values()]


def as_lines(table: pa.Table) -> str:
    def text(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)

    columns = table.slice(0, SHOWN_ROWS).to_pydict().items()
    cells = [[name, *map(text, values)] for name, values in columns]
    widths = [max(map(len, own)) for own in cells]
    padded = [[each.rjust(width) for each in own] for own, width in zip(cells, widths)]
    more = [f"and {len(table) - SHOWN_ROWS:,} more rows; --output writes all"]
    return "\n".join([*map("  ".join, zip(*padded)), *more * (len(table) > SHOWN_ROWS)])
