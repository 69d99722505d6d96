"""A guide steers a search. A poor guide costs passes, but it cannot make a proof wrong."""

from typing import Protocol

from sparkl1._exact.band.band_pass import Band
from sparkl1._exact.band.zones import Zone
from sparkl1._exact.pool import Pool
from sparkl1._linalg.coordinates import Coordinates
from sparkl1._numeric import Array
from sparkl1._passes.reservoir import Sample


class Guide(Protocol):
    """A search calls a guide's methods in the order below, in each pass that needs them."""

    misled: bool  # the first sample has proved poor, and a coreset would be a better start

    def plan(self, pool: Pool, capacity: int, room: float) -> tuple[Zone, Zone]:
        """Choose the rows that the next pass collects, off the plane and on it.

        Beyond the `capacity` of the driver, the workers can keep the share `room` of all the rows.
        """

    def forget_columns(self) -> None:
        """Drop what is known of the coefficients, since the pass has revealed another column."""

    def rows_for_next_pool(self, sampled: Sample, band: Band, loss: float) -> list[Sample]:
        """Return the rows that the pass sampled, and after them any others for the next pool."""

    def level_limits(self, pool: Pool) -> Array:
        """Say how far down and up each level's coefficient may move in the next step."""

    def known_region(self, pool: Pool) -> tuple[Coordinates, float]:
        """If no row has stopped a step, give dense coordinates and how far to move along each."""

    def review(self, before: Pool, after: Pool, predicted_descent: float) -> None:
        """Learn from the step that was taken."""
