"""These are the two Fast Cauchy Transforms of Clarkson et al., sections 3.1 and 3.2."""

import numpy as np

from sparkl1._coreset.sketches.dense import dense_cauchy
from sparkl1._coreset.sketches.hadamard import (
    hadamard_matrix,
    in_groups,
    power_of_two,
    shrink_groups,
)
from sparkl1._numeric import Array, cauchy

# The theorem asks for r⁶ rows in a Hadamard block, and the paper's experiments use about r².
HADAMARD_ROWS = 32
PIECE_CELLS = 1 << 17  # a larger piece leaves the cache, and a smaller one waits for scipy


def fct1(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Spread each group of rows with [H; I], scale by Cauchy draws, and sum into buckets."""
    from scipy.sparse import csc_array  # slow to import, and `predict` needs no sketch

    columns, sketch = len(values), np.zeros((size, len(values)))
    step = HADAMARD_ROWS * -(-PIECE_CELLS // (HADAMARD_ROWS * columns))
    for piece in (values[:, start : start + step] for start in range(0, values.shape[1], step)):
        rows = piece.shape[1]
        spread = np.empty((2, rows + -rows % HADAMARD_ROWS, columns))
        spread[1, :rows], spread[1, rows:] = piece.T, 0
        # A group's rows lie evenly apart, so that one product mixes all the groups.
        mixed, plain = spread.reshape(2, HADAMARD_ROWS, -1)
        np.matmul(hadamard_matrix(HADAMARD_ROWS), plain, out=mixed)
        count = 2 * spread.shape[1]
        scales, buckets = cauchy(rng, count), rng.integers(size, size=count, dtype=np.int32)
        hashing = csc_array((scales, buckets, np.arange(count + 1, dtype=np.int32)), (size, count))
        sketch += hashing @ spread.reshape(count, columns)
    return sketch.T


def fct2(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Shrink each t rows to s with an SRHT, then apply a dense Cauchy matrix.

    s = r and t ≈ 2d² are the settings that section 6.1 prints under FCT1, which has no t.
    The paper has one SRHT for all groups; here each block draws its own.
    """
    length = power_of_two(min(2 * len(values) ** 2, max(values.shape[1], 1024)))
    shrunk = shrink_groups(in_groups(values, length), min(size, length), rng)
    return dense_cauchy(shrunk.reshape(len(values), -1), size, rng)
