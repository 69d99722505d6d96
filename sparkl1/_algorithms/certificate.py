"""Lower bounds and proofs of optimality from the band of one pass. See docs/certificate.md."""

from dataclasses import dataclass

import numpy as np

from sparkl1._algorithms.regression import Estimate, Regression
from sparkl1._numeric import EPS, Array
from sparkl1._passes.band import CLEARANCE, Band, Window
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.program import Program
from sparkl1._solvers.rank import ALIASED
from sparkl1._solvers.vertex import Vertex

TOLERANCE = 1e-9


def needs_extended_precision(regression: Regression, x: Array, loss: float) -> bool:
    """Whether fitted values cancel so heavily that rounding could hide part of the gap."""
    return _rounding(regression, x, np.float64) > _allowed_gap(regression, loss) / 4


def is_perfect(regression: Regression, x: Array, loss: float, rows: Sample) -> bool:
    """Whether the loss is all rounding, so that the bound 0 proves x optimal.

    Some rows are judged singly too, since one group's rounding may exceed another's whole loss.
    """
    if loss > min(4 * regression.rounding(x), TOLERANCE * _label_size(regression)):
        return False
    plane = regression.plane(x)
    sizes = np.abs(plane) @ np.abs(rows.values)
    return bool((np.abs(plane @ rows.values) <= 1e6 * EPS * sizes).all())


@dataclass(frozen=True)
class Relaxation:
    """All the rows near a plane, with the others' signs taken as known."""

    regression: Regression
    rows: Sample
    far: Array  # see `Band`
    anchor: Array  # the x at which the far rows were summed
    precision: type[np.floating]

    def judge(self, x: Array, duals: Array, doubt: float, jitter: float) -> Estimate:
        """The loss at x and a lower bound. `doubt` bounds what far rows add by changing sign."""
        regression, tau = self.regression, self.regression.quantile
        near = Program.join(
            [regression.program(self.rows, self.rows.weights), regression.bound_rows()]
        )
        residuals = near.residuals(x.astype(self.precision)).astype(np.float64)
        slopes = near.slopes(residuals > 0)
        far = tau * self.far[0] + (tau - 1) * self.far[1]
        far_loss = far[-1] - (x - self.anchor) @ far[regression.kept]
        loss = float(slopes @ residuals + far_loss + doubt)
        if not self._balanced(duals[: len(near)], far):
            return Estimate(regression, x, loss, 0.0)
        # Each term is non-negative, so no outlier can swamp the gap, however large the loss.
        gap = float((slopes - duals[: len(near)]) @ residuals + doubt)
        margin = gap + _rounding(regression, x, self.precision) + 64 * EPS * loss
        weight = regression.total_weight
        signs_agree = gap <= jitter * weight + 16 * regression.rounding(x)
        certified = signs_agree and margin <= _allowed_gap(regression, loss)
        if is_perfect(regression, x, loss, self.rows):
            return Estimate(regression, x, loss, 0.0, True)
        return Estimate(regression, x, loss, max(0.0, loss - margin), certified)

    def _balanced(self, duals: Array, far: Array) -> bool:
        """Whether Aᵀy = 0 to rounding, in aliased columns too: no rank decision is trusted."""
        regression, values = self.regression, self.rows.values
        own, prices = duals[: len(self.rows)], duals[len(self.rows) :]
        imbalance = values @ own + far[:-1]
        size = np.abs(values) @ self.rows.weights + np.abs(self.far[:, :-1]).sum(axis=0)
        size += regression.magnitudes
        priced = imbalance + regression.embed(regression.bound_rows().rows) @ prices
        raw_size = size + np.abs(regression.centre) * regression.total_weight
        return bool((np.abs(priced) <= 1e-11 * size)[regression.kept].all()) and all(
            abs(relation @ imbalance) <= 16 * ALIASED * (np.abs(relation) @ raw_size)
            for relation in regression.relations.values()
        )


def prove_whole(regression: Regression, rows: Sample, vertex: Vertex) -> Estimate:
    """Judge the solution of a program that holds all the data."""
    nothing = np.zeros((2, len(rows.values) + 1))
    relaxation = Relaxation(regression, rows, nothing, vertex.x, np.longdouble)
    duals = vertex.duals
    if duals is None:
        duals = np.zeros(len(rows) + len(regression.bound_rows()))
    return relaxation.judge(vertex.x, duals, 0.0, vertex.jitter)


def prove_band(
    relaxation: Relaxation, window: Window, band: Band, vertex: Vertex
) -> Estimate | None:
    """Judge the band's solution if no far row can have changed sign there, else the anchor."""
    if vertex.duals is None:
        return None
    step = vertex.x - relaxation.anchor
    distance = float(
        np.linalg.norm(np.linalg.solve(window.spread[relaxation.regression.kept], step))
    )
    if distance <= CLEARANCE * window.radius:  # Cauchy-Schwarz: |row @ step| ≤ distance·h
        doubt = band.misplaced + distance * band.doubt
        estimate = relaxation.judge(vertex.x, vertex.duals, doubt, window.jitter)
        if estimate.certified:
            return estimate
    return relaxation.judge(relaxation.anchor, vertex.duals, band.misplaced, window.jitter)


def summed_bound(regression: Regression, window: Window, band: Band, guess: Vertex) -> float:
    """A weaker bound from any band: the optimum with every unsampled row summed into four."""
    rows = band.rows.sample()
    residuals = window.plane @ rows.values
    above = window.jittered(rows.values, residuals, rows.draws) > 0
    sampled = (np.array([above, ~above]) * rows.weights) @ np.vstack([rows.values, residuals]).T
    sums = band.far if band.rows.complete else np.vstack([band.far, band.near - sampled])
    values = np.hstack([rows.values, sums[:, :-1].T])
    pad = len(sums)
    everything = Sample(
        values,
        np.append(rows.weights, [1.0] * pad),
        np.ones(values.shape[1]),
        np.pad(rows.draws, (0, pad)),
    )
    vertex = regression.solve(
        regression.program(everything, everything.weights), everything.draws, guess=guess
    )
    bound = prove_whole(regression, everything, vertex).lower_bound or 0.0
    return max(0.0, bound - 64 * regression.rounding(vertex.x))


def _rounding(regression: Regression, x: Array, precision: type[np.floating]) -> float:
    return 2 * regression.rounding(x) * float(np.finfo(precision).eps) / EPS


def _label_size(regression: Regression) -> float:
    label = regression.target.label
    return regression.magnitudes[label] + abs(regression.centre[label]) * regression.total_weight


def _allowed_gap(regression: Regression, loss: float) -> float:
    return TOLERANCE * loss + 32 * EPS * _label_size(regression)
