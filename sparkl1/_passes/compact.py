"""A block's columns in the fewest bytes that keep every bit, for a cache or a socket.

Real tables are mostly ones, dummies and small whole numbers.
"""

import numpy as np

from sparkl1._numeric import Array, Indices, Mask

Compact = list[tuple[Indices, np.ndarray]]  # for each type, some columns' places and their cells
PROBED_ROWS = 32


def compact(values: Array) -> Compact:
    parts, rest = [], np.arange(len(values))
    for kind in (np.int8, np.float32):
        hopeful = rest[_survives(values[rest, :PROBED_ROWS], kind)]
        places = hopeful[_survives(values[hopeful], kind)]
        parts.append((places, values[places].astype(kind)))
        rest = np.delete(rest, np.searchsorted(rest, places))
    are_last = not len(rest) or rest[0] + len(rest) == len(values)  # then they need no copy
    return [*parts, (rest, values[len(values) - len(rest) :] if are_last else values[rest])]


def restored(parts: Compact) -> Array:
    values = np.empty((sum(len(places) for places, _ in parts), parts[0][1].shape[1]))
    for places, cells in parts:
        values[places] = cells
    return values


def _survives(values: Array, kind: type) -> Mask:
    """By bits, since -0.0 equals 0.0 and has another fingerprint."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        back = values.astype(kind).astype(np.float64)
    return np.asarray((back.view(np.uint64) == values.view(np.uint64)).all(axis=1))
