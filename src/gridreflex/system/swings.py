"""Tells from a plant's true bus frequencies whether it is left oscillating."""

from collections import deque

import numpy as np

from gridreflex.grid import Network
from gridreflex.grid.tables import Floats
from gridreflex_msgs import PlantState

_WINDOW_S = 5.0
_LEAST_SWING_HZ = 0.005  # from peak to peak: about half a degree at 0.6 Hz
_SUSTAINED_SHARE = 0.8


class Swings:
    """Keeps two windows of each generator bus's frequency, less the mean of them all."""

    def __init__(self, network: Network) -> None:
        self._buses = np.unique(network.generators.bus)
        self._recent: deque[tuple[float, Floats]] = deque()

    def add(self, state: PlantState) -> None:
        recent = self._recent
        while recent and not 0 < state.time_s - recent[0][0] <= 2 * _WINDOW_S:
            recent.popleft()
        recent.append((state.time_s, state.frequency_hz[self._buses]))

    @property
    def sustained(self) -> bool:
        """At some bus a swing fills both windows, and in the second has kept most of its size."""
        if not self._recent:
            return False
        times_s, frequency_hz = (np.array(part) for part in zip(*self._recent, strict=True))
        late, live = times_s > times_s[-1] - _WINDOW_S, frequency_hz.min(axis=0) > 0
        if late.all() or not live.any():
            return False
        relative_hz = frequency_hz[:, live] - frequency_hz[:, live].mean(axis=1, keepdims=True)
        first_hz, last_hz = _swing_hz(relative_hz[~late]), _swing_hz(relative_hz[late])
        large = (last_hz > _LEAST_SWING_HZ) & (first_hz > _LEAST_SWING_HZ / 2)
        return bool((large & (last_hz >= _SUSTAINED_SHARE * first_hz)).any())


def _swing_hz(window_hz: Floats) -> Floats:
    """From peak to peak; zero for a drift, which does not cross its own mean and come back."""
    crossings = np.diff(window_hz > window_hz.mean(axis=0), axis=0).sum(axis=0)
    return np.asarray(np.ptp(window_hz, axis=0) * (crossings >= 2))
