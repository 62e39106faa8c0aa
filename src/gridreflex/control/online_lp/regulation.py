"""Which buses hold their voltage, as their generators' measured reactive power shows it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridreflex.compiled import kernel, reads, writes
from gridreflex.control.online_lp.measurement import Measurement
from gridreflex.control.online_lp.models import Models, VoltageModel
from gridreflex.control.online_lp.program import StepProgram
from gridreflex.grid import BusKind, Islands, Network
from gridreflex.grid.sensitivities import VoltageSensitivities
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


_REALS, _FLAGS = reads(float), reads(bool)


@kernel(reads(int), _FLAGS, *[_REALS] * 5)
def _reactive_room(
    gen_bus: Ints,
    running: Bools,
    gen_p_mw: Floats,
    gen_q_mvar: Floats,
    vm_pu: Floats,
    qmin_mvar: Floats,
    qmax_mvar: Floats,
) -> tuple[Bools, Bools, Bools, Bools]:
    """By bus: whether it is at its upper limit, at its lower, free to rise, and free to fall."""
    n = len(vm_pu)
    p_mw, q_mvar, flags = np.zeros(n), np.zeros(n), np.empty((4, n), np.bool_)
    for unit in range(len(gen_bus)):
        if running[unit]:
            p_mw[gen_bus[unit]] += gen_p_mw[unit]
            q_mvar[gen_bus[unit]] += gen_q_mvar[unit]
    for i in range(n):
        near_mvar = _NEAR_MVAR + _NEAR_SHARE * np.sqrt(p_mw[i] ** 2 + q_mvar[i] ** 2)
        seen = np.isfinite(vm_pu[i] + near_mvar)
        # A bus that is well beyond its stated limit has no limiter, and holds its voltage.
        flags[0, i] = abs(q_mvar[i] - qmax_mvar[i]) <= near_mvar
        flags[1, i] = abs(q_mvar[i] - qmin_mvar[i]) <= near_mvar
        flags[2, i] = seen and q_mvar[i] < qmax_mvar[i] - near_mvar
        flags[3, i] = seen and q_mvar[i] > qmin_mvar[i] + near_mvar
    return flags[0], flags[1], flags[2], flags[3]


@kernel(_FLAGS, _FLAGS, _FLAGS, reads(int), reads(int))
def _holding(
    regulates: Bools, at_max: Bools, at_min: Bools, island: Ints, reference: Ints
) -> Bools:
    """In an island where no bus holds its voltage, the reference is taken to."""
    holds, held = np.empty(len(regulates), np.bool_), np.zeros(len(reference), np.bool_)
    for i in range(len(holds)):
        holds[i] = regulates[i] and not (at_max[i] or at_min[i])
        if holds[i] and island[i] >= 0:
            held[island[i]] = True
    for k in range(len(reference)):
        holds[reference[k]] |= not held[k]
    return holds


@kernel(_REALS, _REALS, _REALS)
def _need(vm_pu: Floats, vmin_pu: Floats, vmax_pu: Floats) -> tuple[Floats, bool]:
    """1 where a voltage must rise and -1 where it must fall, and whether any must."""
    need, violated = np.empty(len(vm_pu)), False
    for i in range(len(need)):
        need[i] = 1.0 * (vm_pu[i] < vmin_pu[i] - 1e-6) - (vm_pu[i] > vmax_pu[i] + 1e-6)
        violated |= need[i] != 0
    return need, violated


@kernel(writes(bool), _FLAGS, _FLAGS, _FLAGS, _REALS)
def _add_helpers(
    holds: Bools, regulates: Bools, at_max: Bools, at_min: Bools, gain: Floats
) -> None:
    """Those that would help by leaving their limit."""
    most = 0.0
    for i in range(len(gain)):
        most = max(most, abs(gain[i]))
    for i in range(len(gain)):
        if regulates[i] and abs(gain[i]) > _HELPS * most:
            holds[i] |= not (at_max[i] if gain[i] > 0 else at_min[i])


class Regulation:
    """Treats a bus at a reactive limit as a load bus, unless it would help by leaving the limit."""

    def __init__(self, network: Network, islands: Islands, models: Models) -> None:
        self._buses, self._islands, self._voltages = network.buses, islands, models
        self._regulates = (network.sum_by_bus(1.0) > 0) & (network.buses.kind != BusKind.PQ)
        self._regulates[islands.reference] = True
        units = network.generators
        self._q_range_mvar = (
            network.sum_by_bus(units.qmin_mvar),
            network.sum_by_bus(units.qmax_mvar),
        )
        self._units = units.bus, network.active_generators
        self._models: dict[bytes, tuple[VoltageModel | VoltageSensitivities, StepProgram]] = {}

    def controls(
        self, measured: Measurement, confirmed_buses: Sequence[int] = ()
    ) -> VoltageControls:
        vm_pu, regulates = measured.vm_pu, self._regulates
        at_max, at_min, may_rise, may_fall = _reactive_room(
            *self._units, measured.gen_p_mw, measured.gen_q_mvar, vm_pu, *self._q_range_mvar
        )
        holds = _holding(regulates, at_max, at_min, self._islands.of_bus, self._islands.reference)
        need, violated = _need(vm_pu, self._buses.vmin_pu, self._buses.vmax_pu)
        if violated:
            _add_helpers(holds, regulates, at_max, at_min, self._model(holds)[0].voltages_for(need))
        sensitivities, program = self._model(holds)
        watched = ~holds | (need != 0)
        # A set-point that came to rest exactly on its limit would leave the alarm standing.
        for bus in confirmed_buses:
            watched[bus] = True
        return VoltageControls(program, sensitivities.held, may_rise, may_fall, watched)

    def _model(self, holds: Bools) -> tuple[VoltageModel | VoltageSensitivities, StepProgram]:
        key = holds.tobytes()
        if (model := self._models.pop(key, None)) is None:
            sensitivities = self._voltages.holding(holds)
            model = sensitivities, StepProgram(sensitivities, len(sensitivities.held))
        self._models[key] = model
        if len(self._models) > _KEPT_PROGRAMS:
            del self._models[next(iter(self._models))]
        return model
