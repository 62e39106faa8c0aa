"""A plant whose rotors swing, and that can lose synchronism or its voltages."""

import math

import numpy as np

from gridreflex.errors import InputError
from gridreflex.grid import Element, ElementKind, Network, PowerFlowSolver, islands
from gridreflex.grid.machines import Machines, at_rest
from gridreflex.grid.machines import equations as eq
from gridreflex.grid.tables import Complexes, Floats
from gridreflex.simulation.electromechanical import readings
from gridreflex.simulation.electromechanical.integrator import Integrator
from gridreflex.simulation.electromechanical.slow import Limiters, Signals, Taps
from gridreflex.simulation.electromechanical.watch import Watch
from gridreflex.simulation.events import (
    BusFault,
    Event,
    LoadChange,
    ManualExcitation,
    RatingChange,
    StabiliserFailure,
    Trip,
    after,
)
from gridreflex.simulation.units import Units
from gridreflex_msgs import Action, PlantEvent, PlantState
from gridreflex_msgs.machines import MachineState

_STRIDE_S = 0.05  # at most, between two looks at the slow controls
_INSTANT_S = 1e-9
_FREQUENCY_LIMIT = 0.05  # of nominal; beyond it an island's units trip
_EVENT_KINDS = {Trip: "trip", LoadChange: "load", RatingChange: "rating"}
_GEN, _LOAD, _BRANCH = ElementKind.GEN, ElementKind.LOAD, ElementKind.BRANCH
_CONTROLS = {
    "p_mw": (_GEN,),
    "v_pu": (_GEN,),
    "shed_mw": (_LOAD,),
    "trip": (_BRANCH, _GEN, _LOAD),
    "damping_pu": (_GEN, _BRANCH),
}


class ElectromechanicalPlant:
    """A `Plant` that starts at rest on the case's power flow."""

    def __init__(
        self,
        network: Network,
        machines: Machines,
        *,
        step_s: float = 0.01,
        voltage_ramp_pu_per_s: float = 0.0003,
        enforce_q_limits: bool = True,
    ) -> None:
        self.time_s = 0.0
        self._machines, self._step_s, self._enforce_q_limits = machines, step_s, enforce_q_limits
        self._voltage_ramp_pu_per_s = voltage_ramp_pu_per_s
        self._collapsed = False
        self._untold: list[PlantEvent] = []
        self._faults: list[tuple[float, BusFault]] = []  # each with the time of its clearing
        self._shed_mw, self._tripped_load_mw = np.zeros(len(network.buses)), 0.0
        self._signals = Signals(len(network.generators))
        self._tcsc_signals = Signals(len(machines.tcscs))
        flow = PowerFlowSolver(network, enforce_q_limits=enforce_q_limits).solve()
        if not flow.converged:
            hint = "; try enforce_q_limits = false" if enforce_q_limits else ""
            self._collapse(f"the case has no power flow to start from{hint}")
        self._start(flow.applied_to(network) if flow.converged else network)
        self._taps = Taps(machines.tap_changers, network, self._fast.first_vm_pu)

    def _start(self, solved: Network) -> None:
        rest, units = at_rest(solved, self._machines), self._machines.units
        self.network, self._machines = solved, rest.machines
        self._fast = Integrator(rest, self._step_s)
        self._live = rest.voltage_pu != 0
        terminal_pu = solved.buses.vm_pu[solved.generators.bus]
        self._set_points = Units(
            solved.with_generators(v_set_pu=terminal_pu), self._voltage_ramp_pu_per_s
        )
        self._limiters = Limiters(units)
        inertia = units.inertia_s * units.rating_mva
        self._watch = Watch(rest.states[eq.ANGLE], inertia, len(solved.buses))
        self._reconnect()

    def advance(self, time_s: float) -> list[PlantEvent]:
        while not self._collapsed:
            self._clear_faults()
            if self._changed:
                self._reconnect()
            elif self.time_s < time_s - _INSTANT_S:
                clearings_s = (at_s for at_s, _ in self._faults)
                self._stride(min(time_s, self.time_s + _STRIDE_S, *clearings_s))
            else:
                break
        happened, self._untold = self._untold, []
        return happened

    def _stride(self, until_s: float) -> None:
        fast, duration_s, units = self._fast, until_s - self.time_s, self._machines.units
        self._set_points.ramp(duration_s)
        fast.inputs[eq.POWER_SET] = self._set_points.dispatch_mw / units.rating_mva
        fast.inputs[eq.V_SET] = self._set_points.v_set_pu
        fast.inputs[eq.SIGNAL] = self._signals.at(self.time_s)
        fast.tcsc_inputs[eq.TCSC_SIGNAL] = self._tcsc_signals.at(self.time_s)
        self.time_s = until_s
        if not self._run(duration_s):
            return
        vm_pu = np.abs(fast.voltage_pu)
        if verdict := self._watch.verdict(fast.states[eq.ANGLE], vm_pu, duration_s):
            self._collapse(*verdict)
            return
        self._protect_from_frequency()
        field_pu = readings.stators(self.network, self._machines, fast)[2]
        watching = fast.inputs[eq.AUTOMATIC] * fast.inputs[eq.RUNNING] > 0
        for row in self._limiters.run(field_pu, watching, duration_s):
            self._tell("field_limit", "{} is held at its field current limit", _GEN, row)
        fast.inputs[eq.LIMITER_ARMED] = self._limiters.armed
        if (taps := self._taps.run(self.network, vm_pu, duration_s)) is not None:
            self.network, self._changed = self.network.with_branches(tap=taps), True

    def _run(self, duration_s: float) -> bool:
        if not self._fast.run(duration_s):
            self._collapse("voltage collapse, and the network's equations have no solution")
        return not self._collapsed

    def _reconnect(self) -> None:
        """Take on whatever has changed in the network, and solve it without letting time pass."""
        self._changed, network = False, self.network
        found = islands(network)
        if not len(found):
            self._collapse("no generation is left")
        if self._collapsed:
            return
        if len(rows := np.flatnonzero(self._live & ~found.energised)):
            others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
            lost = f"went dark, with {self._nominal_load_mva().real[rows].sum():.1f} MW of load"
            self._tell("blackout", f"{{}}{others} {lost}", ElementKind.BUS, rows[0])
        self._live, self._island = found.energised, found.of_bus[network.generators.bus]
        shunt_pu = np.zeros(len(network.buses), np.complex128)
        for _, fault in self._faults:
            shunt_pu[fault.element.row] -= 1j / fault.reactance_pu
        load_pu = self._nominal_load_mva().conj() / network.base_mva / self._fast.first_vm_pu**2
        self._fast.connect(network, shunt_pu, load_pu, self._live)
        self._fast.centre_on(network.active_generators & (self._island == 0))
        self._watch.connect(network, found, shunt_pu != 0)
        self._run(0.0)

    def _clear_faults(self) -> None:
        for entry in [entry for entry in self._faults if entry[0] <= self.time_s + _INSTANT_S]:
            self._faults.remove(entry)
            self._changed = True
            row = entry[1].element.row
            self._tell("fault_cleared", "the fault at {} cleared", ElementKind.BUS, row)

    def _protect_from_frequency(self) -> None:
        speed, running = self._fast.states[eq.SPEED], self._fast.inputs[eq.RUNNING] > 0
        beyond = running & (np.abs(speed) > _FREQUENCY_LIMIT)
        if not beyond.any():
            return
        limit = f"more than {_FREQUENCY_LIMIT:.0%} from nominal"
        if abs(speed @ self._fast.weights) > _FREQUENCY_LIMIT:
            self._collapse(f"the frequency is {limit}")
        for row in np.flatnonzero(beyond & (self._island > 0)):
            self.apply_event(Trip(Element(_GEN, int(row))))
            text = f"{{}} tripped: its island's frequency is {limit}"
            self._tell("protection_trip", text, _GEN, row)

    def resume(self, time_s: float) -> list[PlantEvent]:
        """A power flow stands in for the past, so taps and limiters start afresh."""
        self.time_s, scheduled, old = time_s, self.network, self._fast
        self._faults.clear()
        self._set_points.arrive()
        load, units = self._nominal_load_mva(), self._machines.units
        network = scheduled.with_buses(load_mw=load.real, load_mvar=load.imag).with_generators(
            p_mw=self._set_points.dispatch_mw, v_set_pu=self._set_points.v_set_pu
        )
        solver = PowerFlowSolver(network, enforce_q_limits=self._enforce_q_limits)
        shares = units.rating_mva * (1 / units.governor_droop_pu + units.damping_pu + 1e-6)
        if not (len(solver.islands) and (flow := solver.solve(slack_weights=shares)).converged):
            self._collapse("the power flow has no solution")
            return self.advance(time_s)
        buses = scheduled.buses
        self._start(
            flow.applied_to(network).with_buses(load_mw=buses.load_mw, load_mvar=buses.load_mvar)
        )
        switches = [eq.AUTOMATIC, eq.STABILISING]
        self._fast.inputs[switches] = old.inputs[switches]
        self._fast.tcsc_inputs[eq.TCSC_STABILISING] = old.tcsc_inputs[eq.TCSC_STABILISING]
        return self.advance(time_s)

    def apply_event(self, event: Event) -> list[PlantEvent]:
        name = self.network.name_of(event.element) if event.element else ""
        if isinstance(event, BusFault):
            self._faults.append((self.time_s + event.duration_s, event))
            self._changed = True
            return [self._event("fault", f"a three-phase fault struck {name}", name)]
        if isinstance(event, ManualExcitation):
            self._fast.inputs[eq.AUTOMATIC, event.element.row] = 0
            return [self._event("manual_excitation", f"{name} went to manual excitation", name)]
        if isinstance(event, StabiliserFailure):
            if event.element.kind == _GEN:
                self._fast.inputs[eq.STABILISING, event.element.row] = 0
            else:
                self._fast.tcsc_inputs[eq.TCSC_STABILISING, self._tcsc(event.element)] = 0
            return [self._event("stabiliser_failure", f"the stabiliser of {name} failed", name)]
        self.network, text = after(self.network, event)
        self._changed = True
        return [self._event(_EVENT_KINDS[type(event)], text, name)]

    def apply_action(self, action: Action) -> list[PlantEvent]:
        element, value, quantity = self.network.find(action.element), action.value, action.quantity
        if element.kind not in _CONTROLS.get(quantity, ()):
            raise InputError(f"{action.element} has no control {quantity!r}")
        if quantity == "trip":
            if element.kind == _LOAD:
                self._tripped_load_mw += max(float(self.network.buses.load_mw[element.row]), 0.0)
            name = self.apply_event(Trip(element))[0].element
            return [self._event("protection_trip", f"{name} tripped on command", name)]
        if not math.isfinite(value) or (quantity == "v_pu" and value <= 0):
            raise InputError(f"{quantity} of {action.element} cannot be {value}")
        if element.kind == _BRANCH:
            self._tcsc_signals.set(self._tcsc(element), value, self.time_s)
        elif element.kind == _LOAD:
            self._shed_mw[element.row], self._changed = max(value, 0.0), True
        else:
            self._set_unit(element.row, action)
        return []

    def _set_unit(self, row: int, action: Action) -> None:
        """A set-point is an output, so it allows for what the proportional controls now add."""
        units, x, u = self._machines.units, self._fast.states[:, row], self._fast.inputs[:, row]
        if action.quantity == "p_mw":
            response_mw = (x[eq.VALVE] - u[eq.POWER_SET]) * units.rating_mva[row]
            governed = math.isfinite(units.governor_droop_pu[row])
            self._set_points.aim_power(row, action.value - governed * response_mw)
        elif not u[eq.AUTOMATIC]:
            raise InputError(f"{action.element} is manually excited, and has no {action.quantity}")
        elif action.quantity == "v_pu":
            error_pu = (x[eq.FIELD_VOLTAGE] - u[eq.FIELD_SET]) / units.avr_gain[row]
            self._set_points.aim_voltage(row, action.value + error_pu)
        else:
            self._signals.set(row, action.value, self.time_s)

    def _tcsc(self, branch: Element) -> int:
        rows = np.flatnonzero(self._machines.tcscs.branch == branch.row)
        if not len(rows):
            raise InputError(f"{self.network.name_of(branch)} has no TCSC")
        return int(rows[0])

    def state(self) -> PlantState:
        network, machines, fast = self.network, self._machines, self._fast
        p_mw, q_mvar, _ = readings.stators(network, machines, fast)
        load_mva = readings.served_mva(machines, fast, self._nominal_load_mva())
        centre_hz = network.frequency_hz * (1 + fast.states[eq.SPEED] @ fast.weights)
        return PlantState(
            time_s=self.time_s,
            voltage_pu=fast.voltage_pu,
            frequency_hz=(centre_hz + fast.turning_hz) * self._live,
            load_mw=load_mva.real,
            load_mvar=load_mva.imag,
            gen_p_mw=p_mw,
            gen_q_mvar=q_mvar,
            gen_in_service=network.generators.in_service,
            branch_in_service=network.branches.in_service,
            load_shed_mw=float(self._shed_in_force_mw().sum()) + self._tripped_load_mw,
            collapsed=self._collapsed,
            **readings.positions(network, machines, fast),
        )

    def machine_state(self) -> MachineState:
        return readings.machine_state(self.network, self._machines, self._fast, self.time_s)

    def _shed_in_force_mw(self) -> Floats:
        return np.asarray(np.minimum(self._shed_mw, np.maximum(self.network.buses.load_mw, 0)))

    def _nominal_load_mva(self) -> Complexes:
        """What the loads that are not shed would draw at their first voltages."""
        buses, shed_mw = self.network.buses, self._shed_in_force_mw()
        kept = 1 - shed_mw / np.where(shed_mw > 0, buses.load_mw, 1.0)
        return np.asarray((buses.load_mw + 1j * buses.load_mvar) * kept, np.complex128)

    def _collapse(self, cause: str, element: str = "") -> None:
        self._collapsed = True
        self._untold.append(self._event("collapse", f"the grid collapsed: {cause}", element))

    def _tell(self, kind: str, text: str, of: ElementKind, row: int | np.integer) -> None:
        name = self.network.name_of(Element(of, int(row)))
        self._untold.append(self._event(kind, text.format(name), name))

    def _event(self, kind: str, text: str, element: str = "") -> PlantEvent:
        return PlantEvent(time_s=self.time_s, kind=kind, element=element, text=text)
