"""Generators' outputs, and whether they are in service."""

import numpy as np

from gridreflex.estimation.breakers import LOADED_CURRENT_PU, NORMAL_VOLTAGE_PU, ZERO_CURRENT_PU
from gridreflex.estimation.least_squares import Fit, LeastSquares
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

_CONFIRM_FRAMES = 3
# An inferred current is noisy, so it is judged against what the unit carried before.
_INFERRED_LOADED_PU = 0.2
_INFERRED_RISE = 1.02  # a frame, at most, so that a passing surge is not what it carried
_INFERRED_ZERO_SHARE, _INFERRED_BACK_SHARE = 0.1, 0.5


class GeneratorTracker:
    """A unit is out when its status says so or its current vanishes, and in while current flows."""

    def __init__(self, solver: LeastSquares) -> None:
        self._solver, self._model = solver, solver.model
        network = solver.model.network
        self._bus, self._base_mva = network.generators.bus, network.base_mva
        self._connectable = network.buses.in_service[self._bus]
        self.in_service: Bools = network.active_generators
        self.reported = np.full(len(self._bus), -1)  # the last status heard
        self._carried = np.zeros(len(self._bus))  # the last current that was not zero
        self._delivered = np.zeros(len(self._bus))  # and the active power then
        self._contrary_frames = np.zeros(len(self._bus), np.int64)
        #: Units that may be injecting: those in service, and those only inferred to be out.
        self.maybe_running: Bools = self.in_service.copy()

    def observe(self, status: Ints, current_pu: Complexes) -> None:
        """Follow a change of reported status, unless the unit's current denies that it opened."""
        changed = np.flatnonzero(status != self.reported)
        changed = changed[(status[changed] == 0) | (status[changed] == 1)]
        self.reported[changed] = status[changed]
        changed = changed[(status[changed] == 1) | ~(np.abs(current_pu[changed]) > ZERO_CURRENT_PU)]
        self.in_service = self.in_service.copy()
        self.in_service[changed] = (status[changed] == 1) & self._connectable[changed]
        self.maybe_running[changed] = self.in_service[changed]
        self._carried[changed] = 0  # a unit that has just closed may well be idle

    def outputs_mva(
        self, fit: Fit, status: Ints, current_pu: Complexes, distrusted_buses: Bools, *, sound: bool
    ) -> Complexes:
        """From each unit's own current or, failing that, its bus's injection. Otherwise NaN."""
        measured = np.isfinite(current_pu) & ~distrusted_buses[self._bus]
        current = np.where(measured, current_pu, np.nan)
        if not measured.all():
            self._infer(fit, current, ~measured)
        voltage = fit.voltage_pu[self._bus]
        output = voltage * current.conj()
        if sound:
            # During a fault, an injection holds the fault's current as well as the unit's.
            normal = measured | (np.abs(voltage) > NORMAL_VOLTAGE_PU)
            size = np.where(normal, np.abs(current), np.nan)
            self._follow_currents(status, size, np.abs(output.real), measured)
        return np.where(self.in_service, output * self._base_mva, 0j)

    def _infer(self, fit: Fit, current: Complexes, unknown: Bools) -> None:
        """A bus with no load injects what its one unmeasured unit adds to the measured ones."""
        n, row = len(fit.observable), self._model.injection_row[self._bus]
        running = np.bincount(self._bus, unknown & self.in_service, n)[self._bus]
        alone = np.where(self.in_service, running, np.bincount(self._bus, unknown, n)[self._bus])
        units = np.flatnonzero(unknown & (alone == 1) & (row >= 0))
        if len(units):
            units = units[self._solver.determined_rows(fit)[row[units]]]
            others = np.zeros(n, np.complex128)
            np.add.at(others, self._bus[~unknown], current[~unknown])
            current[units] = fit.fitted[row[units]] - others[self._bus[units]]

    def _follow_currents(self, status: Ints, size: Floats, power: Floats, measured: Bools) -> None:
        carried = self._carried
        zero = size < np.where(measured, ZERO_CURRENT_PU, _INFERRED_ZERO_SHARE * carried)
        # A condenser's current may step to zero, so only lost active power overrules a status.
        before = np.where(status == 1, self._delivered, carried)
        loaded = np.minimum(before, carried) > np.where(
            measured, LOADED_CURRENT_PU, _INFERRED_LOADED_PU
        )
        back = np.maximum(_INFERRED_BACK_SHARE * carried, _INFERRED_LOADED_PU)
        flowing = size > np.where(measured, ZERO_CURRENT_PU, back)
        contrary = np.where(self.in_service, zero & loaded, flowing & self._connectable)
        known = np.isfinite(size)
        self._contrary_frames = np.where(
            known, (self._contrary_frames + 1) * contrary, self._contrary_frames
        )
        flips = self._contrary_frames >= _CONFIRM_FRAMES
        self.in_service, self._contrary_frames[flips] = self.in_service ^ flips, 0
        self.maybe_running[flips] = (self.in_service | ~measured)[flips]
        running = known & ~zero & self.in_service
        most = np.where(measured | (carried == 0), np.inf, _INFERRED_RISE * carried + 0.01)
        np.copyto(carried, np.minimum(size, most), where=running)
        np.copyto(self._delivered, power, where=running & np.isfinite(power))
