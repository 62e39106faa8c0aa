"""Signals whose modes are known, and noise that has none."""

import numpy as np
from scipy.signal import lfilter

NOISES = "white", "walk", "pink", "lagged", "wrapped", "heavy-tailed", "steps"


def clock(duration_s, rate_hz=30):
    return np.arange(round(duration_s * rate_hz)) / rate_hz


def ring(times_s, frequency_hz, damping_pct, shape=(1,), onset_s=0.0):
    ratio = damping_pct / 100
    pole = 2 * np.pi * frequency_hz * (1j - ratio / np.sqrt(1 - ratio**2))
    since_s = times_s - onset_s
    return np.outer((since_s >= 0) * np.exp(pole * since_s.clip(0)), shape).real


def any_shape(rng, channels):
    return rng.uniform(0.5, 1, channels) * np.exp(2j * np.pi * rng.random(channels))


def noise(kind, rng, rows, channels):
    white = rng.normal(size=(rows, channels))
    if kind == "walk":
        return white.cumsum(axis=0)
    if kind == "pink":
        spectrum = np.fft.rfft(white, axis=0) / np.sqrt(1 + np.arange(rows // 2 + 1))[:, None]
        return np.fft.irfft(spectrum, rows, axis=0)
    if kind == "lagged":
        return lfilter([1], np.poly([0.9, 0.9]), white, axis=0) + rng.normal(size=white.shape)
    if kind == "wrapped":  # angles under a system frequency that wanders
        drift = (1 + 0.01 * rng.normal(size=(rows, 1)).cumsum(axis=0)).cumsum(axis=0)
        return (drift + 0.03 * white + rng.uniform(0, 360, channels)) % 360 - 180
    if kind == "heavy-tailed":
        return rng.standard_t(2, white.shape)
    if kind == "steps":
        jumps = 30 * rng.normal(size=white.shape) * (rng.random((rows, 1)) < 3 / rows)
        return white + jumps.cumsum(axis=0)
    return white


def noisy_ringdown(rng, noise_pct):
    """Two modes that start within a minute's record, with drift, 2% of loss and jitter."""
    times_s = clock(60) + rng.uniform(-0.005, 0.005, 1800)
    known = (rng.uniform(0.2, 0.7), rng.uniform(1, 10)), (rng.uniform(0.9, 1.6), rng.uniform(1, 6))
    channels, onset_s = rng.choice([1, 4, 12]), rng.choice([0, rng.uniform(5, 30)])
    signals = sum(ring(times_s, *mode, any_shape(rng, channels), onset_s) for mode in known)
    signals += noise_pct / 100 * rng.normal(size=signals.shape)
    signals += noise_pct / 1000 * rng.normal(size=(1800, 1)).cumsum(axis=0)
    signals += 0.02 * times_s[:, None]
    signals[rng.random(signals.shape) < 0.02] = np.nan
    return times_s, signals * 10 ** rng.uniform(-3, 3, channels), known


def nearest(estimate, frequency_hz, damping_pct):
    def distance(mode):
        return np.hypot(
            mode.frequency_hz / frequency_hz - 1, (mode.damping_pct - damping_pct) / 100
        )

    return min(estimate.modes, key=distance, default=None)


def finds(estimate, frequency_hz, damping_pct):
    """Within 0.02 Hz and one point of damping."""
    mode = nearest(estimate, frequency_hz, damping_pct)
    return (
        mode is not None
        and abs(mode.frequency_hz - frequency_hz) < 0.02
        and abs(mode.damping_pct - damping_pct) < 1
    )
