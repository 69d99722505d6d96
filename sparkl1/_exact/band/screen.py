"""A screen cheaply bounds several norms of each row, which rules most rows out of the band."""

from collections.abc import Sequence

import numpy as np

from sparkl1._numeric import Array, column_norms, or_one, pieces


class Screen:
    """For every row x, ‖x @ spreads[k]‖₂ ≤ scales[k]·size(x).

    A diagonal screen ignores correlations. It is cheaper by the number of columns, and looser.
    """

    def __init__(self, spreads: Sequence[Array], is_diagonal: bool) -> None:
        norms = or_one(np.array([np.linalg.norm(spread) for spread in spreads]))
        stacked = np.vstack([spread.T / norm for spread, norm in zip(spreads, norms)])
        if is_diagonal:
            self.envelope = column_norms(stacked)
            parts = stacked / or_one(self.envelope)
        else:
            parts, self.envelope = np.linalg.qr(stacked)
        ends = np.cumsum([spread.shape[1] for spread in spreads])[:-1]
        self.scales = norms * [_two_norm(part) for part in np.split(parts, ends)]

    def sizes(self, values: Array) -> Array:
        parts = (values[:, each] for each in pieces(values))
        if self.envelope.ndim == 2:
            return np.concatenate([column_norms(self.envelope @ part) for part in parts])
        weights = np.square(self.envelope)
        return np.sqrt(np.concatenate([weights @ np.square(part) for part in parts]))


def _two_norm(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix.T @ matrix)[-1] ** 0.5)
