"""Matrices with factors as codes, each beside the same matrix written out."""

import numpy as np

from sparkl1._linalg.matrix import Matrix


def coded_and_explicit(rng, rows, dense, sizes):
    """Some rows have no level in a factor."""
    values = rng.normal(size=(dense, rows))
    codes = tuple(rng.integers(0, size + 1, rows) for size in sizes)
    dummies = [each[:, None] == np.arange(size) for each, size in zip(codes, sizes)]
    return Matrix(values, codes, tuple(sizes)), np.hstack([values.T, *dummies])
