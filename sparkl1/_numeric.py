"""Every layer shares these array types, random streams and array helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Words = NDArray[np.uint64]

EPS = float(np.finfo(np.float64).eps)
CACHED_CELLS = 1 << 17  # a temporary array of this size stays in the CPU cache
MIXED_COLUMNS = 32  # random mixtures of columns, which keep a norm to about an eighth


def stream(*identity: int) -> np.random.Generator:
    """Return the random generator seeded by an identity such as (seed, pass, block)."""
    return np.random.Generator(np.random.SFC64(identity))


def cauchy(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    """Draw standard Cauchy values as single-precision cotangents, which is several times faster.

    Floats are dense near the cotangent's pole. Near the tangent's they would cut the tails off
    at 10⁷, and a sketch of many more rows than that would no longer be an L1 embedding.
    """
    angle = (rng.random(shape) - 0.5).astype(np.float32) * np.float32(np.pi) + np.float32(1e-20)
    return (1 / np.tan(angle)).astype(np.float64)


def scramble(words: Words) -> Words:
    """Return a bijective 64-bit hash of each word (the SplitMix64 finaliser)."""
    words = words ^ (words >> np.uint64(30))
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def hashed_uniform(words: Words) -> Array:
    """Hash each word to a pseudorandom number in [0, 1)."""
    bits = scramble(words + np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)
    return bits.view(np.int64) * 2.0**-53  # signed ones convert faster


def unrelated_numbers(count: int) -> Array:
    """Return the weights with which every solver chooses the same one of several optima."""
    return np.sqrt(np.arange(2, count + 2))


def column_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def pieces(dense: Array) -> list[slice]:
    """Split the last axis into slices that are each small enough for the CPU cache."""
    step = max(256, CACHED_CELLS // max(1, len(dense)))
    return [slice(start, start + step) for start in range(0, max(1, dense.shape[1]), step)]


def mixed_down(basis: Array) -> Array:
    """Project the basis to few columns, roughly keeping ‖a @ basis‖₂. Use it only in heuristics."""
    if basis.shape[1] <= 1.5 * MIXED_COLUMNS:
        return basis
    return basis @ stream(0).normal(0, MIXED_COLUMNS**-0.5, (basis.shape[1], MIXED_COLUMNS))


def rough_norms(basis: Array, dense: Array) -> Array:
    """Estimate ‖a @ basis‖₂ for each row a, at a cost that is linear in the width."""
    mixed = mixed_down(basis).T
    return np.concatenate([column_norms(mixed @ dense[:, each]) for each in pieces(dense)])


def row_products(left: Array, right: Array) -> Array:
    """Compute left @ right.T for long rows, in pieces that BLAS multiplies without repacking."""
    step = max(512, 900_000 // (len(left) * len(right)))
    starts = range(0, left.shape[1], step)
    return np.sum([left[:, a : a + step] @ right[:, a : a + step].T for a in starts], axis=0)


def as_dense(table: Any) -> Array:
    return table if isinstance(table, np.ndarray) else table.toarray()


def or_one(values: Array) -> Array:
    """Replace the values that are not positive with ones, so that they are safe divisors."""
    return np.where(values > 0, values, 1.0)


def pinball(residuals: Array, quantile: float) -> Array:
    return residuals * (quantile - (residuals < 0))


def p_norm(values: Array, p: float, weights: Array | None = None) -> float:
    """Return (Σ w·|v|ᵖ)^(1/p), without overflow for any p."""
    sizes = np.abs(values)
    if not (largest := float(sizes.max(initial=0))):
        return 0.0
    powers = (sizes / largest) ** p
    return largest * float(powers.sum() if weights is None else powers @ weights) ** (1 / p)


def weighted_quantile(values: Array, weights: Array, quantile: float) -> float:
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(mass, quantile * mass[-1])]])
