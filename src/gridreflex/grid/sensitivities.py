"""Fast decoupled sensitivities: flat voltages, small angles, no losses and no shunts.

They depend on the topology alone. Each class keeps one sparse factorisation, and gives either the
effect of one move on everything or, for chosen quantities, the effect of every control.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridreflex.grid.network import Network
from gridreflex.grid.tables import Bools, Floats, Ints
from gridreflex.grid.topology import Islands

_MIN_REACTANCE_PU = 1e-6
LEAK_PU = 1e-10  # keeps the matrix regular where series capacitors cancel lines


class _Laplacian:
    """A network of susceptances in which the `free` buses find their own potential."""

    def __init__(self, network: Network, weights: Floats, free: Bools) -> None:
        branches, self._free = network.branches, free
        rows = np.arange(len(branches))
        entries = np.tile(rows, 2), np.concatenate([branches.from_bus, branches.to_bus])
        signs = np.repeat([1.0, -1.0], len(rows))
        incidence = sparse.csr_array((signs, entries), shape=(len(rows), len(free)))
        self.flows = sparse.csr_array(sparse.diags_array(weights) @ incidence)
        self.injections = sparse.csr_array(incidence.T @ self.flows)
        inner = np.flatnonzero(free)
        matrix = self.injections[inner][:, inner] + LEAK_PU * sparse.eye_array(len(inner))
        self._factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A") if len(inner) else None

    def potentials(self, injected: Floats) -> Floats:
        """By bus, for one column of injections or several. Zero where a bus is not free."""
        result = np.zeros(injected.shape)
        if self._factors:
            result[self._free] = self._factors.solve(injected[self._free])
        return result


def _reactance_pu(network: Network) -> Floats:
    x_pu = network.branches.x_pu
    return np.where(np.abs(x_pu) < _MIN_REACTANCE_PU, _MIN_REACTANCE_PU, x_pu)


def active_weights(network: Network) -> Floats:
    """Each branch's active flow for a radian across it."""
    return np.asarray(1 / _reactance_pu(network) / network.branches.tap * network.active_branches)


def reactive_weights(network: Network) -> Floats:
    """Each branch's reactive flow for a per unit of voltage across it."""
    branches, x_pu = network.branches, _reactance_pu(network)
    return np.asarray(x_pu / (branches.r_pu**2 + x_pu**2) / branches.tap * network.active_branches)


class ActiveSensitivities:
    """Active flow, from end to to end, against generation that the island's reference takes up."""

    def __init__(self, network: Network, islands: Islands) -> None:
        free = islands.energised
        free[islands.reference] = False
        self._grid = _Laplacian(network, active_weights(network), free)
        self._gen_bus, self._buses = network.generators.bus, len(free)

    def effect(self, gen_mw: Floats) -> Floats:
        """The change of every branch's flow."""
        injected = np.bincount(self._gen_bus, gen_mw, self._buses).astype(np.float64)
        return np.asarray(self._grid.flows @ self._grid.potentials(injected))

    def rows(self, quantities: Ints) -> Floats:
        """For each of these branches, its shift factor for every generator."""
        weights = self._grid.flows[quantities].toarray().T
        return self._grid.potentials(weights)[self._gen_bus].T


class VoltageSensitivities:
    """Voltages and reactive flows against the set-points of the buses that hold their voltage.

    The quantities are every bus's voltage, then every branch's reactive flow, all in per unit. The
    controls are the buses in `held`.
    """

    def __init__(self, network: Network, islands: Islands, holds_voltage: Bools) -> None:
        free = islands.energised & ~holds_voltage
        self._grid = _Laplacian(network, reactive_weights(network), free)
        self.held = np.flatnonzero(holds_voltage)
        self._coupling = self._grid.injections[self.held]
        identity = sparse.eye_array(len(holds_voltage), format="csr")
        self._quantities = sparse.csr_array(sparse.vstack([identity, self._grid.flows]))

    def voltages_for(self, injected_pu: Floats) -> Floats:
        """The change of every bus's voltage when reactive power is injected at these buses."""
        return self._grid.potentials(injected_pu)

    def effect(self, set_points_pu: Floats) -> Floats:
        """The change of every quantity."""
        change = -self._grid.potentials(np.asarray(self._coupling.T @ set_points_pu))
        change[self.held] = set_points_pu
        return np.asarray(self._quantities @ change)

    def rows(self, quantities: Ints) -> Floats:
        """For each of these quantities, its change with every set-point."""
        weights = self._quantities[quantities].toarray().T
        return np.asarray(weights[self.held] - self._coupling @ self._grid.potentials(weights)).T
