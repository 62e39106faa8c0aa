"""Many outages of one network side by side: arrays with a row for each, and one sparse matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from gridreflex.grid import Element, ElementKind, Network, admittances, islands
from gridreflex.grid.newton import elimination_order
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints


@dataclass(frozen=True, eq=False)
class Batch:
    """Only the largest island that has a unit is live."""

    y_pu: Complexes  # the entries of the bus admittance matrix, as `Layout` lists them
    live: Bools
    running: Bools
    load_pu: Complexes  # at the voltages before the outage
    p_pu: Floats  # scheduled

    def __getitem__(self, rows: Ints) -> "Batch":
        return Batch(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __len__(self) -> int:
        return len(self.live)


class Blocks:
    """Factorises a block-diagonal matrix whose blocks share a pattern, in the order given."""

    def __init__(self, row: Ints, column: Ints, size: int) -> None:
        keys, place = np.unique(column * size + row, return_inverse=True)
        self._add_up = summing(place, len(keys))
        self._row, self._size = keys % size, size
        self._starts = np.searchsorted(keys // size, np.arange(size))

    def factorised(self, values: NDArray[Any]) -> Any:
        """`values` has a row for each block. Raises RuntimeError if one is singular."""
        block, entries = np.arange(len(values))[:, None], len(self._row)
        rows = (self._row + block * self._size).astype(np.int32).ravel()
        starts = np.append(self._starts + block * entries, len(rows)).astype(np.int32)
        shape = (len(values) * self._size,) * 2
        matrix = csc_array(((self._add_up @ values.T).T.ravel(), rows, starts), shape)
        return splu(matrix, "NATURAL", diag_pivot_thresh=1e-3, relax=1, panel_size=1)


def summing(index: Ints, size: int) -> Any:
    """The matrix that adds up the entries of a vector by their index."""
    return csr_array((np.ones(len(index)), (index, np.arange(len(index)))), (size, len(index)))


class Layout:
    """What all outages of a network share."""

    def __init__(self, network: Network) -> None:
        self.network, y, count = network, admittances(network), len(network.buses)
        entries = y.bus.tocoo()
        self.row, self.column = entries.row.astype(np.int64), entries.col.astype(np.int64)
        self._y_pu = entries.data
        #: Each bus's place in an order of elimination that keeps factors sparse.
        self.place = np.argsort(elimination_order(y.bus, islands(network).reference))
        self._by_row = summing(self.row, count)
        self._by_bus = summing(network.generators.bus, count)
        keys = self.row * count + self.column
        order, shape = np.argsort(keys), (len(keys), len(network.branches))
        parts: list[Any] = []
        for end, bus in ((y.from_end.tocoo(), y.from_bus), (y.to_end.tocoo(), y.to_bus)):
            at = order[np.searchsorted(keys, bus[end.row] * count + end.col, sorter=order)]
            parts.append(csr_array((end.data, (at, end.row)), shape))
        self._of_branches = parts[0] + parts[1]

    def by_row(self, entries: NDArray[Any]) -> NDArray[Any]:
        return np.asarray((self._by_row @ entries.T).T)

    def by_bus(self, per_generator: NDArray[Any]) -> NDArray[Any]:
        return np.asarray((self._by_bus @ per_generator.T).T)

    def batch(self, outages: Sequence[Sequence[Element]]) -> Batch:
        network, base = self.network, self.network.base_mva
        buses, generators, branches = network.buses, network.generators, network.branches
        tables = {ElementKind.GEN: generators, ElementKind.BRANCH: branches}
        out = {k: np.zeros((len(outages), len(tables.get(k, buses))), bool) for k in ElementKind}
        for number, elements in enumerate(outages):
            for element in elements:
                out[element.kind][number, element.row] = True
        bus_out = out[ElementKind.BUS]
        opened = out[ElementKind.BRANCH] | bus_out[:, branches.from_bus]
        opened |= bus_out[:, branches.to_bus]
        running = network.active_generators & ~out[ElementKind.GEN] & ~bus_out[:, generators.bus]
        live = self._main_island(network.active_branches & ~opened, running)
        running &= live[:, generators.bus]
        load_pu = np.asarray(buses.load_mw + 1j * buses.load_mvar, np.complex128) / base
        return Batch(
            y_pu=(self._y_pu - (self._of_branches @ opened.T).T) * live[:, self.row],
            live=live,
            running=running,
            load_pu=np.where(live & ~out[ElementKind.LOAD], load_pu, 0j),
            p_pu=generators.p_mw / base * running,
        )

    def _main_island(self, closed: Bools, running: Bools) -> Bools:
        branches, count = self.network.branches, len(self.network.buses)
        block, branch = np.nonzero(closed)
        ends = block * count + branches.from_bus[branch], block * count + branches.to_bus[branch]
        graph = csr_array((np.ones(len(block)), ends), (len(closed) * count,) * 2)
        label = connected_components(graph, directed=False)[1].reshape(len(closed), count)
        of_unit = label[:, self.network.generators.bus]
        largest = (np.bincount(label.ravel())[of_unit] * running).argmax(axis=1)
        main = np.take_along_axis(of_unit, largest[:, None], axis=1)
        return np.asarray((label == main) & running.any(axis=1, keepdims=True))
