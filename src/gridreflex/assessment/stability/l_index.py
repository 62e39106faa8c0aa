"""The L-index of Kessel and Glavitsch and its extension (Pedersen, 3.5 and 3.9).

L = |1 - V0 / V|, where V0 is the voltage that a bus would have if the sources stayed as they are
and every load were taken away. It is 0 with no load, and 1 at the nose of a lone load's PV curve.
The sources are the units' terminals, or for the extended index their nodes of constant voltage.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack
from scipy.sparse.linalg import splu

from gridreflex.assessment.stability.thevenin import Circuit, circuit_of
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network
from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.machines.records import Machines
from gridreflex.grid.tables import Complexes, Floats, Ints

_LEAST_LOAD_PU = 0.02  # an estimate shows a little load at every terminal


class LoadBuses:
    """The buses that no source holds, factorised once. A unit's bare terminal is no load bus."""

    def __init__(self, network: Network, circuit: Circuit) -> None:
        self._count, self._held, self._free = len(network.buses), circuit.held, circuit.free
        terminal = np.isin(self._free, network.generators.bus[circuit.node >= 0])
        bare = network.buses.load_mw[self._free] < _LEAST_LOAD_PU * network.base_mva
        self._listed = ~(terminal & bare)
        rows = circuit.unloaded[self._free]
        self._coupling = rows[:, self._held]
        try:
            self._factors: Any = splu(csc_array(rows[:, self._free]))
        except RuntimeError as error:
            raise NoSolutionError("the unloaded grid resonates, so it has no L-index") from error

    def indices(self, node_pu: Complexes) -> Floats:
        """By bus, from the voltages of the circuit's nodes. NaN where there is no load bus."""
        unloaded_pu = -self._factors.solve(self._coupling @ node_pu[self._held])
        index = np.full(self._count, np.nan)
        index[self._free[self._listed]] = np.abs(1 - unloaded_pu / node_pu[self._free])[
            self._listed
        ]
        return index

    def drops(self, buses: Ints) -> ComplexMatrix:
        """For each of these buses, the row that gives V - V0 from the nodes' voltages."""
        width = self._count + np.count_nonzero(self._held >= self._count)
        rows = [csr_array((0, width), dtype=np.complex128)]
        for bus in buses:
            unit = (self._free == bus).astype(np.complex128)
            row = np.zeros((1, width), np.complex128)
            row[0, self._held] = self._coupling.T @ self._factors.solve(unit, trans="T")
            row[0, bus] = 1
            rows.append(csr_array(row))
        return csr_array(vstack(rows))


def l_indices(
    network: Network,
    voltage_pu: Complexes,
    output_mva: Complexes,
    machines: Machines | None = None,
    excitation: Ints | None = None,
) -> Floats:
    """By bus, with NaN at sources and dead buses. With machine data it is the extended index."""
    circuit = circuit_of(network, voltage_pu, output_mva, machines, excitation)
    return LoadBuses(network, circuit).indices(circuit.voltage_pu)
