"""Everything that can be measured of a network, as one flat vector that becomes a frame."""

import re

import numpy as np

from gridreflex.errors import InputError
from gridreflex.estimation.samples import Quantity
from gridreflex.grid import ElementKind, Network
from gridreflex.grid.tables import Complexes, Floats, Ints
from gridreflex_msgs import PhasorFrame

# The blocks of the vector. A branch has two of each, the from end's first.
_BLOCK = {
    (ElementKind.BUS, Quantity.VOLTAGE): 0,
    (ElementKind.BUS, Quantity.FREQUENCY): 1,
    (ElementKind.BRANCH, Quantity.CURRENT): 2,
    (ElementKind.GEN, Quantity.CURRENT): 4,
    (ElementKind.BRANCH, Quantity.STATUS): 5,
    (ElementKind.GEN, Quantity.STATUS): 7,
}


class Targets:
    def __init__(self, network: Network) -> None:
        self._network = network
        buses, branches = np.arange(len(network.buses)), network.branches
        terminals = [branches.from_bus, branches.to_bus, network.generators.bus]
        blocks = [buses, buses, *terminals, *terminals]
        self.bus_of: Ints = np.concatenate(blocks)  # at which each target is measured
        self._bounds: list[int] = np.cumsum([0, *map(len, blocks)]).tolist()

    def place(self, name: str, quantity: Quantity) -> int:
        """Where in the vector it is. A branch is measured at the bus that its name gives first."""
        network = self._network
        element = network.find(name)
        if (block := _BLOCK.get((element.kind, quantity))) is None:
            raise InputError(
                f"{name} has no {quantity} to measure; a bus has a voltage and a frequency, "
                "and a branch or a gen has a current and a status"
            )
        if element.kind == ElementKind.BRANCH:
            first = int(re.findall(r"[0-9]+", name)[0])
            block += first != int(network.buses.id[network.branches.from_bus[element.row]])
        return self._bounds[block] + element.row

    def frame(self, time_s: float, places: Ints, ranks: Floats, readings: Complexes) -> PhasorFrame:
        """Of several readings of one place, the one of lowest rank that is not lost counts."""
        vector = np.full(len(self.bus_of), np.nan, np.complex128)
        vector[places] = readings
        # Only places that are read more than once are sorted: most grids have few.
        rivals = np.flatnonzero((np.bincount(places)[places] > 1) & ~np.isnan(readings))
        order = rivals[np.argsort(ranks[rivals], kind="stable")]
        filled, first = np.unique(places[order], return_index=True)
        vector[filled] = readings[order[first]]
        voltage, hertz, from_end, to_end, gen, *bits = np.split(vector, self._bounds[1:-1])
        return PhasorFrame(
            time_s=time_s,
            voltage_pu=voltage,
            frequency_hz=hertz.real.copy(),
            from_current_pu=from_end,
            to_current_pu=to_end,
            gen_current_pu=gen,
            branch_closed=_status(np.fmin(bits[0].real, bits[1].real)),  # open at either end
            gen_closed=_status(bits[2].real),
        )


def _status(bits: Floats) -> Ints:
    return np.where(np.isnan(bits), -1, bits > 0.5).astype(np.int8)
