"""FCT2 (Clarkson et al., section 3.2): Π = C·H̃."""

import numpy as np

from sparkl1._numeric import Array
from sparkl1._sketches.dense import dense_cauchy
from sparkl1._sketches.hadamard import in_groups, power_of_two
from sparkl1._sketches.srht import shrink_groups


def fct2(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Shrink each t rows to s with an SRHT, then apply a dense Cauchy matrix.

    s = r and t ≈ 2d² are the settings that section 6.1 prints under FCT1, which has no t.
    The paper has one SRHT for all groups; here each block draws its own.
    """
    length = power_of_two(min(2 * len(values) ** 2, max(values.shape[1], 1024)))
    shrunk = shrink_groups(in_groups(values, length), min(size, length), rng)
    return dense_cauchy(shrunk.reshape(len(values), -1), size, rng)
