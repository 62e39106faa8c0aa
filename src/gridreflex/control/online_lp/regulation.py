"""Which buses hold their voltage, as their generators' measured reactive power shows it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridreflex.control.online_lp.measurement import Measurement
from gridreflex.control.online_lp.program import StepProgram
from gridreflex.control.online_lp.voltage_model import VoltageModel
from gridreflex.grid import BusKind, Islands, Network
from gridreflex.grid.tables import Bools, Floats, Ints

# A bus is at a reactive limit within this much of it: three times the usual phasor error.
_NEAR_SHARE, _NEAR_MVAR = 0.003, 0.05
_HELPS = 0.02  # of the most that an injection anywhere does for the violated voltages
_KEPT_PROGRAMS = 8


@dataclass(frozen=True, eq=False)
class VoltageControls:
    """The program's controls are the set-points of `buses`. The masks are by bus."""

    program: StepProgram
    buses: Ints
    may_rise: Bools
    may_fall: Bools
    watched: Bools  # its voltage is penalised


class Regulation:
    """Treats a bus at a reactive limit as a load bus, unless it would help by leaving the limit."""

    def __init__(self, network: Network, islands: Islands) -> None:
        self._network, self._islands = network, islands
        self._regulates = (network.sum_by_bus(1.0) > 0) & (network.buses.kind != BusKind.PQ)
        self._regulates[islands.reference] = True
        self._qmin_mvar = network.sum_by_bus(network.generators.qmin_mvar)
        self._qmax_mvar = network.sum_by_bus(network.generators.qmax_mvar)
        self._voltages = VoltageModel(network, islands)
        self._running = np.flatnonzero(network.active_generators)
        self._models: dict[bytes, tuple[VoltageModel, StepProgram]] = {}

    def controls(
        self, measured: Measurement, confirmed_buses: Sequence[int] = ()
    ) -> VoltageControls:
        network, vm_pu = self._network, measured.vm_pu
        q_mvar = self._by_bus(measured.gen_q_mvar)
        near_mvar = _NEAR_MVAR + _NEAR_SHARE * np.hypot(self._by_bus(measured.gen_p_mw), q_mvar)
        # A bus that is well beyond its stated limit has no limiter, and holds its voltage.
        at_max = np.abs(q_mvar - self._qmax_mvar) <= near_mvar
        at_min = np.abs(q_mvar - self._qmin_mvar) <= near_mvar
        holds = self._regulates & ~at_max & ~at_min
        unheld = np.bincount(self._islands.of_bus[holds], minlength=len(self._islands)) == 0
        holds[self._islands.reference[unheld]] = True

        need = 1.0 * (vm_pu < network.buses.vmin_pu - 1e-6) - (vm_pu > network.buses.vmax_pu + 1e-6)
        if need.any():
            gain = self._model(holds)[0].voltages_for(need)
            helps = np.abs(gain) > _HELPS * np.abs(gain).max()
            holds |= self._regulates & helps & np.where(gain > 0, ~at_max, ~at_min)
        sensitivities, program = self._model(holds)
        watched = ~holds | (need != 0)
        # A set-point that came to rest exactly on its limit would leave the alarm standing.
        watched[list(confirmed_buses)] = True
        seen = np.isfinite(vm_pu + near_mvar)
        return VoltageControls(
            program=program,
            buses=sensitivities.held,
            may_rise=seen & (q_mvar < self._qmax_mvar - near_mvar),
            may_fall=seen & (q_mvar > self._qmin_mvar + near_mvar),
            watched=watched,
        )

    def _by_bus(self, per_generator: Floats) -> Floats:
        buses = self._network.generators.bus[self._running]
        return np.asarray(np.bincount(buses, per_generator[self._running], len(self._regulates)))

    def _model(self, holds: Bools) -> tuple[VoltageModel, StepProgram]:
        key = holds.tobytes()
        if (model := self._models.pop(key, None)) is None:
            sensitivities = self._voltages.holding(holds)
            model = sensitivities, StepProgram(sensitivities, len(sensitivities.held))
        self._models[key] = model
        if len(self._models) > _KEPT_PROGRAMS:
            del self._models[next(iter(self._models))]
        return model
