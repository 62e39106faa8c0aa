"""The sensitivities of `grid.sensitivities`, on compiled factors that are quick to renew."""

from dataclasses import dataclass

import numpy as np

from gridreflex.control.online_lp import laplacian
from gridreflex.control.online_lp.laplacian import Factors, Graph
from gridreflex.grid import Islands, Network
from gridreflex.grid.sensitivities import (
    LEAK_PU,
    ActiveSensitivities,
    VoltageSensitivities,
    active_weights,
    reactive_weights,
)
from gridreflex.grid.tables import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class ActiveModel:
    """As `ActiveSensitivities`."""

    graph: Graph
    factors: Factors
    gen_bus: Ints

    def effect(self, gen_mw: Floats) -> Floats:
        change = laplacian.effect(self.graph, self.factors, self.gen_bus, gen_mw, False)
        return change[len(self.factors[0]) :]

    def rows(self, quantities: Ints) -> Floats:
        flows = quantities + len(self.factors[0])
        return laplacian.rows(self.graph, self.factors, self.gen_bus, flows, False)


@dataclass(frozen=True, eq=False)
class VoltageModel:
    """As `VoltageSensitivities`."""

    graph: Graph
    factors: Factors
    held: Ints

    def voltages_for(self, injected_pu: Floats) -> Floats:
        return laplacian.potentials(self.factors, injected_pu)

    def effect(self, set_points_pu: Floats) -> Floats:
        return laplacian.effect(self.graph, self.factors, self.held, set_points_pu, True)

    def rows(self, quantities: Ints) -> Floats:
        return laplacian.rows(self.graph, self.factors, self.held, quantities, True)


class Models:
    """Where series capacitors make the fixed pivots unsafe, it gives the plain sensitivities."""

    def __init__(self, network: Network, islands: Islands) -> None:
        self._network, self._islands, self._energised = network, islands, islands.energised
        self._pattern = laplacian.pattern_of(network)
        self._ends = network.branches.from_bus.copy(), network.branches.to_bus.copy()
        self._reactive = *self._ends, reactive_weights(network)

    def active(self) -> ActiveModel | ActiveSensitivities:
        graph, free = (*self._ends, active_weights(self._network)), self._energised.copy()
        free[self._islands.reference] = False
        if factors := self._factors(graph, free):
            return ActiveModel(graph, factors, self._network.generators.bus.copy())
        return ActiveSensitivities(self._network, self._islands)

    def holding(self, holds_voltage: Bools) -> VoltageModel | VoltageSensitivities:
        """With these buses' set-points as the controls."""
        if factors := self._factors(self._reactive, self._energised & ~holds_voltage):
            return VoltageModel(self._reactive, factors, holds_voltage.nonzero()[0].copy())
        return VoltageSensitivities(self._network, self._islands, holds_voltage)

    def _factors(self, graph: Graph, free: Bools) -> Factors | None:
        factors = *self._pattern, np.zeros(len(self._pattern[2]))
        return factors if laplacian.factorise(graph, factors, free, LEAK_PU) else None
