"""This module rejects a closing row of totals, which would be fitted as the largest outlier."""

import re
from collections import deque
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sparkl1._errors import InputError
from sparkl1._numeric import Array, Mask

_LABEL = re.compile(
    r"(?i)\b(sub)?(total|totaal|sum|gesamt|insgesamt|somme|razem|итого)|[合总總][計计]"
)
# This many last rows with a number are checked: a mean, a minimum and a maximum may follow a total.
CLOSING_ROWS = 4
ROUNDING = 5e-3  # of the sum, as when rounded percentages make 99.9
# With no label, the sums must be exact, in several columns and of enough rows to rule out chance.
EXACT, FEWEST_COLUMNS, FEWEST_TERMS = 1e-9, 2, 5


class TotalCheck:
    def __init__(self, columns: int) -> None:
        self.sums, self.terms = np.zeros((2, columns))
        self.closing: deque[tuple[Array, str]] = deque(maxlen=CLOSING_ROWS)

    def add(self, raw: pa.Table, numbers: Sequence[pa.Array]) -> None:
        if not numbers:
            return
        table = np.array([each.to_numpy(zero_copy_only=False) for each in numbers])
        table[~(np.abs(table) < 1e150)] = 0
        self.sums += table.sum(axis=1)
        self.terms += np.count_nonzero(table, axis=1)
        for row in np.flatnonzero(table.any(axis=0))[-CLOSING_ROWS:].tolist():
            line = b", ".join(cells[row].as_py() or b"" for cells in raw.columns)
            self.closing.append((table[:, row], line.decode(errors="replace")))

    def finish(self) -> None:
        sums, terms = self.sums, self.terms
        for place, (row, text) in enumerate(reversed(self.closing)):
            sums, terms = sums - row, terms - (row != 0)
            is_labelled = bool(_LABEL.search(text))
            if (is_labelled or not place) and _is_total(row, sums, terms, is_labelled):
                raise InputError(
                    f"the last row{' but a few' * bool(place)} is a total ({text[:80]}), which "
                    "would be fitted as data; remove it"
                )


def _is_total(row: Array, sums: Array, terms: Array, is_labelled: bool) -> bool:
    used = (row != 0) & (terms > 1)
    row, sums, is_long = row[used], sums[used], terms[used] >= FEWEST_TERMS

    def near(total: Array, share: float) -> Mask:
        return np.abs(row - total) < share * np.abs(row)

    if not is_labelled:
        return len(row) >= FEWEST_COLUMNS and bool((is_long & near(sums, EXACT)).all())
    # Subtotals count each row twice. A rate or a price has its mean there, so a third will do.
    matches = max(near(sums, ROUNDING).sum(), (is_long & near(sums / 2, ROUNDING)).sum())
    return bool(matches and 3 * matches >= len(row))
