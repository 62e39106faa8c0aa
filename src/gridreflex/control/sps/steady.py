"""Stands in for TESCA where there are no machine data: AC power flows, with no angle margins."""

from collections.abc import Iterable, Iterator

import numpy as np

from gridreflex.assessment.screening import Contingency, Screener
from gridreflex.assessment.screening.screener import worth_compiling
from gridreflex.assessment.stability.thevenin import holding_units
from gridreflex.assessment.tesca import Instability, Verdict
from gridreflex.assessment.tesca.response import power_flow_response
from gridreflex.grid import Network, PowerFlow, PowerFlowSolver
from gridreflex.grid.tables import Floats


class PowerFlows:
    """Has the interface of `Tesca`."""

    def __init__(self, solved: Network, outages: int) -> None:
        self.response = response = power_flow_response(solved, holding_units(solved, None))
        self.network = solved.with_generators(
            qmin_mvar=response.field_min_pu * solved.base_mva,
            qmax_mvar=response.field_max_pu * solved.base_mva,
        )
        self.least_margin_pct = np.full(len(solved.generators), -np.inf)
        self._screener = Screener(
            self.network,
            enforce_q_limits=True,
            slack_weights=response.damping_pu,
            compiled=worth_compiling(solved, outages),
        )
        self.base = self._verdict(Contingency("none", ()), self._screener.base)

    def assess(self, contingencies: Iterable[Contingency]) -> Iterator[Verdict]:
        for contingency in contingencies:
            flow = self._screener.outcome(contingency, keep_flow=True).flow
            assert flow is not None
            yield self._verdict(contingency, flow)

    def after(
        self, contingency: Contingency, shed_mw: Floats | float = 0, move_mw: Floats | float = 0
    ) -> Verdict:
        load_mw = self.network.buses.load_mw
        network = self.network.scale_load(1 - shed_mw / np.where(load_mw > 0, load_mw, np.inf))
        solver = PowerFlowSolver(network.without(*contingency.elements), enforce_q_limits=True)
        flow = solver.solve(
            gen_p_mw=network.generators.p_mw + move_mw,
            slack_weights=self.response.damping_pu,
            start=self.base.voltage_pu,
        )
        return self._verdict(contingency, flow)

    def _verdict(self, contingency: Contingency, flow: PowerFlow) -> Verdict:
        main, bus = flow.islands.of_bus == 0, self.network.generators.bus
        unknown = np.full(len(bus), np.nan)
        return Verdict(
            contingency=contingency,
            instability=None if flow.converged else Instability.VOLTAGE,
            location=None,
            settles=flow.converged,
            voltage_pu=np.where(main, flow.voltage_pu, 0j),
            output_mva=np.where(main[bus], flow.gen_p_mw + 1j * flow.gen_q_mvar, 0j),
            frequency_change_hz=0.0,
            thevenin_voltage_pu=unknown.astype(np.complex128),
            thevenin_impedance_pu=unknown.astype(np.complex128),
            fixed_field=np.zeros(len(bus), bool),
            p_max_mw=unknown,
            margin_pct=unknown,
        )
