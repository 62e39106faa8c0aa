"""When hot or overloaded lines trip: Almassalkhi and Hiskens, eqs. 19 and 20."""

from dataclasses import dataclass

import numpy as np

from gridreflex.grid.tables import Floats


@dataclass(frozen=True)
class TripModel:
    trip_scale_c: float = 30.0  # the excess at which a line lasts one second on average
    overcurrent_pct: float = 300.0

    def hazard_per_s(self, excess_c: Floats) -> Floats:
        return np.asarray((excess_c.clip(0) / self.trip_scale_c) ** 6)


def draw_endurance(rng: np.random.Generator, branches: int) -> Floats:
    """The integral of the hazard at which each branch trips.

    One draw for the whole run has the law of eq. 19, whatever the time step, and gives every
    controller the same weak lines for the same seed.
    """
    return rng.exponential(size=branches)
