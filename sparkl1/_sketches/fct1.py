"""FCT1 (Clarkson et al., section 3.1): Π = B·C·H̃."""

import numpy as np

from sparkl1._numeric import Array, cauchy
from sparkl1._sketches.hadamard import hadamard_matrix, in_groups

# The theorem asks for r⁶ rows in a Hadamard block, and the paper's experiments use about r².
HADAMARD_ROWS = 32


def fct1(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Spread each group of rows with [H; I], scale by Cauchy draws, and sum into buckets."""
    from scipy.sparse import csc_array  # slow to import, and small data needs no sketch

    groups = in_groups(values, HADAMARD_ROWS).transpose(1, 2, 0)
    count = groups.shape[0] * HADAMARD_ROWS
    starts = np.arange(count + 1, dtype=np.int32)
    sketch = np.zeros((size, len(values)))
    for spread in (hadamard_matrix(HADAMARD_ROWS) @ groups, groups):
        scales, buckets = cauchy(rng, count), rng.integers(size, size=count, dtype=np.int32)
        sketch += csc_array((scales, buckets, starts), (size, count)) @ spread.reshape(count, -1)
    return sketch.T
