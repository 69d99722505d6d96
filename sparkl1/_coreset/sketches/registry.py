"""A sketch is a random linear map Π. It is applied block by block, and the results are summed.

A transform takes Xᵀ for a block X and returns (ΠX)ᵀ. The papers' constant factors are left out,
since the scale of R cancels in the sampling probabilities.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparkl1._coreset.sketches.dense import dense_cauchy, gaussian
from sparkl1._coreset.sketches.fast_cauchy import fct1, fct2
from sparkl1._coreset.sketches.hadamard import srht
from sparkl1._numeric import Array

Transform = Callable[[Array, int, np.random.Generator], Array]


def _l1_rows(columns: int) -> int:
    """Return the paper's ⌈2d log d⌉, but at least 2d, and only 3d for wide data, to stay small."""
    return min(math.ceil(2 * columns * max(1.0, math.log(columns))), max(1000, 3 * columns))


@dataclass(frozen=True)
class Sketch:
    transform: Transform
    rows: Callable[[int], int] = _l1_rows
    # The baselines still sketch, to judge the rank, but ignore the sketch when they score rows.
    baseline: Literal["none", "uniform"] | None = None


SKETCHES = {
    "fct1": Sketch(fct1),
    "fct2": Sketch(fct2),
    "cauchy": Sketch(dense_cauchy),
    "gaussian": Sketch(gaussian, rows=lambda columns: 2 * columns),
    "srht": Sketch(srht),
    "none": Sketch(fct1, baseline="none"),
    "uniform": Sketch(fct1, baseline="uniform"),
}
