"""These passes evaluate the loss of given fits on all the data."""

from collections.abc import Sequence

import numpy as np

from sparkl1._linalg.ties import Plane
from sparkl1._numeric import Array, p_norm, pinball
from sparkl1._passes.base import Pass, Sum
from sparkl1._passes.block import Block, centred


class LossPass(Sum):
    """This pass sums the pinball loss of each plane, where a row's residual is plane @ row."""

    name = "evaluate"

    def __init__(self, planes: Array, quantiles: Sequence[float], centre: Array) -> None:
        self.planes, self.quantiles, self.centre = planes, quantiles, centre
        self.shape = (len(planes),)

    def of_block(self, block: Block) -> Array:
        residuals = block.centred(self.centre).matrix.matvec(self.planes)
        if block.weights is not None:
            residuals *= block.weights
        return np.array([pinball(r, tau).sum() for r, tau in zip(residuals, self.quantiles)])


class ConstantsPass(Sum):
    """This pass sums the loss of predicting each plane's label by each of its rising constants."""

    name = "evaluate"

    def __init__(self, planes: Sequence[Plane], constants: Array) -> None:
        self.planes, self.constants, self.shape = planes, constants, constants.shape

    def of_block(self, block: Block) -> Array:
        weights, losses = block.weights_at(np.arange(len(block))), []
        for plane, constants in zip(self.planes, self.constants):
            labels, rises = block.values[plane.label] - constants[0], constants - constants[0]
            # As the constant rises, the slope grows by the weight of each row that it passes.
            near = np.flatnonzero((labels > 0) & (labels < rises[-1]))
            passed = np.searchsorted(rises, labels[near])
            mass = np.cumsum(np.bincount(passed, weights[near], len(rises)))
            moment = np.cumsum(np.bincount(passed, weights[near] * labels[near], len(rises)))
            slope = weights @ (labels <= 0) - plane.quantile * weights.sum()
            at_first = pinball(labels, plane.quantile) @ weights
            losses.append(at_first + (slope + mass) * rises - moment)
        return np.array(losses)


class NormPass(Pass[Block, float]):
    """This pass computes the weighted p-norm of a plane's residuals."""

    name = "evaluate"

    def __init__(self, plane: Array, p: float, centre: Array) -> None:
        self.plane, self.p, self.centre = plane, p, centre

    def start(self) -> float:
        return 0.0

    def add(self, state: float, block: Block) -> float:
        residuals = self.plane @ centred(block.values, self.centre)
        return self.merge(state, p_norm(residuals, self.p, block.weights))

    def merge(self, state: float, other: float) -> float:
        return p_norm(np.array([state, other]), self.p)
