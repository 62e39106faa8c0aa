"""The measured operating point, and the DC model around it, that both levels start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network, islands
from gridreflex.grid.conductors import series_flow
from gridreflex.grid.positions import following
from gridreflex.grid.resources import Resources
from gridreflex.grid.tables import Bools, Floats, Ints
from gridreflex_msgs import GridState, PlantState

_LEAST_FACTOR = 0.01  # of a profile, from which a measured load can be scaled


class DcModel:
    """Flows are `susceptance * (angle across - phase shift)`, in per unit and radians."""

    def __init__(self, network: Network) -> None:
        branches, self.islands = network.branches, islands(network)
        self.live = network.active_branches & self.islands.energised[branches.from_bus]
        reactance = np.where(branches.x_pu == 0, branches.r_pu, branches.x_pu) * branches.tap
        self.susceptance = self.live / np.where(self.live, reactance, 1.0)
        rows, ends = np.arange(len(branches)), np.r_[branches.from_bus, branches.to_bus]
        signs = np.r_[1.0 * self.live, -1.0 * self.live]
        shape = len(branches), len(network.buses)
        self.incidence = csr_array((signs, (np.r_[rows, rows], ends)), shape=shape)
        self.free = self.islands.energised  # the buses whose angle is unknown
        self.free[self.islands.reference] = False
        reduced = self.incidence[:, np.flatnonzero(self.free)]
        self._per_angle = diags_array(self.susceptance) @ reduced
        try:
            self._factors = splu((reduced.T @ self._per_angle).tocsc())
        except RuntimeError:
            raise NoSolutionError("the DC model of this topology is singular") from None

    def flows(self, injection: Floats, shift: Floats) -> Floats:
        """For one row of injections and of shifts at each time. References take the balance."""
        pushed = self.susceptance * shift
        injection = injection.T + self.incidence.T @ pushed.T
        return np.asarray((self._per_angle @ self._factors.solve(injection[self.free])).T - pushed)

    def sensitivities(self, lines: Ints, shifters: Ints) -> tuple[Floats, Floats]:
        """Of these branches' flows, a row each: to every bus's injection, and to these shifts."""
        to_bus = np.zeros((len(lines), len(self.free)))
        to_bus[:, self.free] = self._factors.solve(self._per_angle[lines].toarray().T).T
        across = (self.incidence[shifters] @ to_bus.T).T - (lines[:, None] == shifters)
        return to_bus, across * self.susceptance[shifters]


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """NaN marks what is unobservable. Flows and voltages are those at each branch's middle."""

    time_s: float
    network: Network  # with the measured topology and phase shifts
    model: DcModel
    gen_p_mw: Floats
    demand_mw: Floats  # by bus, with what is shed
    shed_mw: Floats
    told_mw: Floats  # by generator: the set-point in force, or NaN
    flow_mw: Floats
    flow_mvar: Floats
    voltage_pu: Floats
    loss_mw: Floats
    temperature_c: Floats
    stored_mwh: Floats  # by storage unit

    @property
    def controllable(self) -> Bools:
        network = self.network
        live = self.model.islands.energised[network.generators.bus]
        return network.active_generators & live & np.isfinite(self.gen_p_mw)

    def forecast_mw(self, resources: Resources, times_s: Floats) -> Floats:
        """Demand by time and bus: the measured one, carried along its profile."""
        network = self.network
        now = resources.load_factor(network, self.time_s)
        modelled_mw = network.buses.load_mw
        demand_mw = np.where(np.isfinite(self.demand_mw), self.demand_mw, modelled_mw * now)
        scalable = (now > _LEAST_FACTOR) & (modelled_mw != 0)
        base_mw = np.where(scalable, demand_mw / now.clip(_LEAST_FACTOR), modelled_mw)
        factors = np.array([resources.load_factor(network, time_s) for time_s in times_s])
        return np.asarray((demand_mw + base_mw * (factors - now)) * self.model.islands.energised)

    def dc_error_mw(self) -> Floats:
        """The measured flows less the DC model's, or zero if any is unobservable."""
        if not np.isfinite(self.flow_mw).all():
            return np.zeros(len(self.flow_mw))
        shift = np.radians(self.network.branches.shift_deg) * self.network.base_mva
        return self.flow_mw - self.model.flows(self.model.incidence.T @ self.flow_mw, shift)


def operating_point(
    network: Network,
    recent: Sequence[GridState | PlantState],
    set_points: Mapping[tuple[str, str], float],
    temperature_c: Floats,
    stored_mwh: Floats,
) -> OperatingPoint:
    """The mean of the recent states, oldest first, that share the last one's phase shifts."""
    network = following(network, recent[-1].positions)
    states = [state for state in recent if following(network, state.positions) is network]
    model, branches, base_mva = DcModel(network), network.branches, network.base_mva
    current, middle = np.swapaxes([series_flow(network, s.voltage_pu) for s in states], 0, 1)
    flow_mva = np.where(model.live, (middle * current.conj()).mean(axis=0), 0.0) * base_mva
    loss_mw = branches.r_pu * np.abs(current).mean(axis=0) ** 2 * base_mva
    loss_mw = np.where(model.live, loss_mw, 0.0)
    gen_p_mw = np.mean([state.gen_p_mw for state in states], axis=0)
    shed_mw, told_mw = np.zeros(len(network.buses)), np.full(len(gen_p_mw), np.nan)
    for (name, quantity), value in set_points.items():
        if quantity == "shed_mw":
            shed_mw[network.find(name).row] = value
        elif quantity == "p_mw":
            told_mw[network.find(name).row] = value
    sent_mw = model.incidence.T @ flow_mva.real + abs(model.incidence).T @ loss_mw / 2
    return OperatingPoint(
        time_s=recent[-1].time_s,
        network=network,
        model=model,
        gen_p_mw=gen_p_mw,
        demand_mw=network.sum_by_bus(gen_p_mw) - sent_mw + shed_mw,
        shed_mw=shed_mw,
        told_mw=told_mw,
        flow_mw=flow_mva.real,
        flow_mvar=flow_mva.imag,
        voltage_pu=np.abs(middle).mean(axis=0),
        loss_mw=loss_mw,
        temperature_c=temperature_c,
        stored_mwh=stored_mwh,
    )
