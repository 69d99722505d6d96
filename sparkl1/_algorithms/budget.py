"""The one owner of `max_passes`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sparkl1._errors import InputError


@dataclass
class PassBudget:
    """Says how many passes a step may make, after those that later steps have reserved."""

    limit: int
    spent: Callable[[], int]
    is_free: bool  # all the rows are on the driver, so a pass reads nothing
    reserved: int = 0

    @property
    def left(self) -> int:
        return self.limit - self.spent() - self.reserved

    def allows(self, passes: int) -> bool:
        return self.is_free or self.left >= passes

    def require(self, passes: int) -> None:
        if not self.allows(passes):
            least = self.limit - self.left + passes
            raise InputError(f"max_passes must be at least {least} for this fit")

    @contextmanager
    def reserving(self, passes: int) -> Iterator[None]:
        """Keep so many passes for what follows the block."""
        self.reserved += passes
        try:
            yield
        finally:
            self.reserved -= passes
