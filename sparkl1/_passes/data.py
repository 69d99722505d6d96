"""Algorithms see their data through this interface, whatever the engine."""

from typing import Any

from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.tally import Tally

MOST_PREVIEWED_CELLS = 6_000_000  # a DataFrame's preview must pass through the driver's heap


class Data:
    """Data runs passes over its rows. With an intercept, column 0 is all ones."""

    @property
    def columns(self) -> int:
        raise NotImplementedError

    @property
    def partitions(self) -> int:
        raise NotImplementedError

    @property
    def passes(self) -> int:
        """Count the passes over all the rows."""
        raise NotImplementedError

    @property
    def tally(self) -> Tally:
        raise NotImplementedError

    def run(self, work: Pass[Block, State]) -> State:
        raise NotImplementedError

    @property
    def can_keep(self) -> bool:
        return False

    def run_keeping(self, work: Pass[Block, State], most: float) -> tuple[State, "Data | None"]:
        """Run a pass, and return also the rows that its `sift` keeps, which stay with the workers.

        They replace any kept before. None are kept if a task finds more than the share `most`.
        """
        raise NotImplementedError

    def expect(self, later_passes: int) -> None:
        """Say how many passes will follow the next, which may make a copy of the rows pay."""

    def expected_rows(self) -> int | None:
        """Estimate the number of rows before the first pass, if that takes no read."""
        return None

    def preview(self, work: Pass[Block, Any], rows: int) -> tuple[Tally, Any] | None:
        """Run the work on about so many rows that are cheap to reach, or return None.

        If those turn out to be all the rows, this counts as the first pass.
        """
        return None
