"""The security constraints, h(x) >= 0 in the paper, and their gradients. One limit is one row."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from gridreflex.assessment.boundaries.derivatives import Matrix, OperatingPoint, active, reactive
from gridreflex.grid import Element, ElementKind
from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints
from gridreflex_msgs.boundaries import Boundary, BoundaryKind, Move

TOLERANCE_PU = 1e-6  # a limit that is broken by less is just reached


class Quantity(IntEnum):
    FLOW_MVA = 0
    VM_PU = 1
    P_MW = 2
    Q_MVAR = 3


_KINDS: tuple[BoundaryKind, ...] = ("thermal", "voltage", "generator", "generator")


@dataclass(frozen=True, eq=False)
class _Block:
    """Limits of one quantity on one side, in per unit. Gradients are built only when asked for."""

    quantity: Quantity
    upper: bool
    rows: Ints  # in the table of branches, buses or generators
    value: Floats
    limit: Floats
    margin: Floats
    by_state: Callable[[], Matrix]  # of the margin, by angles and magnitudes
    by_injection: Callable[[ComplexMatrix], Matrix] | None = None  # at a fixed state


class Limits:
    """All limits at an operating point. One topology always gives the same rows.

    A limit that does not apply has an infinite margin.
    """

    def __init__(self, point: OperatingPoint) -> None:
        self._network, self._holds_voltage = point.network, point.holds_voltage
        self._blocks = [*_thermal(point), *_voltage(point), *_slack(point), *_reactive(point)]
        sizes = [len(block.rows) for block in self._blocks]

        def joined(name: str) -> Any:
            return np.concatenate([getattr(block, name) for block in self._blocks])

        self.quantity: Ints = np.repeat([int(block.quantity) for block in self._blocks], sizes)
        self.upper: Bools = np.repeat([block.upper for block in self._blocks], sizes)
        self.rows: Ints = joined("rows")
        self.value_pu: Floats = joined("value")
        self.limit_pu: Floats = joined("limit")
        margin = joined("margin")
        self.margin_pu: Floats = np.where(margin < -TOLERANCE_PU, margin, np.maximum(margin, 0.0))
        #: Equal for the limits of one quantity of one element, which are ranked as one.
        self.group: Ints = self.rows * len(Quantity) + self.quantity

    def __len__(self) -> int:
        return len(self.rows)

    def of_kinds(self, kinds: Collection[BoundaryKind]) -> Bools:
        """The limits of these kinds that apply."""
        wanted = np.array([kind in kinds for kind in _KINDS])
        return np.asarray(wanted[self.quantity] & np.isfinite(self.margin_pu))

    @property
    def is_set_point(self) -> Bools:
        """The limits of voltages that are held, which no variable moves."""
        voltages = self.quantity == Quantity.VM_PU
        return np.asarray(voltages & self._holds_voltage[self.rows * voltages])

    def by_state(self) -> Matrix:
        return sparse.csr_array(sparse.vstack([block.by_state() for block in self._blocks]))

    def by_variable(self, injections: ComplexMatrix) -> Matrix:
        """What variables do at once: a generator takes up what is injected at its own bus."""
        parts = [
            block.by_injection(injections)
            if block.by_injection
            else sparse.csr_array((len(block.rows), injections.shape[1]))
            for block in self._blocks
        ]
        return sparse.csr_array(sparse.vstack(parts))

    def name(self, limit: int) -> str:
        """Reactive limits are a bus's sum, and go by the name of its first generator."""
        tables = {Quantity.FLOW_MVA: ElementKind.BRANCH, Quantity.VM_PU: ElementKind.BUS}
        table = tables.get(self.quantity[limit], ElementKind.GEN)
        return self._network.name_of(Element(table, self.rows[limit]))

    def describe(self, limit: int, distance_pu: float, moves: tuple[Move, ...]) -> Boundary:
        quantity, base_mva = Quantity(self.quantity[limit]), self._network.base_mva
        unit = 1.0 if quantity == Quantity.VM_PU else base_mva
        return Boundary(
            element=self.name(limit),
            kind=_KINDS[quantity],
            quantity=quantity.name.lower(),
            side="max" if self.upper[limit] else "min",
            value=float(self.value_pu[limit] * unit),
            limit=float(self.limit_pu[limit] * unit),
            violated=bool(self.margin_pu[limit] < 0),
            distance_mw=distance_pu * base_mva,
            perturbation=moves,
        )


def _thermal(point: OperatingPoint) -> list[_Block]:
    """Each end of a branch has two limits, one for each direction of its active power."""
    network, y = point.network, point.admittances
    rating_mva = network.branches.rating_mva
    live = network.active_branches & point.flow.energised[y.from_bus]
    rows = np.flatnonzero(live & np.isfinite(rating_mva))
    rating = rating_mva[rows] / network.base_mva
    ends = [(y.from_end[rows], y.from_bus[rows]), (y.to_end[rows], y.to_bus[rows])]
    powers = [point.power(*end) for end in ends]
    loading = np.maximum(np.abs(powers[0]), np.abs(powers[1]))

    def block(end: int, normal: Complexes) -> _Block:
        def by_state() -> Matrix:
            turn = sparse.diags_array(-normal.conj(), format="csr")
            return active(sparse.csr_array(turn @ point.power_derivative(*ends[end])))

        margin = rating - (normal.conj() * powers[end]).real
        return _Block(Quantity.FLOW_MVA, True, rows, loading, rating, margin, by_state)

    return [block(end, normal) for end in (0, 1) for normal in _normals(powers[end], rating)]


def _normals(power: Complexes, rating: Floats) -> tuple[Complexes, Complexes]:
    """Where the tangents touch the circle |S| = rating: where a change of P alone would meet it.

    The gradient of |S| itself would miss a reversal, and be blind to P where the flow is mostly
    reactive. Outside the circle, the nearest point serves.
    """
    sine = power.imag / np.maximum(np.abs(power), np.maximum(rating, TOLERANCE_PU))
    cosine = np.sqrt(np.maximum(1 - sine**2, 0.0))
    return cosine + 1j * sine, -cosine + 1j * sine


def _between(
    quantity: Quantity,
    rows: Ints,
    value: Floats,
    bounds: tuple[Floats, Floats],
    by_state: Callable[[], Matrix],
    by_injection: Callable[[ComplexMatrix], Matrix] | None = None,
) -> list[_Block]:
    """The lower and the upper limit of a value whose gradients are given."""

    def block(sign: float, limit: Floats) -> _Block:
        direct = (lambda matrix: sign * by_injection(matrix)) if by_injection else None
        margin = sign * (value - limit)
        return _Block(
            quantity, sign < 0, rows, value, limit, margin, lambda: sign * by_state(), direct
        )

    return [block(1.0, bounds[0]), block(-1.0, bounds[1])]


def _voltage(point: OperatingPoint) -> list[_Block]:
    buses, rows = point.network.buses, np.flatnonzero(point.flow.energised)
    vm, vmin, vmax = buses.vm_pu[rows], buses.vmin_pu[rows], buses.vmax_pu[rows]
    # A held voltage cannot reach a limit, but its set-point may break one.
    held = point.holds_voltage[rows]
    vmin = np.where(held & (vm >= vmin - TOLERANCE_PU), -np.inf, vmin)
    vmax = np.where(held & (vm <= vmax + TOLERANCE_PU), np.inf, vmax)

    def by_state() -> Matrix:
        return sparse.eye_array(2 * len(buses), format="csr")[rows + len(buses)]

    return _between(Quantity.VM_PU, rows, vm, (vmin, vmax), by_state)


def _slack(point: OperatingPoint) -> list[_Block]:
    generators, rows, base_mva = point.network.generators, point.slack_gens, point.network.base_mva
    at = generators.bus[rows]
    return _between(
        Quantity.P_MW,
        rows,
        generators.p_mw[rows] / base_mva,
        (generators.pmin_mw[rows] / base_mva, generators.pmax_mw[rows] / base_mva),
        lambda: active(point.injection_derivative[at]),
        lambda injections: -active(injections[at]),
    )


def _reactive(point: OperatingPoint) -> list[_Block]:
    network, generators = point.network, point.network.generators
    running = np.flatnonzero(network.active_generators)
    at, first = np.unique(generators.bus[running], return_index=True)
    q, qmin, qmax = (
        network.sum_by_bus(column)[at] / network.base_mva
        for column in (generators.q_mvar, generators.qmin_mvar, generators.qmax_mvar)
    )
    held = point.holds_voltage[at]
    return _between(
        Quantity.Q_MVAR,
        running[first],
        q,
        (np.where(held, qmin, -np.inf), np.where(held, qmax, np.inf)),
        lambda: reactive(point.injection_derivative[at]),
        lambda injections: -reactive(injections[at]),
    )
