"""The least action that restores margins: a linear program that grows as it needs to.

Limits enter when the action would break them, and controls when their reduced cost is negative,
so the optimum is that of the whole program though only a few rows of Q are built.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from gridreflex.assessment.boundaries.limits import Quantity
from gridreflex.assessment.boundaries.model import LinearModel
from gridreflex.assessment.boundaries.variables import Box
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Bools, Floats, Ints

# Costs, against 1 for each MW of redispatch or Mvar of shunt.
SHEDDING_COST = 10.0
_SHORTFALL_COST = 200.0  # for each MVA or MW that a limit stays broken by
_VOLTAGE_WEIGHT = 10.0  # 0.001 pu counts as much as 1 MVA on a base of 100 MVA
_NEW_SHORTFALL_FACTOR = 10.0  # one violation is not to be traded for another

_ROWS_A_ROUND, _COLUMNS_A_ROUND, _MAX_ROWS = 24, 64, 480
_CAPPED_COLUMNS, _MAX_NODES = 100, 200
_TOLERANCE_PU = 1e-7


def severity(model: LinearModel, limits: Ints) -> Floats:
    """What makes shortfalls of voltage and of power comparable."""
    return np.where(model.limits.quantity[limits] == Quantity.VM_PU, _VOLTAGE_WEIGHT, 1.0)


class LeastAction:
    """A column is one control in one direction: first all of them up, then all of them down."""

    def __init__(
        self, model: LinearModel, limits: Ints, box: Box, max_moves: int | None, unbroken: Bools
    ) -> None:
        self._model, self._limits, self._max_moves = model, limits, max_moves
        self._size = len(model.variables)
        self._room = np.concatenate([box.upper, -box.lower])
        self._cost = np.tile(np.where(model.variables.is_load, SHEDDING_COST, 1.0), 2)
        self._severity = severity(model, limits)
        self._penalty = _SHORTFALL_COST * np.where(unbroken, _NEW_SHORTFALL_FACTOR, 1.0)
        self._rows: Ints = np.zeros(0, np.int64)  # places in `limits`
        self._q: Floats = np.zeros((0, self._size))
        self._columns: Ints = np.zeros(0, np.int64)

    def solve(self, needed: Floats) -> Floats:
        """The cheapest change that adds at least `needed` to each margin, or comes nearest."""
        change = np.zeros(self._size)
        self._add_rows(needed, change)
        while len(self._rows):
            change = self._solve_on_rows((needed * self._severity)[self._rows])
            if not self._add_rows(needed, change):
                break
        return change

    def _add_rows(self, needed: Floats, change: Floats) -> bool:
        shortfall = (needed - self._model.q.effect(change)[self._limits]) * self._severity
        shortfall[self._rows] = 0.0
        short = np.flatnonzero(shortfall > _TOLERANCE_PU)
        count = min(_ROWS_A_ROUND, _MAX_ROWS - len(self._rows))
        new = short[np.argsort(-(shortfall * self._penalty)[short], kind="stable")[:count]]
        if len(new):
            rows = self._model.q.rows(self._limits[new]) * self._severity[new, None]
            self._rows, self._q = np.append(self._rows, new), np.vstack([self._q, rows])
        return len(new) > 0

    def _solve_on_rows(self, needed: Floats) -> Floats:
        while True:
            amounts, prices = self._solve_relaxed(needed)
            worth = prices @ self._q
            gain = (np.concatenate([worth, -worth]) / self._cost - 1) * (self._room > 0)
            gain[self._columns] = 0.0
            best = np.argsort(-gain, kind="stable")[:_COLUMNS_A_ROUND]
            if not len(best := best[gain[best] > 1e-6]):
                break
            self._columns = np.append(self._columns, best)
        if self._max_moves is not None and np.count_nonzero(amounts) > self._max_moves:
            return self._solve_capped(needed, amounts, self._max_moves)
        return self._change(self._columns, amounts)

    def _matrix(self, columns: Ints) -> Floats:
        return np.asarray(self._q[:, columns % self._size] * np.where(columns < self._size, 1, -1))

    def _change(self, columns: Ints, amounts: Floats) -> Floats:
        both = np.bincount(columns, amounts, 2 * self._size).astype(np.float64)
        return both[: self._size] - both[self._size :]

    def _solve_relaxed(self, needed: Floats) -> tuple[Floats, Floats]:
        """With no cap: the amount of each column, and the price of each row."""
        columns, rows = self._columns, len(needed)
        room = np.append(self._room[columns], np.full(rows, np.inf))
        result = linprog(
            np.append(self._cost[columns], self._penalty[self._rows]),
            A_ub=-np.hstack([self._matrix(columns), np.eye(rows)]),
            b_ub=-needed,
            bounds=[(0.0, most) for most in room],
            options={"presolve": False},
        )
        if result.x is None:
            raise NoSolutionError(f"the search for the least action failed: {result.message}")
        amounts = result.x[: len(columns)]
        return amounts * (amounts > _TOLERANCE_PU), -result["ineqlin"].marginals

    def _solve_capped(self, needed: Floats, amounts: Floats, max_moves: int) -> Floats:
        """Branch and bound over the controls that could each do the most on their own."""
        short = needed > 0
        relief = np.zeros(2 * self._size)
        for row, need in zip(self._q[short], needed[short], strict=True):
            relief += np.clip(np.concatenate([row, -row]) * self._room, 0.0, need)
        used = self._columns[np.argsort(-amounts)[: np.count_nonzero(amounts)]]
        strongest = np.lexsort((self._cost, -relief))[:_CAPPED_COLUMNS]
        columns = np.union1d(used[:_CAPPED_COLUMNS], strongest)
        count, rows, room = len(columns), len(needed), self._room[columns]
        blocks: list[list[Any]] = [
            [sparse.coo_array(self._matrix(columns)), sparse.eye_array(rows), None],
            [-sparse.eye_array(count), None, sparse.diags_array(room)],
            [None, None, -sparse.coo_array(np.ones((1, count)))],
        ]
        least = np.concatenate([needed, np.zeros(count), [-max_moves]])
        result = milp(
            np.concatenate([self._cost[columns], self._penalty[self._rows], np.zeros(count)]),
            constraints=LinearConstraint(sparse.block_array(blocks), least, np.inf),
            integrality=np.repeat([0, 0, 1], [count, rows, count]),
            bounds=Bounds(0, np.concatenate([room, np.full(rows, np.inf), np.ones(count)])),
            options={"node_limit": _MAX_NODES, "mip_rel_gap": 1e-3},
        )
        if result.x is None:
            raise NoSolutionError(f"the search for the least action failed: {result.message}")
        chosen = (result.x[-count:] > 0.5) & (result.x[:count] > _TOLERANCE_PU)
        return self._change(columns, result.x[:count] * chosen)
