"""FCT1 (Clarkson et al., section 3.1): Π = B·C·H̃."""

import numpy as np

from sparkl1._numeric import Array, cauchy
from sparkl1._sketches.hadamard import hadamard_matrix

# The theorem asks for r⁶ rows in a Hadamard block, and the paper's experiments use about r².
HADAMARD_ROWS = 32
PIECE_CELLS = 1 << 18  # a larger piece leaves the cache, and a smaller one waits for scipy


def fct1(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Spread each group of rows with [H; I], scale by Cauchy draws, and sum into buckets."""
    from scipy.sparse import csc_array  # slow to import, and `predict` needs no sketch

    columns, sketch = len(values), np.zeros((size, len(values)))
    step = HADAMARD_ROWS * -(-PIECE_CELLS // (HADAMARD_ROWS * columns))
    for piece in (values[:, start : start + step] for start in range(0, values.shape[1], step)):
        rows = piece.shape[1]
        spread = np.empty((2, rows + -rows % HADAMARD_ROWS, columns))
        spread[1, :rows], spread[1, rows:] = piece.T, 0
        mixed, plain = spread.reshape(2, -1, HADAMARD_ROWS, columns)
        np.matmul(hadamard_matrix(HADAMARD_ROWS), plain, out=mixed)
        count = 2 * spread.shape[1]
        scales, buckets = cauchy(rng, count), rng.integers(size, size=count, dtype=np.int32)
        hashing = csc_array((scales, buckets, np.arange(count + 1, dtype=np.int32)), (size, count))
        sketch += hashing @ spread.reshape(count, columns)
    return sketch.T
