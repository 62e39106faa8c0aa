"""Newton's method with compiled mismatches and factors. Importing this module loads numba."""

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.newton import Balance, Iterate, Newton, Point
from gridreflex.grid.sparse import kernels
from gridreflex.grid.sparse.kernels import Pattern
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

Blocks: TypeAlias = tuple[Floats, Floats, Floats]  # L, the inverse pivots and U

# Factors that have grown beyond this have lost too many digits.
_MAX_GROWTH = 1e9


@dataclass(frozen=True, eq=False)
class _Factors:
    """Of the Jacobian in which each reference bus takes its island's slack.

    Shared slack changes one column for each island, which a Sherman-Morrison correction covers.
    """

    lower: Pattern
    upper: Pattern
    blocks: Blocks
    island: Ints
    reference: Ints
    per_slack: Floats | None = None  # the solution for the columns of shared slack

    def solve(self, rhs: Floats, /) -> Floats:
        step = rhs.reshape(-1, 2).copy()
        kernels.substitute(self.lower, self.upper, self.blocks, step)
        if self.per_slack is not None:
            slack = step[self.reference, 0] / self.per_slack[self.reference, 0]
            step -= self.per_slack * slack[self.island, None]
            step[self.reference, 0] = slack
        return step.ravel()


class CompiledNewton(Newton):
    """Takes the steps that `Newton` takes, and leaves to it a Jacobian that needs pivoting."""

    def __init__(
        self, y_bus: ComplexMatrix, island: Ints, reference: Ints, tolerance: float
    ) -> None:
        super().__init__(y_bus, island, reference, tolerance)
        self._pattern = _pattern(y_bus)
        self._lower, self._upper, _ = _factor_patterns(self._pattern)
        self._values: Complexes = y_bus.data
        self._dead: Bools = np.zeros(len(island), bool)
        self._earlier: tuple[Blocks, Ints] | None = None
        self._may_pivot = True

    def changed(
        self,
        values: Complexes,
        island: Ints,
        reference: Ints,
        dead: Bools,
        earlier: tuple[Blocks, Ints] | None = None,
    ) -> Self:
        """A solver for other admittances on the same pattern. It fails where it would pivot.

        Dead buses have no equations and keep their starting voltages. `earlier` gives factors at
        the starting point, and the only buses whose rows of the Jacobian differ from theirs.
        """
        other = copy(self)
        other._values, other._island, other._reference = values, island, reference
        other._dead, other._earlier = dead, earlier
        other._factors, other._may_pivot, other.iterations = None, False, 0
        return other

    def blocks_at(self, point: Point, balance: Balance) -> Blocks | None:
        """The factors, for `changed`."""
        return self._eliminate(self._evaluate(point, balance), balance)

    def _evaluate(self, point: Point, balance: Balance) -> Iterate:
        size = len(self._island)
        voltage, injected = np.empty(size, np.complex128), np.empty(size, np.complex128)
        kernels.phasors(point.magnitude, point.angle, voltage)
        kernels.inject(self._pattern, self._values, voltage, injected)
        response, mismatch = balance.response, np.empty(2 * size)
        supplied = injected + response.extra(point.magnitude) if response else injected
        slack = point.slack if len(point.slack) == 1 else point.slack[self._island]
        error = kernels.compare(
            supplied,
            balance.scheduled,
            balance.slack_share * slack,
            balance.holds_voltage,
            self._dead,
            self._weight,
            mismatch,
        )
        return Iterate(point, voltage, injected, supplied, mismatch, error)

    def _factorise(self, now: Iterate, balance: Balance) -> None:
        self._factors, self._factored_holding = None, balance.holds_voltage
        if blocks := self._eliminate(now, balance):
            self._factors = self._with_slack(blocks, balance.slack_share)
        elif self._may_pivot:
            super()._factorise(now, balance)

    def _eliminate(self, now: Iterate, balance: Balance) -> Blocks | None:
        magnitude, own_by_magnitude = now.point.magnitude, now.injected
        if balance.response:
            own_by_magnitude = own_by_magnitude + magnitude * balance.response.slope(magnitude)
        angle_scale = 1.0 - self._dead
        angle_scale[self._reference] = 0.0
        blocks, changed = self._blocks_to_fill()
        growth = kernels.factorise(
            self._pattern,
            self._values,
            now.voltage,
            1j * now.injected,
            own_by_magnitude,
            angle_scale,
            ~(balance.holds_voltage | self._dead) / magnitude,
            self._dead,
            self._lower,
            self._upper,
            blocks,
            changed,
        )
        return blocks if growth < _MAX_GROWTH else None

    def _blocks_to_fill(self) -> tuple[Blocks, Bools]:
        size, links = len(self._island), len(self._lower[1])
        changed = np.full(size, self._earlier is None)
        if self._earlier is None:
            return (np.empty((links, 4)), np.empty((size, 4)), np.empty((links, 4))), changed
        ((lower, pivots, upper), rows), self._earlier = self._earlier, None
        changed[rows] = True
        return (lower.copy(), pivots.copy(), upper.copy()), changed

    def _with_slack(self, blocks: Blocks, share: Floats) -> _Factors:
        factors = _Factors(self._lower, self._upper, blocks, self._island, self._reference)
        if (share[self._reference] == 1).all():
            return factors
        columns = np.column_stack([-share, np.zeros(len(share))])
        return replace(factors, per_slack=factors.solve(columns).reshape(-1, 2))


def regular_order(y_bus: ComplexMatrix) -> Ints:
    """An order with the fill-in of the present one, in which like rows follow each other.

    Rows are so short that the kernels otherwise spend their time on mispredicted loop ends.
    """
    lower, upper, height = _factor_patterns(_pattern(y_bus))
    return np.lexsort((np.diff(y_bus.indptr), np.diff(lower[0]), np.diff(upper[0]), height))


def _pattern(matrix: "csr_array[Any, tuple[int, int]]") -> Pattern:
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)


def _factor_patterns(matrix: Pattern) -> tuple[Pattern, Pattern, Ints]:
    """Of L and U without their diagonals, each row sorted, and heights in the elimination tree."""
    size, start = len(matrix[0]) - 1, np.empty_like(matrix[0])
    kernels.fill_in(matrix, start, np.empty(0, np.uint32))
    column = np.empty(start[-1], np.uint32)
    height = kernels.fill_in(matrix, start, column)
    lower = csr_array((np.ones(len(column), bool), column, start), shape=(size, size))
    lower.sort_indices()
    return _pattern(lower), _pattern(lower.T.tocsr()), height
