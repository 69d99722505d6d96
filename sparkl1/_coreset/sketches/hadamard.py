"""The Walsh-Hadamard transform is computed by matrix products, and subsampled as an ℓ2 sketch."""

from functools import cache

import numpy as np
from scipy.linalg import hadamard

from sparkl1._numeric import Array


@cache
def hadamard_matrix(size: int) -> Array:
    return hadamard(size, dtype=np.float64) / np.sqrt(size)


def walsh_hadamard(values: Array) -> Array:
    """Transform along the last axis, whose length is a power of two, by H(ab) = H(a) ⊗ H(b)."""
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
    """Reshape the values to (columns, groups, size), padding the last group with zero rows."""
    if spare := -values.shape[1] % size:
        values = np.pad(values, ((0, 0), (0, spare)))
    return values.reshape(len(values), -1, size)


def shrink_groups(groups: Array, size: int, rng: np.random.Generator) -> Array:
    """Apply one SRHT along the last axis, whose length is a power of two and at least `size`."""
    length = groups.shape[-1]
    mixed = walsh_hadamard(groups * rng.choice([-1.0, 1.0], length))
    return mixed[..., rng.choice(length, size, replace=False)] * np.sqrt(length / size)


def srht(values: Array, size: int, rng: np.random.Generator) -> Array:
    """Apply an SRHT to one block. The paper has one for all rows, which would need a shuffle."""
    padded = in_groups(values, power_of_two(max(values.shape[1], size)))
    return shrink_groups(padded[:, 0], size, rng)
