"""Rows are scored in the well-conditioned basis of FastL1Basis (Clarkson et al., Figure 1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array, cauchy, column_norms, or_one, stream
from sparkl1._passes.base import Sum
from sparkl1._passes.block import Block
from sparkl1._problem.context import FitContext
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import solve_program

LEWIS_PASSES = 3  # each takes the square root of the distortion
SEARCH_PASSES = 1  # left in the budget, since what follows gains more from a pass than the weights


@dataclass(frozen=True)
class Scorer:
    """A scorer gives a row x of weight w the score w times some measure of the vector x @ basis."""

    basis: Array
    measure: Literal["norm", "length", "median", "constant"] = "norm"
    p: float = 1.0  # "norm" is the p-norm to the power p

    def __call__(self, values: Array, weights: Array | None) -> Array:
        scores = self._measured(values)
        return scores if weights is None else scores * weights

    def of_block(self, block: Block) -> Array:
        return self(block.values, block.weights)

    def _measured(self, values: Array) -> Array:
        if self.measure == "constant":
            return np.ones(values.shape[1])
        coordinates = self.basis.T @ values
        if self.measure == "length":
            return column_norms(coordinates)
        np.abs(coordinates, out=coordinates)
        if self.measure == "median":
            return np.median(coordinates, axis=0)
        return (coordinates if self.p == 1 else coordinates**self.p).sum(axis=0)


class LewisPass(Sum):
    """This pass sums uuᵀ/‖u‖₂ over the rows u in a basis: a step of Cohen and Peng's iteration."""

    name = "Lewis weights"

    def __init__(self, basis: Array) -> None:
        self.basis, self.shape = basis, (basis.shape[1],) * 2

    def of_block(self, block: Block) -> Array:
        rows = self.basis.T @ block.weighted()
        rows /= np.sqrt(or_one(column_norms(rows)))
        return rows @ rows.T


def scorer(context: FitContext, r_inverse: Array | None = None) -> Scorer:
    """Build the scores that the settings name, from the R⁻¹ of the context's sketch."""
    baseline = SKETCHES[context.settings.sketch].baseline
    if baseline:
        return Scorer(np.eye(context.data.columns), "norm" if baseline == "none" else "constant")
    inverse = regular_inverse(context.sketch) if r_inverse is None else r_inverse
    return SCORES[context.settings.scores](context, inverse)


def _exact(context: FitContext, inverse: Array) -> Scorer:
    """Score a row by the exact norm ‖xR⁻¹‖₁, as in the paper's experiments."""
    return Scorer(inverse)


def _median(
    draw: Callable[[np.random.Generator, tuple[int, int]], Array],
    context: FitContext,
    inverse: Array,
) -> Scorer:
    """Score by the median of |xR⁻¹Π₂|: Figure 2 with Cauchy draws, Figure 3 with Gaussian ones.

    Π₂ has log₂ n columns, not 15·log(2n/δ). The scores are normalised, which Figure 3 omits.
    """
    size = max(9, math.ceil(math.log2(context.data.tally.rows))) | 1
    return Scorer(inverse @ draw(stream(context.settings.seed, 3), (len(inverse), size)), "median")


def _residual(context: FitContext, inverse: Array) -> Scorer:
    """Score by the basis of A and a rough solution's residual (Sohler and Woodruff, section 5.1).

    The rough solution is one L1 fit of the last column in the sketch, and not
    the best of several. Its residual is scaled to the mass of the basis, as the pilot shows it.
    """
    design, label = context.sketch[:-1], context.sketch[-1]
    rough = solve_program(Program.quantile(design, label, np.ones(len(label)), 0.5)).x
    basis = np.column_stack([inverse[:, :-1], np.append(-rough, 1)])
    sketched = np.abs(basis.T @ context.sketch).sum(axis=1)
    piloted = np.abs(basis.T @ context.pilot.values) @ context.pilot.weights
    # The sketch bounds the scale where the pilot has missed the rows that have a residual.
    ratios = [mass[:-1].sum() / or_one(mass[-1:])[0] for mass in (sketched, piloted)]
    basis[:, -1] *= min(ratios[1], 100 * ratios[0], 1e12 / (np.abs(label).max() or 1)) or 1
    return Scorer(basis)


def _lewis(context: FitContext, inverse: Array) -> Scorer:
    """Score by L1 Lewis weights, starting Cohen and Peng's iteration from R⁻¹ and not from ones."""
    for _ in range(min(LEWIS_PASSES, context.budget.left - SEARCH_PASSES)):
        values, vectors = np.linalg.eigh(context.run(LewisPass(inverse)))
        # Directions that hold only rounding noise must not be scaled up to the others' size.
        inverse = inverse @ vectors / np.sqrt(np.maximum(values, 1e-3 * values[-1] or 1))
    return Scorer(inverse, "length")


SCORES: dict[str, Callable[[FitContext, Array], Scorer]] = {
    "exact": _exact,
    "cauchy": partial(_median, cauchy),
    "gaussian": partial(_median, lambda rng, shape: rng.standard_normal(shape)),
    "residual": _residual,
    "lewis": _lewis,
}
