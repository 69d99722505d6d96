"""The normalised Walsh-Hadamard transform, as matrix products."""

from functools import cache

import numpy as np
from scipy.linalg import hadamard

from sparkl1._numeric import Array


@cache
def hadamard_matrix(size: int) -> Array:
    return hadamard(size, dtype=np.float64) / np.sqrt(size)


def walsh_hadamard(values: Array) -> Array:
    """Transform along the last axis, whose length is a power of two. H₂ₐᵦ is Hₐ ⊗ Hᵦ."""
    shape, length = values.shape, values.shape[-1]
    done = min(length, 32)
    values = values.reshape(-1, done) @ hadamard_matrix(done)
    while done < length:
        factor = min(length // done, 32)
        values = hadamard_matrix(factor) @ values.reshape(-1, factor, done)
        done *= factor
    return values.reshape(shape)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def in_groups(values: Array, size: int) -> Array:
    """Shape (columns, groups, size), with zero rows to fill the last group."""
    if spare := -values.shape[1] % size:
        values = np.pad(values, ((0, 0), (0, spare)))
    return values.reshape(len(values), -1, size)
