"""From what is observed to the set-points that a controller is to reach."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridreflex.assessment.stability.indices import Levels
from gridreflex.assessment.stability.thevenin import has_fixed_field, holding_units
from gridreflex.control.iv.limits import with_margins
from gridreflex.control.iv.observed import Observed
from gridreflex.control.remedy import Emergency, Shedding
from gridreflex.control.remedy.emergency import Reference
from gridreflex.control.sdp import outlook
from gridreflex.control.sdp.certificate import Certificate, CertifiedRemedy
from gridreflex.control.sdp.goal import Goal
from gridreflex.control.sdp.solve import require_size, stable_remedy
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Element, ElementKind, Network, solve_power_flow
from gridreflex.grid.machines import Machines
from gridreflex.grid.tables import Bools, Floats, Ints
from gridreflex_msgs.machines import Excitation

SetPoints = Mapping[tuple[str, str], float]

_MOST_STEP_PU = 0.05  # of a voltage set-point in one plan
_LEAST = {"p_mw": 0.05, "v_pu": 2e-4, "shed_mw": 0.05}  # a smaller move is lost in the noise


@dataclass(frozen=True, eq=False)
class Terms:
    caps: Levels
    shedding: Shedding
    horizon_s: float
    voltage_ramp_pu_per_s: float
    voltage_margin_pu: float
    flow_margin_pct: float
    field_margin_pct: float


@dataclass(frozen=True)
class Target:
    element: str
    quantity: str
    start: float
    end: float


class Planner:
    def __init__(self, case: Network, machines: Machines | None, terms: Terms) -> None:
        require_size(case)
        self._case, self.machines, self.terms = case, machines, terms

    def regulating(self, network: Network, excitation: Ints | None) -> Bools:
        """The units that hold their terminal's voltage, and so take a set-point for it."""
        holds = holding_units(network, self.machines)
        return holds & ~has_fixed_field(self.machines, excitation) if self.machines else holds

    @cached_property
    def _first_vm_pu(self) -> Floats:
        """The voltages at which the case's loads are stated, and which its controls hold."""
        flow = solve_power_flow(self._case, enforce_q_limits=True)
        return (flow.applied_to(self._case) if flow.converged else self._case).buses.vm_pu

    def plan(
        self, now: Observed, excitation: Ints | None, set_points: SetPoints
    ) -> tuple[list[Target], Certificate]:
        """Limited units either stay at their limits or are relieved, whichever costs less."""
        if not now.network.active_generators.any():
            raise NoSolutionError("no running generator can be observed")
        outcomes = [excitation]
        if excitation is not None and (limited := excitation == Excitation.LIMITED).any():
            outcomes.append(np.where(limited, Excitation.AUTOMATIC, excitation))
        regulating, remedies, failure = self.regulating(now.network, excitation), [], None
        for outcome in outcomes:
            try:
                emergency = self._emergency(now, outcome, regulating, set_points)
                remedies.append(stable_remedy(emergency, self._goal(now.network, outcome)))
            except NoSolutionError as error:
                failure = failure or error
        if failure and not remedies:
            raise failure
        best = min(
            remedies, key=lambda found: (found.certificate.controls == "shedding", found.cost)
        )
        return self._targets(now.network, best, regulating, set_points), best.certificate

    def _goal(self, present: Network, excitation: Ints | None) -> Goal:
        caps, machines, units = self.terms.caps, self.machines, present.generators
        goal = Goal(l_cap=caps.l_index, utilisation_cap_pct=caps.utilisation_pct)
        if machines is None:
            return goal
        field_pu = machines.units.limiter_field_pu * (1 - self.terms.field_margin_pct / 100)
        # A stator takes minutes to overheat, so one that is overloaded may stay as it is.
        armature_mva = np.hypot(units.p_mw, units.q_mvar) / present.buses.vm_pu[units.bus]
        return replace(
            goal,
            machines=machines.with_units(limiter_field_pu=field_pu),
            excitation=excitation,
            armature_limit_pu=(armature_mva / machines.units.rating_mva).clip(1),
        )

    def _emergency(
        self, now: Observed, excitation: Ints | None, regulating_now: Bools, set_points: SetPoints
    ) -> Emergency:
        terms, machines, buses = self.terms, self.machines, now.network.buses
        regulating = self.regulating(now.network, excitation)
        network = with_margins(now.network, terms.voltage_margin_pu, terms.flow_margin_pct)
        network = network.with_buses(load_vm_pu=buses.vm_pu)
        if machines:
            network = outlook.with_long_term_loads(network, machines, self._first_vm_pu)
            network = outlook.with_machine_limits(network, machines, ~regulating)
        # A unit that is relieved goes back to the set-point that it had.
        steerable = network.sum_by_bus(regulating_now) > 0
        held_pu = np.where(steerable, buses.vm_pu, self._set_voltages_pu(set_points))
        reach_pu = min(terms.voltage_ramp_pu_per_s * terms.horizon_s, _MOST_STEP_PU)
        reaches_pu = np.where(steerable, reach_pu, 0.0)
        network = outlook.within_reach(network, regulating, held_pu, reaches_pu, terms.horizon_s)

        stated_mw, shed_mw = self._stated_load_mw(now.network), self._shed_mw(set_points)
        sheddable = now.metered & (self._case.buses.load_mw > 0) & (stated_mw > 0)
        left_mw = terms.shedding.share * (stated_mw + shed_mw) - shed_mw
        share = np.divide(left_mw, stated_mw, np.zeros(len(buses)), where=sheddable).clip(0, 1)
        reference = Reference.at("post", network, buses.voltage_pu)
        return Emergency(network, reference, shedding=replace(terms.shedding, share=share))

    def _stated_load_mw(self, present: Network) -> Floats:
        """What is connected, as it would draw at the first voltages: the measure of `shed_mw`."""
        exponent = self.machines.loads.p_exponent if self.machines else 0.0
        return present.buses.load_mw * (self._first_vm_pu / present.buses.vm_pu) ** exponent

    def _shed_mw(self, set_points: SetPoints) -> Floats:
        shed_mw = np.zeros(len(self._case.buses))
        for (name, quantity), value in set_points.items():
            if quantity == "shed_mw":
                shed_mw[self._case.find(name).row] = value
        return shed_mw

    def _set_voltages_pu(self, set_points: SetPoints) -> Floats:
        vm_pu = self._first_vm_pu.copy()
        for (name, quantity), value in set_points.items():
            if quantity == "v_pu":
                vm_pu[self._case.generators.bus[self._case.find(name).row]] = value
        return vm_pu

    def _targets(
        self, present: Network, remedy: CertifiedRemedy, regulating: Bools, set_points: SetPoints
    ) -> list[Target]:
        units, after = present.generators, remedy.network
        planned_mw, shed_mw = remedy.emergency.network.buses.load_mw, self._shed_mw(set_points)
        share = np.divide(remedy.shed_mw, planned_mw, 0 * planned_mw, where=planned_mw > 0)
        vm_pu = present.buses.vm_pu[units.bus]
        aim_pu = np.where(regulating, after.buses.vm_pu[units.bus], vm_pu)
        # The power flow that checks a plan may take a unit a trifle past its limit.
        aim_mw = after.generators.p_mw.clip(units.pmin_mw, units.pmax_mw)
        aim_mw = np.where(present.active_generators, aim_mw, units.p_mw)
        columns = (
            (ElementKind.LOAD, "shed_mw", shed_mw, shed_mw + share * self._stated_load_mw(present)),
            (ElementKind.GEN, "p_mw", units.p_mw, aim_mw),
            (ElementKind.GEN, "v_pu", vm_pu, aim_pu),
        )
        return [
            Target(
                present.name_of(Element(kind, row)), quantity, float(start[row]), float(end[row])
            )
            for kind, quantity, start, end in columns
            for row in np.flatnonzero(np.abs(end - start) > _LEAST[quantity]).tolist()
        ]
