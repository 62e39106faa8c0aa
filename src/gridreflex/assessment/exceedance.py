"""Decides whether noisy values are beyond their limits, by Page's cumulative sums."""

import numpy as np

from gridreflex.grid.tables import Bools, Floats, Ints

# Each test adds up the excess over the limit, in standard deviations, less a drift, and fires at a
# threshold. On the limit itself, an excursion of the sum gets there with a probability below
# exp(-2 drift threshold): exp(-22) for raising. The first test is quick, the last is sensitive.
_RAISE_DRIFT = np.array([[0.5], [0.15], [0.05]])
_RAISE_THRESHOLD = 11 / _RAISE_DRIFT
# Releasing adds up the margin instead. The negative drift lets go, in about 1,400 frames, of a
# value that sits exactly on its limit, which no amount of data could show to be inside.
_RELEASE_DRIFT = np.array([[0.5], [0.15], [-0.05]])
_RELEASE_THRESHOLD = np.array([[12.0], [40.0], [80.0]])
_CLIP = 8.0  # so that no two frames decide alone, however wild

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


class Exceedance:
    """Latches each row that is surely beyond its limit until it no longer is."""

    def __init__(self, rows: int, confirm_s: float) -> None:
        self.latched: Bools = np.zeros(rows, bool)
        self._confirm_s = confirm_s
        self._watched = np.zeros(rows, bool)
        self._sums = np.zeros((len(_RAISE_DRIFT), rows))
        self._since_s = np.zeros_like(self._sums)

    def update(self, time_s: float, excess: Floats, noise: NoiseGauge) -> Ints:
        """Return the rows that changed. NaN holds a row as it is."""
        rows = np.flatnonzero((excess > 0) | (self._watched & ~np.isnan(excess)))
        if not len(rows):
            return rows
        latched, sums = self.latched[rows], self._sums[:, rows]
        score = np.clip(np.clip(excess[rows], -1e12, 1e12) / noise.sigma(rows), -_CLIP, _CLIP)
        since_s = np.where(sums > 0, np.minimum(self._since_s[:, rows], time_s), time_s)
        threshold = np.where(latched, _RELEASE_THRESHOLD, _RAISE_THRESHOLD)
        step = np.where(latched, -score - _RELEASE_DRIFT, score - _RAISE_DRIFT)
        sums = np.clip(sums + step, 0, threshold)
        flips = ((sums >= threshold) & (time_s - since_s >= self._confirm_s - 1e-6)).any(axis=0)
        sums[:, flips] = 0
        self._sums[:, rows], self._since_s[:, rows] = sums, since_s
        self.latched[rows] = latched ^ flips
        self._watched[rows] = self.latched[rows] | sums.any(axis=0)
        return np.asarray(rows[flips])
