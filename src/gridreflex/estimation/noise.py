"""How noisy a stream of values is, learnt from the stream itself."""

import numpy as np

from gridreflex.grid.tables import Floats, Ints

_SLOW_FRAMES, _FAST_FRAMES = 200, 8
_MEAN_STEP = 2 / np.sqrt(np.pi)  # between successive samples of unit white noise


class NoiseGauge:
    """The standard deviation of each value, from its changes between frames."""

    def __init__(self, floor: Floats) -> None:
        self._floor = floor
        self._last = np.full(len(floor), np.nan)
        self._count = np.zeros(len(floor))
        self._slow, self._fast = np.zeros(len(floor)), np.zeros(len(floor))

    def update(self, values: Floats) -> None:
        step = np.abs(values - self._last) / _MEAN_STEP
        seen = np.isfinite(step)
        np.copyto(self._last, values, where=np.isfinite(values))
        # A real jump is not noise. The fast average still follows a rise in noise within frames.
        most = 4 * np.maximum(np.maximum(self._slow, self._fast), self._floor)
        np.minimum(step, most, out=step, where=self._count >= _FAST_FRAMES)
        self._count += seen
        for mean, frames in (self._slow, _SLOW_FRAMES), (self._fast, _FAST_FRAMES):
            np.add(mean, (step - mean) / np.clip(self._count, 1, frames), out=mean, where=seen)

    def sigma(self, rows: Ints) -> Floats:
        """Errs on the high side while there are few samples, and is infinite with under three."""
        count = self._count[rows]
        sigma = np.maximum(self._slow[rows], self._fast[rows]) * (1 + 12 / np.maximum(count, 1))
        return np.where(count < 3, np.inf, np.maximum(sigma, self._floor[rows]))
