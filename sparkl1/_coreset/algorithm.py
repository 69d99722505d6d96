"""This is FastCauchyRegression, Figure 2 of Clarkson et al., "The Fast Cauchy Transform".

X = [A, b] holds the features and the labels. Each pass over X is a broadcast, a `mapPartitions` and
a `treeReduce` (`_engines/classic.py`), and all else is small and runs on the driver. Arrays are
stored transposed, with a data row in each column.

The code departs from the figure in three ways. The sample size s is an argument, since the
theorem's is larger than any data set. A row's score is the exact norm ‖xR⁻¹‖₁, as in the paper's
experiments; the figure's estimate of it is `scores="cauchy"`. And the loss is that of any quantile.
"""

import logging
from collections.abc import Sequence

import numpy as np

from sparkl1._coreset.sampling_pass import SamplingPass
from sparkl1._coreset.scoring import Scorer, scorer
from sparkl1._coreset.sketch_pass import SketchPass
from sparkl1._coreset.sketches.registry import SKETCHES, Sketch
from sparkl1._linalg.rank import regular_inverse
from sparkl1._numeric import Array
from sparkl1._passes.base import CombinedPass
from sparkl1._passes.data import Data
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.uniform import UniformPass
from sparkl1._problem.context import FitContext, Settings, run_first_pass
from sparkl1._problem.regression import Estimate, Target
from sparkl1._problem.setup import pose
from sparkl1._threads import in_threads

# The pilot's scores are capped at a high quantile, and their sum is scaled down, to stay below Σλ.
CAP, SAFETY = 0.98, 0.8

log = logging.getLogger("sparkl1.coreset")


def fast_cauchy_regression(
    data: Data, settings: Settings, targets: Sequence[Target], later_passes: int = 0
) -> tuple[FitContext, Sample, list[Estimate]]:
    """Find a near optimum of each target in two passes, and leave `later_passes` of the budget."""
    # 1. Each partition multiplies its rows by its columns of the Fast Cauchy Transform Π.
    # 2. `treeReduce` adds these products up to the sketch ΠX.
    context = sketch_data(data, settings)
    log.debug("steps 1, 2: the partitions' sketches sum to ΠX, %d by %d", *context.sketch.T.shape)

    # 3. The driver factors ΠX = QR. Then XR⁻¹ is a well-conditioned basis in the L1 norm.
    r_inverse = regular_inverse(context.sketch)
    log.debug("step 3: the driver has R⁻¹, %d by %d, from ΠX = QR", *r_inverse.shape)

    # 4. R⁻¹ is broadcast. Each partition scores its rows by ‖xR⁻¹‖₁, and samples them by score.
    with context.budget.reserving(later_passes):
        coreset = context.centred(draw_coreset(context, r_inverse))
    log.debug("step 4: rows sampled by ‖xR⁻¹‖₁ make a coreset of %s", f"{len(coreset):,}")

    # 5. The driver solves the linear program of the weighted coreset.
    estimates = solve_coreset(context, coreset, targets)
    log.debug("step 5: the driver has solved the coreset's linear program")
    return context, coreset, estimates


def sketch_data(
    data: Data, settings: Settings, kind: Sketch | None = None, p: float = 1
) -> FitContext:
    """Run pass 1. Beside ΠX it draws a uniform pilot sample, which is all of X if that fits."""
    kind = kind or SKETCHES[settings.sketch]
    uniform = UniformPass(data.columns, settings.sample_size, data.partitions)
    work = SketchPass(kind.transform, (data.columns, kind.rows(data.columns)), settings.seed, p)
    drawn, sketch = run_first_pass(data, settings, CombinedPass(uniform, work))
    return FitContext(data, settings, sketch, drawn.reservoir.sample(), drawn.reservoir.complete)


def draw_coreset(context: FitContext, r_inverse: Array | None = None) -> Sample:
    """Score the rows in the basis XR⁻¹, and sample them. Data that fits is its own coreset."""
    if context.whole:
        return context.pilot
    context.budget.require(1)
    with context.budget.reserving(1):  # Lewis weights take passes of their own
        scores = scorer(context, r_inverse)
    return sample_by_scores(context, scores)


def sample_by_scores(context: FitContext, scores: Scorer) -> Sample:
    """Run pass 2: keep row i with the chance pᵢ = min(1, s·λᵢ/Σλ), and weight it by 1/pᵢ.

    Σλ needs no pass. Tasks sample against an underestimate, and merges thin out the surplus.
    """
    pilot, size, seed = context.pilot, context.settings.sample_size, context.settings.seed
    piloted = scores(pilot.values, pilot.weights)
    total = SAFETY * float(np.minimum(piloted, np.quantile(piloted, CAP)) @ (1 / pilot.chance))
    rate = size / total if total else np.inf
    work = SamplingPass(scores.of_block, context.data.columns, size, rate, seed)
    return context.run(work).sample()


def solve_coreset(
    context: FitContext, coreset: Sample, targets: Sequence[Target]
) -> list[Estimate]:
    """Solve each target's linear program on the same centred coreset."""
    regressions = pose(context, coreset, targets)
    return list(in_threads(lambda each: Estimate(each, each.solve_sample(coreset).x), regressions))
