from functools import cache

import numpy as np
import pytest
from scipy.linalg import expm

from dynamic_systems import dynamics, system
from gridreflex.assessment.modes import estimate_modes
from gridreflex.assessment.modes.watch import AngleWindow, survey
from gridreflex.errors import InputError
from ringdowns import NOISES, any_shape, clock, finds, noise, noisy_ringdown, ring


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("damping_pct", [15, 5, 0, -3, -12])
def test_a_clean_mode_is_exact(damping_pct):
    times_s, shape = clock(20), np.array([2, -1, 0.5j])
    estimate = estimate_modes(times_s, 60 + ring(times_s, 0.6, damping_pct, shape))
    (mode,) = estimate.modes
    assert (mode.frequency_hz, mode.damping_pct) == pytest.approx((0.6, damping_pct), abs=1e-3)
    assert mode.shape / mode.shape[0] == pytest.approx(shape / 2, abs=1e-3)
    assert mode.is_poorly_damped() == (damping_pct < 3)


@pytest.mark.parametrize("seed", range(12))
def test_two_modes_somewhere_in_a_noisy_record(seed):
    times_s, signals, known = noisy_ringdown(np.random.default_rng(seed), noise_pct=2)
    estimate = estimate_modes(times_s, signals)
    assert len(estimate.modes) == 2 and all(finds(estimate, *mode) for mode in known)


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_wrapped_angles_with_drift_gaps_and_spikes(rng, turn):
    times_s = clock(40)
    swing = ring(times_s, 0.45, 4, [3, -2, 1, -2], onset_s=10) + noise("wrapped", rng, 1200, 4)
    angles = (swing % 360) * turn / 360
    angles[500:560], angles[700:900, 1], angles[rng.integers(1200, size=5), 2] = np.nan, np.nan, 0
    estimate = estimate_modes(1.7e9 + times_s, angles)
    assert finds(estimate, 0.45, 4) and 10 < estimate.from_s - 1.7e9 < 13
    shape = estimate.modes[0].shape
    assert (shape[0] - shape[1]) / (shape[2] - shape[3]) == pytest.approx(5 / 3, abs=0.1)


def test_a_given_span_chooses_between_two_events(rng):
    times_s = clock(100)
    signals = ring(times_s, 0.5, 6, [1], 10) + ring(times_s, 0.9, 4, [5], 60)
    signals += 0.02 * rng.normal(size=signals.shape)
    assert finds(estimate_modes(times_s, signals), 0.9, 4)
    assert finds(estimate_modes(times_s, signals, from_s=11, to_s=40), 0.5, 6)


def test_a_burst_is_sustained_and_has_its_amplitude(rng):
    times_s = clock(120)
    signal = ring(times_s, 1.8, 0, [3], 30)[:, 0] * (times_s < 70) + 0.2 * rng.normal(size=3600)
    estimate = estimate_modes(times_s, np.column_stack([signal, np.ones(3600)]))
    assert finds(estimate, 1.8, 0) and estimate.used.tolist() == [True, False]
    assert abs(estimate.modes[0].shape[0]) == pytest.approx(3, rel=0.05)


@cache
def kundur(gains):
    network, machines = system("kundur")
    return dynamics(network, machines.with_units(stabiliser_gain=gains)).linearised()


@pytest.mark.parametrize("gains", [0, (0.5, 30, 0.5, 0.5), (0.5, 0, 0.5, 0.5)])
def test_kundurs_inter_area_eigenvalue(rng, gains):
    linear = kundur(gains)
    speeds = [n for n, name in enumerate(linear.states) if name.endswith(" speed")]
    states, step = [np.zeros(len(linear.a))], expm(linear.a / 30)
    states[0][speeds] = 1, 1, -1, -1
    for _ in range(599):
        states.append(step @ states[-1])
    signals = np.array(states)[:, speeds] + 0.01 * rng.normal(size=(600, 4))
    estimate = estimate_modes(clock(20), signals)
    frequency_hz, damping_pct = linear.modes(0.4, 0.8)
    assert finds(estimate, frequency_hz[0], damping_pct[0])


@pytest.mark.parametrize("kind", NOISES)
def test_noise_has_no_modes(rng, kind):
    for duration_s, channels in (10, 1), (20, 4), (20, 30), (60, 2):
        times_s = clock(duration_s)
        assert not estimate_modes(times_s, noise(kind, rng, len(times_s), channels)).modes


def test_a_swing_at_a_few_of_2000_buses_is_found(rng):
    times_s, shape = clock(20), np.zeros(2000, complex)
    shape[1001:1006] = 0.5 * any_shape(rng, 5)
    angles = ring(times_s, 1.2, 0.5, shape) + noise("wrapped", rng, 600, 2000)
    window = AngleWindow(20)
    for time_s, row in zip(times_s, np.exp(1j * np.radians(angles)), strict=True):
        window.add(time_s, row)
    found = survey(window.rows, 64, 0.1, 2.5)
    assert finds(found.estimate, 1.2, 0.5)
    assert set(found.buses[list(found.estimate.modes[0].ranked())[:5]]) == set(range(1001, 1006))


@pytest.mark.parametrize(
    ("times_s", "signals", "cause"),
    [
        (clock(10), np.ones((3, 300)), "a row for each time"),
        (clock(0.5), np.ones(15), "too few"),
        (clock(10), np.ones(300, complex), "must be real"),
        (np.append(clock(10), 1e9), np.ones(301), "shorter span"),
        (np.arange(100) * 60.0, np.ones(100), "faster data"),
    ],
)
def test_bad_input_is_refused(times_s, signals, cause):
    with pytest.raises(InputError, match=cause):
        estimate_modes(times_s, signals)
