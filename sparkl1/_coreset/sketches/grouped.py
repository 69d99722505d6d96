"""These ℓ2 sketches serve ℓp regression and least squares."""

import numpy as np

from sparkl1._coreset.sketches.hadamard import in_groups, power_of_two, shrink_groups
from sparkl1._numeric import Array


def group_rows(columns: int) -> int:
    """Return the number of rows that each group is reduced to, the paper's s = Θ(d + log n)."""
    return columns + max(columns, 24)


def grouped_srht(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Apply an SRHT to each group of t rows: step 2 of FastLpBasis (Clarkson et al., Figure 4).

    The paper keeps all n/t results. Here each is added, with a random sign, to one of size/s
    slots, so that memory does not grow with n. A slot is an ℓ2 sketch of all its rows.
    """
    rows = group_rows(len(values))
    shrunk = shrink_groups(in_groups(values, power_of_two(4 * rows)), rows, rng)
    count = shrunk.shape[1]
    slots = np.zeros((size // rows, count))
    slots[rng.integers(len(slots), size=count), np.arange(count)] = rng.choice([-1.0, 1.0], count)
    return (slots @ shrunk).reshape(len(values), size)


def count_sketch(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Each row is added, with a random sign, to one of `size` rows."""
    count = values.shape[1]
    signs, buckets = rng.choice([-1.0, 1.0], count), rng.integers(size, size=count)
    return np.array([np.bincount(buckets, signs * column, size) for column in values])
