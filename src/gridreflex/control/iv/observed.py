"""The grid as the estimates show it, as a case to plan on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from gridreflex.grid import Admittances, BusKind, Network, admittances, branch_flows_mva, islands
from gridreflex.grid.tables import Bools, Complexes, Floats
from gridreflex_msgs import GridState

_NOISE = 0.005  # of an output, or of the base power: a unit this far beyond a limit is at it
_FILL_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Observed:
    """The stored state of `network` solves its power flow, as its loads are worked out from it.

    What cannot be observed has no limits and no controls: its units count as negative load.
    """

    network: Network
    flow_mva: Complexes  # at the from ends
    metered: Bools  # buses whose load is known


def observe(model: Network, recent: Sequence[GridState]) -> Observed:
    """Average the estimates, which come oldest first and share the model's topology."""
    y, units = admittances(model), model.generators
    voltage_pu = _mean_voltage(model, recent)
    seen = np.isfinite(voltage_pu)
    island = islands(model).of_bus
    dead = (voltage_pu == 0) | (island < 0) | ~np.isin(island, island[seen])
    voltage_pu = _filled_in(model, y, np.where(dead, 0j, voltage_pu))

    p_mw = _mean(np.array([state.gen_p_mw for state in recent]))
    q_mvar = _mean(np.array([state.gen_q_mvar for state in recent]))
    running = model.active_generators & (seen & ~dead)[units.bus] & np.isfinite(p_mw + q_mvar)
    p_mw = _at_limits(np.where(running, p_mw, 0.0), units.pmin_mw, units.pmax_mw, model.base_mva)
    q_mvar = np.where(running, q_mvar, 0.0)
    q_mvar = _at_limits(q_mvar, units.qmin_mvar, units.qmax_mvar, model.base_mva)
    network = model.with_generators(in_service=running, p_mw=p_mw, q_mvar=q_mvar)

    injected_mva = voltage_pu * np.conj(np.asarray(y.bus @ voltage_pu)) * model.base_mva
    ends_seen = seen[y.from_bus] & seen[y.to_bus]
    network = network.with_buses(
        kind=np.where(dead, BusKind.ISOLATED, model.buses.kind),
        load_mw=network.sum_by_bus(p_mw) - injected_mva.real,
        load_mvar=network.sum_by_bus(q_mvar) - injected_mva.imag,
        vm_pu=np.where(dead, 1.0, np.abs(voltage_pu)),
        va_deg=np.angle(voltage_pu, deg=True),
        vmin_pu=np.where(seen, model.buses.vmin_pu, 0.0),
        vmax_pu=np.where(seen, model.buses.vmax_pu, np.inf),
    ).with_branches(rating_mva=np.where(ends_seen, model.branches.rating_mva, np.inf))

    metered = seen & ~dead & (model.sum_by_bus(~running) == 0)
    blind = model.active_branches & ~ends_seen
    metered[y.from_bus[blind]] = metered[y.to_bus[blind]] = False
    return Observed(network, branch_flows_mva(y, voltage_pu)[0], metered)


def _mean(samples: np.ndarray) -> np.ndarray:
    """The last sample stands in for gaps, and what it lacks stays unknown."""
    return np.asarray(np.where(np.isfinite(samples), samples, samples[-1]).mean(axis=0))


def _mean_voltage(model: Network, recent: Sequence[GridState]) -> Complexes:
    """Phasors turn while the frequency is off, so each island is first turned to its last angle."""
    last, island = recent[-1].voltage_pu, islands(model).of_bus + 1
    aligned = []
    for state in recent:
        turn = np.nan_to_num(last * state.voltage_pu.conj())
        angle = np.arctan2(np.bincount(island, turn.imag), np.bincount(island, turn.real))
        aligned.append(state.voltage_pu * np.exp(1j * angle[island]))
    return np.where(np.abs(last) > 0, _mean(np.array(aligned)), last)


def _filled_in(model: Network, y: Admittances, voltage_pu: Complexes) -> Complexes:
    """Give unobservable buses the voltages that the case's own loads and outputs would."""
    hidden = np.flatnonzero(~np.isfinite(voltage_pu))
    voltage_pu = np.nan_to_num(voltage_pu)
    if not len(hidden):
        return voltage_pu
    buses, units = model.buses, model.generators
    supply_mva = model.sum_by_bus(units.p_mw) + 1j * model.sum_by_bus(units.q_mvar)
    demand_pu = (buses.load_mw + 1j * buses.load_mvar - supply_mva)[hidden] / model.base_mva
    # As admittances, which always have a solution, scaled until they draw about that power.
    vm_pu, driven = np.ones(len(hidden)), -np.asarray(y.bus[hidden] @ voltage_pu)
    for _ in range(_FILL_ROUNDS):
        matrix = y.bus[hidden][:, hidden] + diags_array(demand_pu.conj() / vm_pu**2 + 1e-9)
        voltage_pu[hidden] = splu(matrix.tocsc()).solve(driven)
        vm_pu = np.abs(voltage_pu[hidden]).clip(0.9, 1.1)
    return voltage_pu


def _at_limits(value: Floats, low: Floats, high: Floats, base: float) -> Floats:
    inside = value.clip(low, high)
    return np.where(np.abs(inside - value) <= _NOISE * np.maximum(abs(value), base), inside, value)
