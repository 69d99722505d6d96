"""The band of one pass gives a lower bound, and can prove optimality. See docs/certificate.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparkl1._errors import InputError, Sparkl1Error
from sparkl1._exact.band.settled import Settled
from sparkl1._linalg.rank import ALIASED, NEGLIGIBLE
from sparkl1._numeric import EPS, Array, or_one, stream
from sparkl1._passes.loss import LossPass
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.context import FitContext
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import is_pivoted

EXTENDED_CELLS = 1 << 23  # beyond so many, long doubles are used only if the proof needs them
TOLERANCE = 1e-9  # of the loss, for the gap
BALANCE = 1e-11  # of each column's absolute sum, for Σ y·a
# Beside a few huge weights that would hide whole rows, so it is also held to this share of a usual
# row, as far as the rounding of the sum allows.
HIDDEN_ROW, LEAST_BALANCE = 0.01, 128 * EPS
HIDDEN_SLOPE = 1e-3  # of one row's term, for Σ y·a along a mix of columns that nearly cancel
# The proof widens the tolerance of a tie by this factor, since the solver rounded differently.
TIE_MARGIN = 4.0
LOST_FIT = 1e-3  # of the loss: coefficients whose fit differs by more are not worth returning
LOSS_ROUNDING = 64 * EPS  # of the loss, for its own summation
LABEL_ROUNDING = 32 * EPS  # of Σ w·|b|: no gap can be shown to be smaller


def check_bound(bound: float, loss: float, rounding: float) -> None:
    """Raise an error if the lower bound exceeds a measured loss, since the proof is then broken."""
    if bound > loss + TOLERANCE * abs(loss) + rounding:
        raise Sparkl1Error(
            f"the proof is broken: its lower bound {bound:.17g} is above the loss {loss:.17g} of a "
            "fit that was measured. This is a fault in sparkl1; please report it"
        )


def check_estimates(first: Estimate, second: Estimate) -> None:
    """Check that the lower bound of each estimate holds for the losses of both."""
    bound = max(first.lower_bound or 0.0, second.lower_bound or 0.0)
    for each in (first, second):
        if each.objective is not None:
            rounding = 4 * each.regression.rounding(each.x)
            rounding += _allowed_gap(0.0, _label_size(each.regression))
            check_bound(bound, each.objective, rounding)


def needs_extended_precision(regression: Regression, x: Array, loss: float) -> bool:
    """Tell whether fitted values cancel so heavily that rounding could hide part of the gap."""
    return _rounding(regression, x, np.float64) > _allowed_gap(loss, _label_size(regression)) / 4


def with_pooled_rounding(estimate: Estimate) -> Estimate | None:
    """Allow for rows that were summed in double precision. Return None if that ends the proof."""
    regression, loss = estimate.regression, estimate.objective or 0.0
    slack = _rounding(regression, estimate.x, np.float64) + 2 * EPS * _label_size(regression)
    bound = max(0.0, (estimate.lower_bound or 0.0) - slack)
    return replace(estimate, lower_bound=bound) if loss - bound <= TOLERANCE * loss else None


def as_returned(context: FitContext, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Give the loss and the proof of the doubles that the models hold, with a pass if need be."""
    planes, drifts = zip(*(one.regression.returned_plane(one.x) for one in estimates))
    if all(drift <= _allowed_drift(estimate) for estimate, drift in zip(estimates, drifts)):
        return list(estimates)
    losses = [(estimate.objective or 0.0) + drift for estimate, drift in zip(estimates, drifts)]
    if context.budget.allows(1):
        quantiles = [estimate.regression.quantile for estimate in estimates]
        measured = context.run(LossPass(np.array(planes), quantiles, context.centre))
        losses = [loss + one.regression.penalty(one.x) for one, loss in zip(estimates, measured)]
    return [_with_returned_loss(estimate, loss) for estimate, loss in zip(estimates, losses)]


def _with_returned_loss(estimate: Estimate, loss: float) -> Estimate:
    if estimate.certified and loss > (estimate.objective or 0.0) + _allowed_drift(estimate):
        estimate = replace(estimate, certified=False, lost_in_doubles=True)
    return replace(estimate, objective=loss)


def _allowed_drift(estimate: Estimate) -> float:
    if estimate.objective is None:
        return np.inf
    size, is_perfect = (
        _label_size(estimate.regression),
        estimate.certified and not estimate.lower_bound,
    )
    return float(_allowed_gap(size if is_perfect else estimate.objective, size) / 2)


def is_negligible(regression: Regression, x: Array, loss: float) -> bool:
    """Tell whether the loss is all rounding. If each row's is too, the bound 0 proves x optimal.

    The sum alone will not do, since one group's rounding may exceed another's whole loss.
    """
    return loss <= min(4 * regression.rounding(x), TOLERANCE * _label_size(regression))


def is_balanced(imbalance: Array, size: Array, share: float = BALANCE) -> Any:
    """Tell whether Aᵀy is zero to rounding, given the absolute sum of each column's terms."""
    return (np.abs(imbalance) <= share * size).all(axis=-1)


def judge_gap(
    residuals: Array,
    slopes: Array,
    duals: Array,
    tie_tolerance: Array,
    loss: Any,
    slack: Any,
    label_size: Any,
) -> tuple[Any, Any]:
    """Return the lower bound that balanced duals give, and whether it proves the loss optimal.

    The last axis runs over the rows, and a first one may run over regressions. `slack` is what
    rounding may hide, and `label_size` is Σ w·|b|.
    """
    # Each term is non-negative, so no outlier can swamp the gap, however large the loss.
    margin = ((slopes - duals) * residuals).sum(axis=-1) + slack + LOSS_ROUNDING * loss
    # Each row is judged by its own numbers, so a large group cannot vouch for a small one.
    agrees = (slopes == duals) | (np.abs(residuals) <= TIE_MARGIN * tie_tolerance)
    is_proven = agrees.all(axis=-1) & (margin <= _allowed_gap(loss, label_size))
    return np.maximum(0.0, loss - margin), is_proven


@dataclass(frozen=True)
class Relaxation:
    """A relaxation keeps some rows of a regression, and takes the others' signs as known."""

    regression: Regression
    rows: Sample
    sums: Array  # of the others; see `Band`
    misplaced: float
    anchor: Array  # the x at which they were summed
    precision: type[np.floating]
    has_all_rows: bool = False
    settled: Settled | None = None  # some of the others, which an earlier pass summed

    @classmethod
    def whole(cls, regression: Regression, rows: Sample, x: Array) -> "Relaxation":
        sums = np.zeros(rows.matrix.columns + 1)
        is_delicate = rows.values.size < EXTENDED_CELLS or needs_extended_precision(
            regression, x, regression.program(rows, rows.weights).loss(x)
        )
        precision = np.longdouble if is_delicate else np.float64
        return cls(regression, rows, sums, 0.0, x, precision, has_all_rows=True)

    @cached_property
    def program(self) -> Program:
        program = self.regression.program(self.rows, self.rows.weights)
        return replace(program, linear=self.sums[self.regression.kept])

    def judge(self, x: Array, duals: Array) -> Estimate:
        """Return the loss at x and the duals' lower bound. No summed row may change sign at x.

        The duals are those of `program`, and any after them are ignored.
        """
        regression, program = self.regression, self.program
        duals, step = np.clip(duals[: len(program)], program.lower, program.upper), x - self.anchor
        residuals = program.residuals(x.astype(self.precision)).astype(np.float64)
        slopes = program.slopes(residuals > 0)
        loss = float(slopes @ residuals + self.sums[-1] - step @ program.linear + self.misplaced)
        sizes = abs(program.rows).matvec(np.abs(x))
        if not self._survives_the_report(x, loss):
            return Estimate(regression, x, loss, 0.0)
        may_be_perfect = self.has_all_rows and is_negligible(regression, x, loss)
        misses = residuals * (slopes != 0)  # 0 for a bound that holds
        if may_be_perfect and regression.ties.all_rounding(misses, program.target, sizes):
            return Estimate(regression, x, loss, 0.0, True)
        if not self._balanced(duals) or (hidden := self._hidden_slope(duals)) > HIDDEN_SLOPE:
            return Estimate(regression, x, loss, 0.0)
        # A residual's rounding moves the loss and the bound alike, so the gap never sees the worst.
        worst = _rounding(regression, x, self.precision)
        slack = self.misplaced + self._likely * worst + _rounding(regression, step, np.float64)
        if self.settled:
            slack += self.settled.rounding(regression.plane(x), regression.magnitudes)
        ties, size = regression.ties.tolerance(program.target, sizes), _label_size(regression)
        bound, is_proven = judge_gap(residuals, slopes, duals, ties, loss, slack, size)
        bound -= (1 - self._likely) * worst
        if not is_proven:  # the slope acts all the way to the optimum, which two losses bound
            bound -= hidden * 2 * loss / min(regression.quantile, 1 - regression.quantile)
        return Estimate(regression, x, loss, max(0.0, float(bound)), bool(is_proven))

    def balanced_shares(self) -> list[float]:
        """Return decreasing guesses at the share of the summed slopes that the rows can balance."""
        program, coordinates = self.program, self.regression.space.coordinates
        reach = abs(coordinates.rows(program.rows)).rmatvec(program.width)
        pull = np.abs(coordinates.gradient(program.linear))
        most = float(np.min(reach / or_one(pull), where=pull > 0, initial=np.inf))
        return sorted({min(1.0, most / 4**power) for power in (1, 2, 4)} | {0.0}, reverse=True)

    @cached_property
    def _likely(self) -> float:
        """Return the share of the rows' roundings that is left when they cancel at random."""
        return min(1.0, self.rows.weights.max(initial=0) / self.regression.total_weight) ** 0.5

    def _hidden_slope(self, duals: Array) -> float:
        """Return the imbalance along the steepest mix of the columns, as a share of one row's term.

        Columns that nearly cancel can each seem balanced, and their sums' rounding can hide a row.
        """
        regression, program = self.regression, self.program
        noise = EPS * self._likely * regression.magnitudes[regression.kept]
        imbalance = program.imbalance(duals) + stream(0).normal(0, noise)
        slopes = regression.space.coordinates.gradient(imbalance)
        moves = program.rows.matvec(regression.space.coordinates.step(slopes))
        weights = np.abs(duals) + np.minimum(program.width, regression.usual_weight)
        return float(slopes @ slopes / or_one(np.abs(weights * moves).max(initial=0)))

    def _survives_the_report(self, x: Array, loss: float) -> bool:
        """Check that moving x to the reported columns, along their relations, keeps its fit."""
        regression, solved = self.regression, self.regression.embed(x)
        reported = regression.space.reported(solved).astype(np.float64)
        reported[list(regression.target.references)] = 0
        if not (change := reported - solved).any():
            return True
        moved = self.rows.weights @ np.abs(self.rows.matrix.matvec(change))
        terms = self.rows.weights @ abs(self.rows.matrix).matvec(np.abs(change))
        terms += (
            np.abs(change[: len(regression.centre)] @ regression.centre) * regression.total_weight
        )
        if not moved <= LOST_FIT * (loss + LOST_FIT * _label_size(regression)):
            raise InputError(
                "the columns depend on each other in so many ways that rounding loses the fit when "
                "the later ones are set to 0; leave out rare columns, or use the lasso (alpha)"
            )
        return bool(moved <= TOLERANCE * loss + NEGLIGIBLE * terms)

    def _balanced(self, duals: Array) -> bool:
        """Check Aᵀy = 0 to rounding, in aliased columns too, so as to trust no rank decision."""
        regression, matrix = self.regression, self.rows.matrix
        size = abs(matrix).rmatvec(self.rows.weights) + np.abs(self.sums[:-1])
        size += regression.magnitudes
        size[list(regression.target.penalised)] += regression.lasso_weight
        share = BALANCE
        if is_pivoted(self.program.rows):  # the other solver holds itself to its lightest rows
            usual = regression.usual_weight / regression.total_weight
            share = float(np.clip(HIDDEN_ROW * usual, LEAST_BALANCE, BALANCE))
        if not is_balanced(self.program.imbalance(duals), size[regression.kept], share):
            return False
        imbalance = matrix.rmatvec(duals[: len(matrix)]) + self.sums[:-1]
        size += regression.usual_cells * regression.total_weight
        return all(
            abs(each.values @ imbalance[each.columns])
            <= min(each.tolerance, 16 * ALIASED) * (np.abs(each.values) @ size[each.columns])
            for each in regression.space.relations
        )


def _rounding(regression: Regression, x: Array, precision: type[np.floating]) -> float:
    return 2 * regression.rounding(x) * float(np.finfo(precision).eps) / EPS


def _label_size(regression: Regression) -> float:
    label = regression.target.label
    return regression.magnitudes[label] + abs(regression.centre[label]) * regression.total_weight


def _allowed_gap(loss: Any, label_size: Any) -> Any:
    return TOLERANCE * loss + LABEL_ROUNDING * label_size
