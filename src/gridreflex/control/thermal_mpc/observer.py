"""Temperatures and stored energy: from sensors where there are any, else from measured flows."""

import numpy as np

from gridreflex.grid import Network
from gridreflex.grid.conductors import series_flow
from gridreflex.grid.positions import following
from gridreflex.grid.resources import Resources
from gridreflex_msgs import GridState, PlantState
from gridreflex_msgs.thermal import ThermalFrame

_LONGEST_GAP_S = 3600.0  # after which a conductor has forgotten its past
_PLAUSIBLE_C = (-80.0, 500.0)


class Observer:
    """Runs the models on, and resets them by each reading, so a lost sensor leaves no jump.

    Its arrays are replaced, never changed, so another thread may read them.
    """

    def __init__(self, network: Network, resources: Resources) -> None:
        self._network, self._resources = network, resources
        self._current_pu = np.full(len(network.branches), np.nan)
        self.time_s: float | None = None
        self.temperature_c = np.full(len(network.branches), np.nan)
        self.stored_mwh = resources.storage.initial_mwh

    def follow(self, state: GridState | PlantState) -> None:
        """A line that is seen for the first time is taken to have carried this current for long."""
        resources, storage = self._resources, self._resources.storage
        self._network = following(self._network, state.positions, state.branch_in_service)
        current_pu = np.abs(series_flow(self._network, state.voltage_pu)[0])
        self._current_pu = np.where(np.isfinite(current_pu), current_pu, self._current_pu)
        seen, current_pu = np.isfinite(self._current_pu), np.nan_to_num(self._current_pu)
        elapsed_s = 0.0 if self.time_s is None else state.time_s - self.time_s
        elapsed_s, self.time_s = min(max(elapsed_s, 0.0), _LONGEST_GAP_S), state.time_s
        weather, before_c = resources.weather(state.time_s), self.temperature_c
        if (new := seen & np.isnan(before_c)).any():
            before_c = np.where(new, resources.conductors.steady_c(current_pu, weather), before_c)
        after_c = resources.conductors.heated(before_c, current_pu, weather, elapsed_s)
        self.temperature_c = np.where(seen, after_c, before_c)
        p_mw = np.nan_to_num(state.gen_p_mw[storage.gen])
        self.stored_mwh = storage.after(self.stored_mwh, p_mw, elapsed_s)

    def read(self, frame: ThermalFrame) -> None:
        storage, (coldest_c, hottest_c) = self._resources.storage, _PLAUSIBLE_C
        sensed = (frame.temperature_c > coldest_c) & (frame.temperature_c < hottest_c)
        self.temperature_c = np.where(sensed, frame.temperature_c, self.temperature_c)
        told_mwh = frame.stored_mwh[storage.gen]
        told = np.isfinite(told_mwh)
        self.stored_mwh = np.where(told, told_mwh.clip(0, storage.energy_mwh), self.stored_mwh)
