"""Weighted rows from a turnstile sketch: the Extract step of Sohler and Woodruff, section 5.1."""

import numpy as np

from sparkl1._numeric import Array
from sparkl1._passes.sampling import Scorer
from sparkl1._passes.turnstile import LEVELS
from sparkl1._solvers.rank import regular_inverse

ABOVE_NOISE = 4.0


def extract(state: Array, embedding_rows: int) -> tuple[Array, Array]:
    """Rows, each with some noise from the lighter rows in its bucket, and their weights.

    A row of score λ can be read at the first level j whose noise is well below λ, and at all
    sparser levels. It is in one of those with chance 2^-j, so its weight is 2^j. The paper sets
    the thresholds from the total norm, in randomly shifted powers of two; here each level's noise
    is measured, as the 90th percentile of its buckets.
    """
    buckets = state[:, :LEVELS].reshape(len(state), -1)
    scorer = Scorer(regular_inverse(state[:, LEVELS, :embedding_rows]))
    scores = np.array([scorer(state[:, level], None) for level in range(LEVELS)])
    noise = ABOVE_NOISE * np.quantile(scores, 0.9, axis=1)
    thresholds = np.maximum.accumulate(noise[::-1])[::-1]
    first_readable = np.searchsorted(-thresholds, -scores, side="right")
    taken = (first_readable <= np.arange(LEVELS)[:, None]).ravel()
    return buckets[:, taken], 2.0 ** first_readable.ravel()[taken]
