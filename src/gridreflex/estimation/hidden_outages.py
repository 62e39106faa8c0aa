"""Switching of branches that no PMU measures, found from the injections at their ends."""

import numpy as np

from gridreflex.estimation.breakers import NORMAL_VOLTAGE_PU
from gridreflex.estimation.least_squares import Fit
from gridreflex.estimation.model import MeasurementModel
from gridreflex.estimation.noise import NoiseGauge
from gridreflex.grid.tables import Bools, Floats, Ints

_UNHEARD_FRAMES = 5  # before a branch counts as unmeasured, so that a lost frame costs nothing
_CONFIRM_FRAMES = 3
_LEAST_SIGMAS = 8.0
_NOISE_FLOOR_PU = 2e-3


class _Baseline:
    """The median of each value's last three samples, which one noisy frame cannot shift."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._samples = np.full((3, *shape), np.nan)

    def add(self, values: Floats) -> None:
        newest_first = np.concatenate([values[None], self._samples[:2]])
        self._samples = np.where(np.isfinite(values), newest_first, self._samples)

    def at(self, columns: Ints) -> Floats:
        a, b, c = self._samples[..., columns]
        return np.asarray(np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c)))


class HiddenOutages:
    """Between two loads, an open branch breaks no equation of the estimator. But the flow that the
    model still puts on it shows as a jump of exactly that much in the injections at both ends.
    """

    def __init__(self, model: MeasurementModel) -> None:
        self._model = model
        self._frame = 0
        self._heard_at = np.full(len(model.closable), -_UNHEARD_FRAMES)
        self._pending_frames = 0
        self._watching = False

    @property
    def pending(self) -> bool:
        """A jump was seen, and awaits confirmation."""
        return self._pending_frames > 0

    def update(self, fit: Fit) -> Ints:
        """The branch, if any, that is now confirmed to be in the other state."""
        model, heard = self._model, self._model.ends(fit.usable)
        self._frame += 1
        self._heard_at[heard[0] | heard[1]] = self._frame
        blind = np.flatnonzero((self._frame - self._heard_at >= _UNHEARD_FRAMES) & model.closable)
        if not len(blind):
            self._watching, self._pending_frames = False, 0
            return blind
        if not self._watching:
            self._watching, self._injected = True, _Baseline(model.shunt.shape)
            self._flow = _Baseline(model.end_bus.shape)
            self._noise = NoiseGauge(np.full(len(model.shunt), _NOISE_FLOOR_PU))
        flow, injected = self._active_powers(fit)
        found = self._best_match(blind, fit.closed, flow, injected)
        self._pending_frames = self._pending_frames + 1 if len(found) else 0
        if self._pending_frames >= _CONFIRM_FRAMES:
            self._pending_frames = 0
            return found
        if not len(found):
            self._noise.update(injected)
            self._injected.add(injected)
            self._flow.add(flow)
        return found[:0]

    def _active_powers(self, fit: Fit) -> tuple[Floats, Floats]:
        """Into each branch end, as if closed, and into each bus. NaN during a fault nearby."""
        model, vm = self._model, np.abs(fit.voltage_pu)
        flow = (fit.voltage_pu[model.end_bus] * model.ends(fit.fitted).conj()).real
        flow[:, ~(vm > NORMAL_VOLTAGE_PU)[model.end_bus].all(axis=0)] = np.nan
        through = np.bincount(model.end_bus.ravel(), np.where(fit.closed, flow, 0).ravel(), len(vm))
        return flow, through + model.shunt.real * vm**2

    def _best_match(self, blind: Ints, closed: Bools, flow: Floats, injected: Floats) -> Ints:
        ends = self._model.end_bus[:, blind]
        expected = np.where(closed[blind], flow[:, blind], -flow[:, blind])
        mismatch = np.abs(injected[ends] - self._injected.at(ends) - expected)
        sigma, size = self._noise.sigma(ends), np.abs(expected)
        # The second bound tells an outage from noise in an end's voltage, which also moves both.
        tolerance = np.minimum(0.15 * size + 4 * sigma, 0.6 * np.abs(self._flow.at(blind)))
        fits = ((mismatch < tolerance) & (size > _LEAST_SIGMAS * sigma)).all(axis=0)
        ranking = np.argsort(mismatch[:, fits].sum(axis=0) / size[:, fits].sum(axis=0))
        return np.asarray(blind[fits][ranking[:1]])
