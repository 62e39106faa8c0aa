"""Switching of branches that no PMU measures, found from the injections at their ends."""

import numpy as np

from gridreflex.compiled import COMPLEXES, FLAGS, INTS, REALS, kernel, writes
from gridreflex.estimation.breakers import NORMAL_VOLTAGE_PU
from gridreflex.estimation.least_squares import Fit
from gridreflex.estimation.model import MeasurementModel
from gridreflex.estimation.noise import NoiseGauge
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

_UNHEARD_FRAMES = 5  # before a branch counts as unmeasured, so that a lost frame costs nothing
_CONFIRM_FRAMES = 3
_LEAST_SIGMAS = 8.0
_NOISE_FLOOR_PU = 2e-3


@kernel(FLAGS, int, FLAGS, INTS, INTS)
def _list_blind(usable: Bools, first_row: int, closable: Bools, unheard: Ints, blind: Ints) -> int:
    """Count the frames for which each branch has gone unheard. Returns how many are listed."""
    count = 0
    for k in range(len(closable)):
        heard = usable[first_row + k] or usable[first_row + len(closable) + k]
        unheard[k] = 0 if heard else unheard[k] + 1
        if unheard[k] >= _UNHEARD_FRAMES and closable[k]:
            blind[count] = k
            count += 1
    return count


@kernel(COMPLEXES, COMPLEXES, FLAGS, writes(int, 2), COMPLEXES)
def _active_powers(
    voltage: Complexes, fitted: Complexes, closed: Bools, end_bus: Ints, shunt: Complexes
) -> tuple[Floats, Floats]:
    """Into each from end, then each to end, as if closed; and into each bus. NaN near a fault."""
    n, b = len(voltage), len(closed)
    flow, injected, normal = np.empty(2 * b), np.empty(n), np.empty(n, np.bool_)
    for bus in range(n):
        square = voltage[bus].real ** 2 + voltage[bus].imag ** 2
        injected[bus], normal[bus] = shunt[bus].real * square, square > NORMAL_VOLTAGE_PU**2
    for end in range(2):
        for k in range(b):
            bus, i = end_bus[end, k], end * b + k
            power = (voltage[bus] * fitted[n + i].conjugate()).real
            flow[i] = power if normal[bus] and normal[end_bus[1 - end, k]] else np.nan
            if closed[k]:
                injected[bus] += flow[i]
    return flow, injected


@kernel(writes(float, 2), REALS)
def _remember(samples: Floats, values: Floats) -> None:
    """Keep each value's last three finite samples."""
    for i in range(len(values)):
        if np.isfinite(values[i]):
            samples[i, 0], samples[i, 1], samples[i, 2] = values[i], samples[i, 0], samples[i, 1]


@kernel(writes(float, 2), int)
def _baseline(samples: Floats, i: int) -> float:
    """Their median, which one noisy frame cannot shift."""
    a, b, c = samples[i, 0], samples[i, 1], samples[i, 2]
    return np.nan if np.isnan(c) else float(max(min(a, b), min(max(a, b), c)))


@kernel(INTS, writes(int, 2), FLAGS, REALS, REALS, *[writes(float, 2)] * 3)
def _best_match(
    blind: Ints,
    end_bus: Ints,
    closed: Bools,
    flow: Floats,
    injected: Floats,
    past_flow: Floats,
    past_injected: Floats,
    sigma: Floats,
) -> int:
    """The blind branch whose flow best matches the jumps at both its ends, or -1."""
    best, least = -1, np.inf
    for place in range(len(blind)):
        k, fits, mismatches, sizes = blind[place], True, 0.0, 0.0
        for end in range(2):
            bus, i, noise = end_bus[end, k], end * len(closed) + k, sigma[end, place]
            expected, size = flow[i] if closed[k] else -flow[i], abs(flow[i])
            mismatch = abs(injected[bus] - _baseline(past_injected, bus) - expected)
            fits &= size > _LEAST_SIGMAS * noise and mismatch < 0.15 * size + 4 * noise
            # This bound tells an outage from noise in an end's voltage, which also moves both.
            fits &= mismatch < 0.6 * abs(_baseline(past_flow, i))
            mismatches, sizes = mismatches + mismatch, sizes + size
        if fits and mismatches / sizes < least:
            best, least = k, mismatches / sizes
    return best


class HiddenOutages:
    """Between two loads, an open branch breaks no equation of the estimator. But the flow that the
    model still puts on it shows as a jump of exactly that much in the injections at both ends.
    """

    def __init__(self, model: MeasurementModel) -> None:
        self._model = model
        self._unheard_frames = np.full(len(model.closable), _UNHEARD_FRAMES)
        self._blind = np.zeros(len(model.closable), np.int64)
        self._pending_frames = 0
        self._watching = False

    @property
    def pending(self) -> bool:
        """A jump was seen, and awaits confirmation."""
        return self._pending_frames > 0

    def update(self, fit: Fit) -> int | None:
        """The branch, if any, that is now confirmed to be in the other state."""
        model, first_row = self._model, self._model.currents.start
        count = _list_blind(
            fit.usable, first_row, model.closable, self._unheard_frames, self._blind
        )
        if not count:
            self._watching, self._pending_frames = False, 0
            return None
        if not self._watching:
            self._watching = True
            self._past = [np.full((n, 3), np.nan) for n in (model.end_bus.size, len(model.shunt))]
            self._noise = NoiseGauge(np.full(len(model.shunt), _NOISE_FLOOR_PU))
        blind, (past_flow, past_injected) = self._blind[:count], self._past
        flow, injected = _active_powers(
            fit.voltage_pu, fit.fitted, fit.closed, model.end_bus, model.shunt
        )
        sigma = self._noise.sigma(model.end_bus.take(blind, axis=1))
        found = _best_match(
            blind, model.end_bus, fit.closed, flow, injected, past_flow, past_injected, sigma
        )
        self._pending_frames = self._pending_frames + 1 if found >= 0 else 0
        if self._pending_frames >= _CONFIRM_FRAMES:
            self._pending_frames = 0
            return found
        if found < 0:
            self._noise.update(injected)
            _remember(past_injected, injected)
            _remember(past_flow, flow)
        return None
