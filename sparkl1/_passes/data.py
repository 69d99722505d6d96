"""Algorithms see their data through these interfaces, whatever the engine."""

from typing import Protocol

from sparkl1._linalg.matrix import ALL_DENSE, Structure
from sparkl1._passes.base import Pass, State
from sparkl1._passes.block import Block
from sparkl1._passes.reservoir import Sample
from sparkl1._passes.revision import Revision
from sparkl1._passes.tally import Census, Tally


class Preview(Protocol):
    """A preview holds some rows of a table on the driver, before their columns are encoded."""

    total: int | None  # about so many rows are in the table
    is_whole: bool
    is_random: bool

    @property
    def rows(self) -> int: ...

    @property
    def numbers(self) -> int:
        """Count the columns that are not factors."""

    @property
    def levels(self) -> tuple[int, ...]:
        """Count the levels that each factor shows."""

    @property
    def is_shuffled(self) -> bool:
        """Tell whether the rows seem to be in random order."""


class Table(Protocol):
    """A table can be previewed before its levels and knots are known."""

    @property
    def columns(self) -> int: ...

    @property
    def room(self) -> float:
        """Return the share of the rows that the workers may keep."""

    @property
    def is_in_memory(self) -> bool: ...

    def expected_rows(self) -> int | None: ...

    def first_rows(self, rows: int) -> Preview | None:
        """Fetch about so many rows that are cheap to reach. In memory, those are random ones."""

    def random_rows(self, scale: float, most: int) -> Preview:
        """Scan all n rows for a uniform sample of about scale·n^(2/3)."""


class Data:
    """Data runs passes over its rows. With an intercept, column 0 is all ones."""

    structure: Structure = ALL_DENSE
    preview: Preview | None = None
    is_in_hand = False  # the preview has all the rows, so a pass reads nothing
    # The first pass finds these two.
    factors: tuple[Census, ...] = ()  # and after them the sparse parts
    revision: Revision | None = None  # of the columns that it was run with

    @property
    def columns(self) -> int:
        """Count the dense columns."""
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

    @property
    def room(self) -> float:
        """Return the share of the rows that the workers may keep."""
        return 0.0

    @property
    def is_in_memory(self) -> bool:
        """Tell whether the user's table is in this process, so that a copy of it is affordable."""
        return False

    def run(self, work: Pass[Block, State]) -> State:
        raise NotImplementedError

    def keep(self, work: Pass[Block, State]) -> "tuple[State, Data]":
        """Run a pass, and return also the rows that its `sift` keeps, which stay with the workers.

        They replace any kept before.
        """
        raise NotImplementedError

    def expect(self, later_passes: int) -> None:
        """Say how many passes will follow the next, which may make a copy of the rows pay."""

    def expected_rows(self) -> int | None:
        """Estimate the number of rows, if that takes no read."""
        return None

    def previewed(self) -> Sample:
        """Return the preview's rows as a sample of all the rows."""
        raise NotImplementedError
