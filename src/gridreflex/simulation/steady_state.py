"""A plant that is a sequence of AC power flows, with ramping units and a frequency."""

import math

import numpy as np

from gridreflex.errors import InputError
from gridreflex.grid import Element, ElementKind, Network, PowerFlow, PowerFlowSolver, islands
from gridreflex.grid.tables import Bools, Complexes, Floats
from gridreflex.simulation.balancing import (
    Balancing,
    FrequencyResponse,
    SlackBalancing,
    SlackBus,
    SwingBalancing,
)
from gridreflex.simulation.events import DynamicEvent, Event, LoadChange, RatingChange, Trip, after
from gridreflex.simulation.units import Units
from gridreflex_msgs import Action, PlantEvent, PlantState

_FREQUENCY_LIMIT = 0.05  # of nominal; beyond it an island's units trip
_LONGEST_STRIDE_S = 1.0  # without a power flow, which is what updates the losses
_RESUME_ROUNDS = 4
_EVENT_KINDS = {Trip: "trip", LoadChange: "load", RatingChange: "rating"}
_CONTROLS = {
    "p_mw": (ElementKind.GEN,),
    "v_pu": (ElementKind.GEN,),
    "shed_mw": (ElementKind.LOAD,),
    "trip": (ElementKind.BRANCH, ElementKind.GEN, ElementKind.LOAD),
}


class SteadyStatePlant:
    """A `Plant` that starts at rest on the case's power flow."""

    def __init__(
        self,
        network: Network,
        balancing: FrequencyResponse | SlackBus | None = None,
        *,
        voltage_ramp_pu_per_s: float = 0.0003,
        enforce_q_limits: bool = True,
        solve_period_s: float = 0.1,
        balances: Bools | None = None,
    ) -> None:
        self.time_s = 0.0
        self._enforce_q_limits, self._solve_period_s = enforce_q_limits, solve_period_s
        self._collapsed = False
        self._solved_s, self._changed = 0.0, True
        flow = PowerFlowSolver(network, enforce_q_limits=enforce_q_limits).solve()
        self.network = network = flow.applied_to(network) if flow.converged else network
        self._solver: PowerFlowSolver | None = None
        self._units = Units(network, voltage_ramp_pu_per_s, balances)
        self._balancing: Balancing = (
            SlackBalancing(self._units, network, balancing)
            if isinstance(balancing, SlackBus)
            else SwingBalancing(self._units, network, balancing or FrequencyResponse())
        )
        self._shed_mw = np.zeros(len(network.buses))
        self._load_factor = np.ones(len(network.buses))
        self._tripped_load_mw = 0.0
        self._energised = flow.energised
        self._voltage_pu: Complexes = network.buses.voltage_pu * flow.energised
        self._gen_p_mw = network.generators.p_mw * network.active_generators
        self._gen_q_mvar = network.generators.q_mvar * network.active_generators
        self._load_mw = network.buses.load_mw * flow.energised
        self._load_mvar = network.buses.load_mvar * flow.energised
        self._above_dispatch_mw = np.zeros(len(network.generators))
        self._untold: list[PlantEvent] = []
        if not flow.converged:
            hint = "; try enforce_q_limits = false" if enforce_q_limits else ""
            self._collapse(f"the case has no power flow to start from{hint}")

    def advance(self, time_s: float) -> list[PlantEvent]:
        if self._changed:
            self._solve()
        while self.time_s < time_s and not self._collapsed:
            until_s = min(time_s, self.time_s + _LONGEST_STRIDE_S)
            self._balancing.run(self.time_s, until_s)
            self.time_s = until_s
            self._protect_from_frequency()
            if self._changed or until_s - self._solved_s >= self._solve_period_s - 1e-6:
                self._solve()
        happened, self._untold = self._untold, []
        return happened

    def resume(self, time_s: float) -> list[PlantEvent]:
        self.time_s = time_s
        self._units.arrive()
        self._balancing.deviation_hz[:] = 0.0
        for _ in range(_RESUME_ROUNDS):
            if flow := self._solve():
                self._balancing.take_up(flow)
        self._changed = True
        return self.advance(time_s)

    def apply_event(self, event: Event) -> list[PlantEvent]:
        if isinstance(event, DynamicEvent):
            raise InputError(f"a steady-state plant cannot play a {type(event).__name__}")
        self.network, text = after(self.network, event)
        self._changed = True
        if isinstance(event, Trip) and event.element.kind != ElementKind.LOAD:
            self._solver = None
        name = self.network.name_of(event.element) if event.element else ""
        return [self._event(_EVENT_KINDS[type(event)], text, name)]

    def apply_action(self, action: Action) -> list[PlantEvent]:
        element, value = self.network.find(action.element), action.value
        if element.kind not in _CONTROLS.get(action.quantity, ()):
            raise InputError(f"{action.element} has no control {action.quantity!r}")
        if action.quantity == "trip":
            return self._trip_on_command(element)
        if not math.isfinite(value) or (action.quantity == "v_pu" and value <= 0):
            raise InputError(f"{action.quantity} of {action.element} cannot be {value}")
        if action.quantity == "p_mw":
            # The output that was measured includes the unit's present answer to frequency.
            self._units.aim_power(element.row, value - self._above_dispatch_mw[element.row])
        elif action.quantity == "v_pu":
            self._units.aim_voltage(element.row, value)
        else:
            self._shed_mw[element.row], self._changed = max(value, 0.0), True
        return []

    def _trip_on_command(self, element: Element) -> list[PlantEvent]:
        if element.kind == ElementKind.LOAD:
            self._tripped_load_mw += max(float(self._demand_mw()[element.row]), 0.0)
        self.apply_event(Trip(element))
        name = self.network.name_of(element)
        return [self._event("protection_trip", f"{name} tripped on command", name)]

    def state(self) -> PlantState:
        network = self.network
        frequency_hz = network.frequency_hz + self._balancing.deviation_hz
        return PlantState(
            time_s=self.time_s,
            voltage_pu=self._voltage_pu,
            frequency_hz=frequency_hz * self._energised,
            load_mw=self._load_mw,
            load_mvar=self._load_mvar,
            gen_p_mw=self._gen_p_mw,
            gen_q_mvar=self._gen_q_mvar,
            gen_in_service=network.generators.in_service,
            branch_in_service=network.branches.in_service,
            load_shed_mw=float(self._shed_in_force_mw().sum()) + self._tripped_load_mw,
            collapsed=self._collapsed,
        )

    def _demand_mw(self) -> Floats:
        return np.asarray(self.network.buses.load_mw * self._load_factor)

    def _shed_in_force_mw(self) -> Floats:
        return np.asarray(np.minimum(self._shed_mw, self._demand_mw().clip(0)))

    def _solve(self) -> PowerFlow | None:
        if self._collapsed:
            return None
        self._solved_s, self._changed = self.time_s, False
        start = None if self._solver else self._voltage_pu
        solver = self._solver or self._reconnect()
        if not len(solver.islands):
            self._collapse("no generation is left")
            return None
        buses, balancing, shed_mw = self.network.buses, self._balancing, self._shed_in_force_mw()
        kept = self._load_factor - shed_mw / np.where(shed_mw > 0, buses.load_mw, 1.0)
        load_mw, load_mvar = buses.load_mw * kept, buses.load_mvar * kept
        served_mw = balancing.served_mw(load_mw)
        flow = solver.solve(
            gen_p_mw=balancing.mechanical_mw(),
            v_set_pu=self._units.v_set_pu,
            load_mw=served_mw,
            load_mvar=load_mvar,
            slack_weights=balancing.slack_weights,
            start=start,
        )
        if not flow.converged:
            self._collapse("the power flow has no solution")
            return None
        balancing.observe(flow, load_mw)
        self._tell_of_dark_buses(flow)
        self._voltage_pu, self._energised = flow.voltage_pu, flow.energised
        self._gen_p_mw, self._gen_q_mvar = flow.gen_p_mw, flow.gen_q_mvar
        self._load_mw, self._load_mvar = served_mw * flow.energised, load_mvar * flow.energised
        self._above_dispatch_mw = flow.gen_p_mw - self._units.dispatch_mw
        return flow

    def _reconnect(self) -> PowerFlowSolver:
        """Take on a new topology. Condensers alone cannot keep an island alive."""
        found, network = islands(self.network), self.network
        sources = network.sum_by_bus(self._units.capacity_mw) > 0
        dark = ~np.isin(found.of_bus, found.of_bus[sources])
        in_service = network.generators.in_service & ~dark[network.generators.bus]
        self.network = network.with_generators(in_service=in_service)
        self._solver = PowerFlowSolver(self.network, enforce_q_limits=self._enforce_q_limits)
        self._balancing.connect(self.network, self._solver.islands)
        return self._solver

    def _protect_from_frequency(self) -> None:
        network, deviation_hz = self.network, self._balancing.deviation_hz
        beyond = np.abs(deviation_hz) > _FREQUENCY_LIMIT * network.frequency_hz
        if not (self._solver and beyond.any()):
            return
        limit = f"more than {_FREQUENCY_LIMIT:.0%} from nominal"
        if beyond[self._solver.islands.reference[0]]:
            self._collapse(f"the frequency is {limit}")
            return
        for row in np.flatnonzero(network.active_generators & beyond[network.generators.bus]):
            unit = Element(ElementKind.GEN, int(row))
            name = network.name_of(unit)
            self.apply_event(Trip(unit))
            text = f"{name} tripped: its island's frequency is {limit}"
            self._untold.append(self._event("protection_trip", text, name))

    def _tell_of_dark_buses(self, flow: PowerFlow) -> None:
        if len(rows := np.flatnonzero(self._energised & ~flow.energised)):
            name = self.network.name_of(Element(ElementKind.BUS, int(rows[0])))
            others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            text = f"{name}{others} went dark, with {self._load_mw[rows].sum():.1f} MW of load"
            self._untold.append(self._event("blackout", text, name))

    def _collapse(self, cause: str) -> None:
        self._collapsed = True
        self._untold.append(self._event("collapse", f"the grid collapsed: {cause}"))

    def _event(self, kind: str, text: str, element: str = "") -> PlantEvent:
        return PlantEvent(time_s=self.time_s, kind=kind, element=element, text=text)
