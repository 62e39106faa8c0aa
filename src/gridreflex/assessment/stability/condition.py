"""Normal, alert or emergency, from indices that swing and are noisy."""

import numpy as np

from gridreflex.assessment.stability.indices import Indices, Levels
from gridreflex.errors import InputError
from gridreflex.grid import Element, ElementKind, Network
from gridreflex_msgs import GridState
from gridreflex_msgs.stability import Condition

_UNSTABLE = Levels(1.0, 100.0)
_HYSTERESIS = 0.1  # of the room between a level and instability
_RANKED: tuple[Condition, ...] = "normal", "alert", "emergency"


def require_ordered(low: Levels, high: Levels, low_name: str, high_name: str) -> None:
    """The names are the stems of the settings that the levels come from."""
    for key in ("l_index", "utilisation_pct"):
        if getattr(low, key) >= getattr(high, key):
            raise InputError(
                f"{low_name}_{key} is {getattr(low, key):g}; "
                f"make it less than {high_name}_{key}, which is {getattr(high, key):g}"
            )


def blind_spot(network: Network, state: GridState) -> str | None:
    """Why the estimate gives no indices, each of which rests on the whole grid."""
    hidden = np.flatnonzero(~np.isfinite(state.voltage_pu) & network.buses.in_service)
    if not len(hidden):
        return None
    name = network.name_of(Element(ElementKind.BUS, int(hidden[0])))
    others = f" and {len(hidden) - 1} more are" if len(hidden) > 1 else " is"
    return f"{name}{others} unobservable"


class Classifier:
    """The condition changes once the indices have called for a change for `confirm_s`."""

    def __init__(self, alert: Levels, emergency: Levels, confirm_s: float) -> None:
        require_ordered(alert, emergency, "alert", "emergency")
        self._levels, self._confirm_s = (alert, emergency), confirm_s
        self._rank = 0
        self._since_s: dict[int, float] = {}  # for which each other rank has been called for
        self.cause = ""

    @property
    def condition(self) -> Condition:
        return _RANKED[self._rank]

    def interrupt(self) -> None:
        """A gap in the data confirms nothing."""
        self._since_s = {}

    def update(self, indices: Indices, time_s: float) -> None:
        causes: list[list[str]] = [[]] + [
            indices.beyond(levels.towards(_UNSTABLE, -_HYSTERESIS * (rank <= self._rank)))
            for rank, levels in enumerate(self._levels, 1)
        ]
        called = sum(map(bool, causes))
        # A swing between alert and emergency still confirms an alert.
        passed = [r for r in range(3) if self._rank < r <= called or called <= r < self._rank]
        self._since_s = {rank: min(self._since_s.get(rank, time_s), time_s) for rank in passed}
        ripe = [rank for rank in passed if time_s - self._since_s[rank] >= self._confirm_s - 1e-6]
        if ripe:
            self._rank = max(ripe, key=lambda rank: abs(rank - self._rank))
            self.cause = " and ".join(causes[self._rank])
