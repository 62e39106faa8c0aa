"""Finds the part of a record that one set of free oscillations can describe."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter, uniform_filter1d

from gridreflex.grid.tables import Bools, Floats

LONGEST_S = 300.0
_SUDDEN = 4.0  # a ratio of powers, so the amplitude doubles or halves
_SETTLING_S = 0.5  # after a disturbance, for a fault to clear and the fastest transients to die
_SHORTEST_TAIL_S = 20.0


def find_episode(
    values: Floats,
    present: Bools,
    step_s: float,
    band_hz: tuple[float, float],
    *,
    start_is_given: bool,
    latest: bool,
) -> slice:
    """From the strongest (or latest) sudden rise of the swing, to the next or to its end."""
    rows, longest = len(values), round(LONGEST_S / step_s)
    power, period_s = _swing_power(values, present, step_s, band_hz)
    width = round(max(2 * period_s, 3.0) / step_s)
    if rows < 2 * width:
        return slice(0, rows)
    known = present.any(axis=1)
    if known.any():  # a gap is not a lull
        level = uniform_filter1d(power, width) / uniform_filter1d(1.0 * known, width).clip(1e-9)
        power = np.where(known, power, np.interp(np.arange(rows), *_where(known, level)))
    power = power + 1e-6 * power.max() + np.finfo(float).tiny
    total, at = np.concatenate([[0.0], np.cumsum(power)]), np.arange(rows)
    ahead, behind = (at + width).clip(max=rows), (at - width).clip(0)
    after = (total[ahead] - total[at]) / (ahead - at)
    before = (total[at] - total[behind]) / (at - behind).clip(1)
    before[:3] = after[:3]
    ratio = after / before
    # Steady growth has the same ratio throughout, which a disturbance stands out from.
    rises = ratio > _SUDDEN * ratio[ahead.clip(max=rows - width // 2)].clip(1)
    rises &= (ratio[behind] < ratio / 2) | (at < 2 * width)
    onsets = _peaks(np.where(rises, after - before, 0.0), width)
    first = 0 if start_is_given else _chosen(onsets, after, width, latest)
    if first:
        first = _settled(power, first, width, step_s)
    elif rows > longest and not start_is_given:
        first = int(np.argmax(total[longest:] - total[:-longest]))
    if latest:
        return slice(max(first, rows - longest), rows)

    ends = [rows, first + longest]
    ends += [
        n - width // 2 for n in onsets if n > first + 2 * width and after[n] > after[first] / 4
    ]
    falls = ratio < ratio[behind].clip(max=1) / _SUDDEN**2
    for n in _peaks(np.where(falls, before - after, 0.0), width):
        if n > first + 2 * width and after[n : n + 4 * width].max() < before[n] / _SUDDEN:
            ends.append(n - width // 4)
    last = min(ends)
    if (floor := np.quantile(after, 0.2)) < after[first] / _SUDDEN:
        quiet = np.flatnonzero(after[first:last] < 1.5 * floor)
        if len(quiet):
            last = min(last, first + max(2 * quiet[0], round(_SHORTEST_TAIL_S / step_s)))
    return slice(first, int(last))


def _where(mask: Bools, values: Floats) -> tuple[Floats, Floats]:
    return np.flatnonzero(mask).astype(np.float64), values[mask]


def _swing_power(
    values: Floats, present: Bools, step_s: float, band_hz: tuple[float, float]
) -> tuple[Floats, float]:
    """The power around the most prominent frequency, row by row, and that frequency's period."""
    both = present[1:] & present[:-1]
    steps = np.diff(values, axis=0)
    steps = (steps - np.median(steps, axis=0)) * both
    frequency_hz = np.fft.rfftfreq(len(steps), step_s)
    spectra = abs(np.fft.rfft(steps, axis=0)) ** 2
    spectrum = uniform_filter1d(spectra.sum(axis=1), 1 + round(0.05 * len(steps) * step_s))
    floor = median_filter(spectrum, 2 * (len(spectrum) // 6) + 1, mode="mirror")
    inside = (frequency_hz >= band_hz[0]) & (frequency_hz <= band_hz[1])
    prominence = inside * spectrum / (floor + 1e-3 * spectrum.max() + np.finfo(float).tiny)
    period_s = 1 / max(frequency_hz[np.argmax(prominence)], band_hz[0])
    rows = period_s / step_s
    swing = gaussian_filter1d(steps, rows / 8, axis=0) - gaussian_filter1d(steps, rows / 2, axis=0)
    power = ((swing * both) ** 2).sum(axis=1)
    return np.append(power, power[-1]), period_s


def _peaks(score: Floats, width: int) -> list[int]:
    return [
        int(n)
        for n in np.flatnonzero(score > 0)
        if score[n] == score[max(0, n - width) : n + width].max()
    ]


def _chosen(onsets: list[int], after: Floats, width: int, latest: bool) -> int:
    """The onset of the strongest episode, or the last that is not small beside it."""
    starts = [0, *onsets]
    if not latest:  # one too near the end cannot be analysed
        starts = [0, *(n for n in onsets if n < len(after) - width)]
    stops = [*(max(n - width, 1) for n in starts[1:]), len(after)]
    sizes = np.array([after[a : max(b, a + 1)].max() for a, b in zip(starts, stops, strict=True)])
    if latest:
        return starts[np.flatnonzero(sizes >= sizes.max() / _SUDDEN)[-1]]
    return starts[int(np.argmax(sizes))]


def _settled(power: Floats, onset: int, width: int, step_s: float) -> int:
    """The first crest of the swing after the onset, and some time more."""
    near = power[onset : onset + width]
    crest = int(np.argmax(near > near.max() / 2))
    return min(onset + crest + round(_SETTLING_S / step_s), len(power) - 1)
