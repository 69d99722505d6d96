"""A cheap upper bound on several norms of each row, by which most rows are known to be far."""

from collections.abc import Sequence

import numpy as np

from sparkl1._numeric import Array, column_norms, or_one

LOOSEST = 4.0  # the most that ignoring correlations may cost in tightness


class Screen:
    """For every row x, ‖x @ spreads[k]‖₂ ≤ scales[k]·size(x)."""

    def __init__(self, spreads: Sequence[Array]) -> None:
        norms = or_one(np.array([np.linalg.norm(spread) for spread in spreads]))
        stacked = np.vstack([spread.T / norm for spread, norm in zip(spreads, norms)])
        self.diagonal = column_norms(stacked)
        parts = stacked / or_one(self.diagonal)
        self.envelope: Array | None = None
        singular = np.linalg.svd(parts[:, self.diagonal > 0], compute_uv=False)
        if singular[0] > LOOSEST * singular[-1]:
            parts, self.envelope = np.linalg.qr(stacked)
        ends = np.cumsum([spread.shape[1] for spread in spreads])[:-1]
        self.scales = norms * [np.linalg.norm(part, 2) for part in np.split(parts, ends)]

    def sizes(self, values: Array) -> Array:
        if self.envelope is None:
            return np.sqrt(np.square(self.diagonal) @ np.square(values))
        return column_norms(self.envelope @ values)
