"""FastCauchyRegression (Clarkson et al., Figure 2).

Steps 1 and 2, ΠX and R⁻¹, are `Study.begin` and `scorer`. The sample size is an argument, since
the theorem's is larger than any data set.
"""

from collections.abc import Sequence

import numpy as np

from sparkl1._algorithms.regression import Regression
from sparkl1._algorithms.scoring import scorer
from sparkl1._algorithms.study import Study
from sparkl1._numeric import column_norms, or_one
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.sampling import SamplingPass, Scorer

# For a pilot to serve: its rows for each column, and their number in the thinnest direction; and
# the share of its rows that their uneven importance is worth.
ROWS_PER_COLUMN, FEWEST_IN_A_DIRECTION, LEAST_EFFICIENCY = 100, 20, 0.25


def draw_coreset(study: Study, scores: Scorer | None = None) -> Sample:
    """Steps 3 to 7: keep row i with chance pᵢ = min(1, s·λᵢ/Σλ), and weight it by 1/pᵢ."""
    if study.whole or study.factors:
        return study.pilot
    study.budget.require(1)
    with study.budget.reserving(1):
        scores = scores or scorer(study)
    size, seed = study.settings.sample_size, study.settings.seed
    rate = _generous_rate(study, scores)
    return study.run(SamplingPass(scores.of_block, study.data.columns, size, rate, seed)).sample()


def _generous_rate(study: Study, scores: Scorer) -> float:
    """s over an underestimate of Σλ. The reservoir thins the surplus while merging."""
    pilot = scores(study.pilot.values, study.pilot.weights)
    total = 0.8 * float(np.minimum(pilot, np.quantile(pilot, 0.98)) @ (1 / study.pilot.chance))
    return study.settings.sample_size / total if total else np.inf


def serves_as_coreset(study: Study, pilot: Sample, regressions: Sequence[Regression]) -> bool:
    """Whether the rows matter about equally, so that the uniform pilot can save the second pass.

    Every direction that the sketch shows must rest on many of its rows.
    """
    if len(pilot) < min(study.settings.sample_size, ROWS_PER_COLUMN * study.data.columns):
        return False
    for regression in {tuple(each.kept): each for each in regressions}.values():
        rows = regression.whitener.T @ pilot.values[regression.kept]
        scores = column_norms(rows) * pilot.weights
        rows /= or_one(column_norms(rows))
        thinnest = np.linalg.eigvalsh(rows @ rows.T).min(initial=np.inf)
        is_uneven = scores.sum() ** 2 < LEAST_EFFICIENCY * len(pilot) * (scores @ scores)
        if thinnest < FEWEST_IN_A_DIRECTION or is_uneven:
            return False
    return True
