"""Judges a simulated plant by its true state."""

import numpy as np

from gridreflex.grid import Network, admittances
from gridreflex.grid.limits import Violation, violations
from gridreflex.grid.positions import following
from gridreflex.grid.tables import BusKind
from gridreflex.system.swings import Swings
from gridreflex_msgs import PlantState, Ratings


class TruthScore:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._admittances = admittances(network)
        self._swings = Swings(network)
        self.state: PlantState | None = None
        self.violations: list[Violation] = []
        self.cleared_at_s: float | None = None
        self.last_load_mw = network.buses.load_mw  # of each bus, while it was alive

    def on_ratings(self, ratings: Ratings) -> None:
        self._network = self._network.with_branches(rating_mva=ratings.rating_mva)
        if self.state:
            self._judge(self.state, ratings.time_s)

    def on_state(self, state: PlantState) -> None:
        before, self.state = self.state, state
        self._swings.add(state)
        self.last_load_mw = np.where(state.voltage_pu == 0, self.last_load_mw, state.load_mw)
        network = following(self._network, state.positions, state.branch_in_service)
        if network is not self._network:
            self._network, self._admittances = network, admittances(network)
        elif before and np.array_equal(state.voltage_pu, before.voltage_pu):
            return
        if not state.collapsed:
            self._judge(state, state.time_s)

    def _judge(self, state: PlantState, time_s: float) -> None:
        had_some = bool(self.violations)
        self.violations = violations(self._network, state.voltage_pu, self._admittances)
        if self.violations:
            self.cleared_at_s = None
        elif had_some:
            self.cleared_at_s = time_s

    @property
    def outcome(self) -> str:
        if self.state and self.state.collapsed:
            return "collapse"
        if self._swings.sustained:
            return "oscillating"
        return "violations" if self.violations else "secure"

    def final_case(self) -> Network | None:
        """The last state as a case that solves to it, with the limits that were in force."""
        state, network = self.state, self._network
        if state is None:
            return None
        vm_pu, units = np.abs(state.voltage_pu), network.generators
        live = vm_pu > 0
        return network.with_buses(
            load_mw=state.load_mw,
            load_mvar=state.load_mvar,
            vm_pu=np.where(live, vm_pu, network.buses.vm_pu),
            va_deg=np.angle(state.voltage_pu, deg=True),
            kind=np.where(live, network.buses.kind, BusKind.ISOLATED),
        ).with_generators(
            p_mw=state.gen_p_mw,
            q_mvar=state.gen_q_mvar,
            v_set_pu=np.where(live[units.bus], vm_pu[units.bus], units.v_set_pu),
            in_service=state.gen_in_service,
        )
