"""Newton's method on the polar power balance, with its sparse structure kept between solves.

Every bus has two equations (P, Q) and two unknowns (angle, magnitude), so the Jacobian has one
pattern whichever buses hold their voltage: such a bus only has its Q row and magnitude column
replaced by those of the identity. A reference bus's angle is known, and its column stands for the
island's slack power instead. Everything here is in per unit and radians, on live buses only.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

# A factorisation costs about ten steps with old factors. They are kept while a step shrinks the
# mismatch to this share, and a step that they fail to halve it with is taken back.
_KEEP_FACTORS = 0.05
_KEEP_STEP = 0.5
_DIVERGED_PU = 1e10


@dataclass(frozen=True, eq=False)
class Point:
    """Voltages by bus, and slack power by island."""

    magnitude: Floats
    angle: Floats
    slack: Floats


@dataclass(frozen=True, eq=False)
class LoadResponse:
    """The parts of the scheduled load, stated at `magnitude`, that follow the voltage."""

    magnitude: Floats
    current: Complexes
    impedance: Complexes

    def extra(self, magnitude: Floats) -> Complexes:
        ratio = magnitude / self.magnitude
        return np.asarray(self.current * (ratio - 1) + self.impedance * (ratio**2 - 1))

    def slope(self, magnitude: Floats) -> Complexes:
        ratio = magnitude / self.magnitude
        return np.asarray((self.current + 2 * self.impedance * ratio) / self.magnitude)


@dataclass(frozen=True, eq=False)
class Balance:
    """What the buses must inject."""

    scheduled: Complexes
    slack_share: Floats  # adds up to 1 in each island
    holds_voltage: Bools  # magnitude known, reactive power free
    response: LoadResponse | None = None


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point and what follows from it."""

    point: Point
    voltage: Complexes
    injected: Complexes
    supplied: Complexes  # `injected`, plus what the load draws beyond its schedule
    mismatch: Floats  # P and Q of each bus in turn
    error: float


class Factors(Protocol):
    def solve(self, rhs: Floats, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class _Layout:
    """How the entries of the admittance matrix become those of the Jacobian, stored by columns."""

    row_bus: Ints
    diagonal: Ints
    angle_is_free: Bools
    by_column: Ints
    indices: Ints
    indptr: Ints


def elimination_order(y_bus: ComplexMatrix, last: Ints) -> Ints:
    """A minimum-degree order of the buses. `last` are those whose columns may be full."""
    links = np.diff(y_bus.indptr)
    on_diagonal = y_bus.indices == np.repeat(np.arange(len(links)), links)
    values = np.where(on_diagonal, links[y_bus.indices] + 1.0, -1.0)
    dominant = csc_array((values, y_bus.indices, y_bus.indptr), shape=y_bus.shape)
    place = splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c.astype(np.int64)
    place[last] += len(place)
    return np.argsort(place)


class Newton:
    """Solves on one admittance matrix, whose buses are already in elimination order."""

    def __init__(
        self, y_bus: ComplexMatrix, island: Ints, reference: Ints, tolerance: float
    ) -> None:
        self._y, self._island, self._reference = y_bus, island, reference
        self._factors: Factors | None = None
        self._factored_holding = np.zeros(0, bool)
        self.iterations = 0
        # Beside a branch of almost no impedance, rounding alone exceeds the tolerance.
        rounding = 4 * np.finfo(float).eps * np.add.reduceat(np.abs(y_bus.data), y_bus.indptr[:-1])
        self._weight = np.repeat(tolerance / np.maximum(rounding, tolerance), 2)

    @cached_property
    def _layout(self) -> _Layout:
        buses, slack = np.arange(len(self._island)), self._reference[self._island]
        i, j = np.repeat(buses, np.diff(self._y.indptr)), self._y.indices
        rows = np.concatenate([2 * i, 2 * i + 1, 2 * i, 2 * i + 1, 2 * buses])
        columns = np.concatenate([2 * j, 2 * j, 2 * j + 1, 2 * j + 1, 2 * slack])
        by_column = np.lexsort((rows, columns))
        return _Layout(
            row_bus=i,
            diagonal=np.flatnonzero(i == j),
            angle_is_free=~np.isin(j, self._reference),
            by_column=by_column,
            indices=rows[by_column],
            indptr=np.append(0, np.cumsum(np.bincount(columns))),
        )

    def solve(self, start: Point, balance: Balance, tolerance: float, max_steps: int) -> Iterate:
        """Return the last iterate: a solution if its error is within the tolerance.

        Only steps with a fresh Jacobian count towards `max_steps`.
        """
        if not np.array_equal(balance.holds_voltage, self._factored_holding):
            self._factors = None
        with np.errstate(all="ignore"):
            now = self._evaluate(start, balance)
            while tolerance < now.error < _DIVERGED_PU:
                fresh = self._factors is None
                if fresh and max_steps > 0:
                    self._factorise(now, balance)
                    max_steps -= 1
                if self._factors is None:
                    break
                after = self._evaluate(self._step(now, self._factors), balance)
                self.iterations += 1
                if not after.error <= max(_KEEP_FACTORS * now.error, tolerance):
                    self._factors = None
                if fresh or after.error <= max(_KEEP_STEP * now.error, tolerance):
                    now = after
        return now

    def polish(self, now: Iterate, balance: Balance) -> Iterate:
        """One more step, if the factors are at hand.

        Small mismatches at thousands of buses of a weak grid add up to a visible voltage error.
        """
        if self._factors is None:
            return now
        after = self._evaluate(self._step(now, self._factors), balance)
        return after if after.error < now.error else now

    def _evaluate(self, point: Point, balance: Balance) -> Iterate:
        voltage = point.magnitude * np.exp(1j * point.angle)
        injected = voltage * np.conj(self._y @ voltage)
        response = balance.response
        supplied = injected + response.extra(point.magnitude) if response else injected
        excess = supplied - balance.scheduled - balance.slack_share * point.slack[self._island]
        excess.imag[balance.holds_voltage] = 0.0
        mismatch = excess.view(np.float64)
        error = float(np.abs(mismatch * self._weight).max())
        return Iterate(point, voltage, injected, supplied, mismatch, error)

    def _step(self, now: Iterate, factors: Factors) -> Point:
        step = factors.solve(now.mismatch)
        angle, magnitude = step[0::2], step[1::2]
        slack = angle[self._reference]
        angle[self._reference] = 0.0
        point = now.point
        return Point(point.magnitude - magnitude, point.angle - angle, point.slack - slack)

    def _factorise(self, now: Iterate, balance: Balance) -> None:
        layout = self._layout
        i, j, free = layout.row_bus, self._y.indices, ~balance.holds_voltage
        terms = now.voltage[i] * np.conj(self._y.data * now.voltage[j])
        by_angle = -1j * terms
        by_angle[layout.diagonal] += 1j * now.injected
        by_angle *= layout.angle_is_free
        terms[layout.diagonal] += now.injected
        if balance.response:
            magnitude = now.point.magnitude
            terms[layout.diagonal] += magnitude * balance.response.slope(magnitude)
        by_magnitude = terms * (free / now.point.magnitude)[j]
        q_by_magnitude = by_magnitude.imag * free[i]
        q_by_magnitude[layout.diagonal] += balance.holds_voltage

        blocks = [by_angle.real, by_angle.imag * free[i], by_magnitude.real, q_by_magnitude]
        values = np.concatenate([*blocks, -balance.slack_share])[layout.by_column]
        size = len(now.mismatch)
        pattern = layout.indices.astype(np.int32), layout.indptr.astype(np.int32)
        jacobian = csc_array((values, *pattern), (size, size))
        jacobian.eliminate_zeros()
        self._factored_holding = balance.holds_voltage
        try:
            # Grid matrices have no large supernodes, so SuperLU's panels only cost time.
            self._factors = splu(jacobian, "NATURAL", diag_pivot_thresh=1e-3, relax=1, panel_size=1)
        except RuntimeError:  # singular
            self._factors = None
