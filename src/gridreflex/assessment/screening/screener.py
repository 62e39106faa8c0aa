"""Solves outages from one operating point."""

from collections.abc import Iterable

import numpy as np

from gridreflex.assessment.screening.contingencies import Contingency, branch_outages
from gridreflex.assessment.screening.outcomes import Gauge, Outcome, Status, Stress
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Islands, Network, PowerFlowSolver, loading_mva
from gridreflex.grid.tables import Bools, Floats


class Screener:
    """Solves the intact network, and then any outage of it, starting from that solution.

    Each outage gives what `solve_power_flow(network.without(...))` gives with the same options.
    """

    def __init__(
        self,
        network: Network,
        *,
        enforce_q_limits: bool = False,
        slack_weights: Floats | None = None,
        tolerance_pu: float = 1e-8,
    ) -> None:
        self.network = network
        self._enforce_q_limits, self._tolerance_pu = enforce_q_limits, tolerance_pu
        self._slack_weights = slack_weights
        solver = self._solver(network)
        self.base = solver.solve(slack_weights=slack_weights)
        if not (self.base.converged and len(self.base.islands)):
            raise NoSolutionError(
                f"{network.name}: the power flow has no solution before any outage, "
                "so there is nothing to screen"
            )
        voltage = self.base.voltage_pu
        state = np.abs(voltage), loading_mva(solver.admittances, voltage)
        self._gauge = Gauge(network, *state)
        self.base_stress = self._gauge.stress(*state)

    def _solver(self, network: Network) -> PowerFlowSolver:
        return PowerFlowSolver(
            network, enforce_q_limits=self._enforce_q_limits, tolerance_pu=self._tolerance_pu
        )

    def outcome(self, contingency: Contingency, *, keep_flow: bool = False) -> Outcome:
        after = self.network.without(*contingency.elements)
        solver = self._solver(after)
        flow = solver.solve(slack_weights=self._slack_weights, start=self.base.voltage_pu)
        stress = Stress()
        if flow.converged:
            voltage = flow.voltage_pu
            stress = self._gauge.stress(np.abs(voltage), loading_mva(solver.admittances, voltage))
        status = Status.SOLVED if flow.converged else Status.DIVERGED
        if _has_split(self.base.islands, flow.islands, after.buses.in_service):
            status = Status.ISLANDED
        lost_mw = float(self.network.buses.load_mw[self.base.energised & ~flow.energised].sum())
        return Outcome(
            contingency, status, flow.converged, stress, lost_mw, flow if keep_flow else None
        )


def _has_split(before: Islands, after: Islands, in_service: Bools) -> bool:
    """Two islands come from one, or a bus that was not itself taken out is dead."""
    parents = before.of_bus[after.reference]
    gone = before.energised & in_service & ~after.energised
    return len(np.unique(parents)) < len(parents) or bool(gone.any())


def screen(
    network: Network,
    contingencies: Iterable[Contingency] | None = None,
    *,
    enforce_q_limits: bool = False,
    slack_weights: Floats | None = None,
    tolerance_pu: float = 1e-8,
    keep_flows: bool = False,
) -> list[Outcome]:
    """The outcome of each contingency, in order. The default is every branch in service.

    With `keep_flows`, each outcome's `flow` holds its voltages and unit outputs. Raises
    `NoSolutionError` if the intact network has no solution.
    """
    chosen = branch_outages(network) if contingencies is None else list(contingencies)
    screener = Screener(
        network,
        enforce_q_limits=enforce_q_limits,
        slack_weights=slack_weights,
        tolerance_pu=tolerance_pu,
    )
    return [screener.outcome(contingency, keep_flow=keep_flows) for contingency in chosen]
