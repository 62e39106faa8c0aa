"""The independent variables, y in the paper: generators' outputs, loads and switched shunts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridreflex.grid import Element, ElementKind, Network
from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.tables import Bools, Floats, Ints
from gridreflex_msgs.boundaries import Move


@dataclass(frozen=True, eq=False)
class Box:
    """How far each variable may change, in per unit. Zero is always inside."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Variables:
    """A change is a vector in per unit: first the generators, then the loads, then the shunts."""

    network: Network
    gens: Ints  # rows of the generator table
    loads: Ints  # rows of the bus table
    shunts: Ints
    load_range: float  # the share by which a load may change

    @classmethod
    def of(
        cls, network: Network, live: Bools, slack_gens: Ints, loads: Bools, load_range: float
    ) -> "Variables":
        buses, free = network.buses, network.active_generators
        free[slack_gens] = False
        return cls(
            network,
            gens=np.flatnonzero(free),
            loads=np.flatnonzero(live & loads & (buses.load_mw > 0)),
            shunts=np.flatnonzero(live & (buses.shunt_min_mvar < buses.shunt_max_mvar)),
            load_range=load_range,
        )

    def __len__(self) -> int:
        return len(self.gens) + len(self.loads) + len(self.shunts)

    @property
    def is_load(self) -> Bools:
        return np.repeat([False, True, False], [len(self.gens), len(self.loads), len(self.shunts)])

    @property
    def _mvar_per_mw(self) -> Floats:
        return self.network.buses.load_mvar[self.loads] / self.network.buses.load_mw[self.loads]

    def perturbations(self) -> Box:
        """What may happen: generators anywhere in their range, and loads up or down."""
        swing_mw = self.load_range * self.network.buses.load_mw[self.loads]
        fixed = np.zeros(len(self.shunts))
        return self._box(Box(-swing_mw, swing_mw), Box(fixed, fixed))

    def controls(self, *, shed_load: bool) -> Box:
        """What an operator may do: redispatch, switch shunts and perhaps shed load."""
        buses, rows = self.network.buses, self.shunts
        shed_mw, now_mvar = self.load_range * buses.load_mw[self.loads], buses.shunt_mvar[rows]
        return self._box(
            Box(-shed_mw * shed_load, np.zeros(len(shed_mw))),
            Box(buses.shunt_min_mvar[rows] - now_mvar, buses.shunt_max_mvar[rows] - now_mvar),
        )

    def _box(self, loads_mw: Box, shunts_mvar: Box) -> Box:
        network, generators = self.network, self.network.generators
        p_mw = generators.p_mw[self.gens]
        # A unit with no limit gets one that no study could reach, so that every range is finite.
        ample_mw = 10 * (np.abs(network.buses.load_mw).sum() + network.base_mva)
        down_mw = np.clip(generators.pmin_mw[self.gens] - p_mw, -ample_mw, 0.0)
        up_mw = np.clip(generators.pmax_mw[self.gens] - p_mw, 0.0, ample_mw)
        return Box(
            np.concatenate([down_mw, loads_mw.lower, shunts_mvar.lower]) / network.base_mva,
            np.concatenate([up_mw, loads_mw.upper, shunts_mvar.upper]) / network.base_mva,
        )

    def injections(self) -> ComplexMatrix:
        """The complex power that one unit of each variable injects at each bus."""
        buses = self.network.buses
        at = np.concatenate([self.network.generators.bus[self.gens], self.loads, self.shunts])
        loads, shunts = -1 - 1j * self._mvar_per_mw, 1j * buses.vm_pu[self.shunts] ** 2
        power = np.concatenate([np.ones(len(self.gens)), loads, shunts])
        return sparse.csr_array((power, (at, np.arange(len(at)))), shape=(len(buses), len(at)))

    def _split(self, change_pu: Floats) -> list[Floats]:
        ends = np.cumsum([len(self.gens), len(self.loads)])
        return np.split(change_pu * self.network.base_mva, ends)

    def applied(self, change_pu: Floats) -> Network:
        """The network after the change, with its power flow yet to be solved."""
        network, buses = self.network, self.network.buses
        gen_mw, load_mw, shunt_mvar = self._split(change_pu)

        def added(column: Floats, rows: Ints, change: Floats) -> Floats:
            return column + np.bincount(rows, change, len(column))

        return network.with_buses(
            load_mw=added(buses.load_mw, self.loads, load_mw),
            load_mvar=added(buses.load_mvar, self.loads, load_mw * self._mvar_per_mw),
            shunt_mvar=added(buses.shunt_mvar, self.shunts, shunt_mvar),
        ).with_generators(p_mw=added(network.generators.p_mw, self.gens, gen_mw))

    def moves(self, change_pu: Floats) -> tuple[Move, ...]:
        """The change by element, largest first."""
        gen_mw, load_mw, shunt_mvar = self._split(change_pu)
        groups = [
            (ElementKind.GEN, self.gens, gen_mw, np.zeros(len(gen_mw))),
            (ElementKind.LOAD, self.loads, load_mw, load_mw * self._mvar_per_mw),
            (ElementKind.BUS, self.shunts, np.zeros(len(shunt_mvar)), shunt_mvar),
        ]
        moves = [
            Move(self.network.name_of(Element(kind, rows[i])), float(mw[i]), float(mvar[i]))
            for kind, rows, mw, mvar in groups
            for i in np.flatnonzero((mw != 0) | (mvar != 0))
        ]
        return tuple(sorted(moves, key=lambda move: -abs(move.delta_mw or move.delta_mvar)))
