"""The form that problems 23 and 26 share: bounded moves, their cost, and soft limits."""

from dataclasses import dataclass
from typing import Protocol

import highspy
import numpy as np

from gridreflex.control.online_lp.penalty import SEGMENTS, SoftLimits
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Floats, Ints

#: With more quantities than this near their limits, one step attends to the worst.
MAX_ROWS = 600
_ROWS_A_ROUND = 100
_SPARE_ROWS = 20
_NEGLIGIBLE = 1e-8


class Sensitivities(Protocol):
    def effect(self, moves: Floats, /) -> Floats: ...

    def rows(self, quantities: Ints, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Moves:
    """How far each control may go in this step, and what a unit of movement costs."""

    up: Floats
    down: Floats
    cost: float


class StepProgram:
    """One HiGHS model, kept with its basis from step to step.

    It holds only the quantities that have come into their penalty zone. After each solve, one
    sparse substitution finds those that the step would bring there, so that the result is that of
    the full problem.

    The columns are each control's rise, each control's fall, then each row's segments. The rows
    are the balance of each group of controls, then the quantities.
    """

    def __init__(self, sensitivities: Sensitivities, controls: int, group: Ints | None = None):
        self.sensitivities = sensitivities
        self._controls, self._group = controls, group
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._reset()

    def solve(self, limits: SoftLimits, moves: Moves) -> tuple[Floats, Floats]:
        """The best move of each control, and the change of each quantity that follows."""
        needed = limits.in_zone()[: MAX_ROWS // 2]
        if not (len(needed) and self._controls):
            return np.zeros(self._controls), np.zeros(len(limits.value))
        missing = self._absent(needed)
        if (
            len(self.quantities) + len(missing) > min(3 * len(needed) + _SPARE_ROWS, MAX_ROWS)
            or np.isnan(limits.value[self.quantities]).any()
        ):
            self._reset()
            missing = needed.tolist()
        while True:
            self._add(missing)
            step = self._run(limits, moves)
            if not step.any():
                return step, np.zeros(len(limits.value))
            change = self.sensitivities.effect(step)
            room = min(_ROWS_A_ROUND, MAX_ROWS - len(self.quantities))
            missing = self._absent(limits.in_zone(change))[:room]
            if not len(missing):
                return step, change

    def _absent(self, quantities: Ints) -> list[int]:
        return [quantity for quantity in quantities.tolist() if quantity not in self._held]

    def _reset(self) -> None:
        self._highs.clearModel()
        self.quantities: Ints = np.zeros(0, np.int64)
        self._held: set[int] = set()
        self._add_columns(2 * self._controls)
        self._balances = 0
        if self._group is not None:
            members = np.unique(self._group)[:, None] == self._group
            self._balances = len(members)
            self._add_rows(np.hstack([members, -1.0 * members]), segments=False)

    def _add_columns(self, count: int) -> None:
        self._highs.addVars(count, np.zeros(count), np.zeros(count))

    def _add(self, quantities: list[int]) -> None:
        if quantities:
            self._held.update(quantities)
            rows = self.sensitivities.rows(np.array(quantities))
            rows[np.abs(rows) < _NEGLIGIBLE] = 0.0
            self._add_rows(np.hstack([rows, -rows]), segments=True)
            self.quantities = np.append(self.quantities, quantities)

    def _add_rows(self, on_controls: Floats, *, segments: bool) -> None:
        count, first = len(on_controls), self._highs.getNumCol()
        row, column = np.nonzero(on_controls)
        values = on_controls[row, column]
        if segments:
            own = np.arange(count * 2 * SEGMENTS)
            self._add_columns(len(own))
            row, column = np.append(row, own // (2 * SEGMENTS)), np.append(column, first + own)
            values = np.append(values, np.where(own // SEGMENTS % 2, 1.0, -1.0))
        order = row.argsort(kind="stable")
        starts = row[order].searchsorted(np.arange(count)).astype(np.int32)
        zeros, columns = np.zeros(count), column[order].astype(np.int32)
        self._highs.addRows(count, zeros, zeros, len(order), starts, columns, values[order])

    def _run(self, limits: SoftLimits, moves: Moves) -> Floats:
        highs, controls = self._highs, self._controls
        room, lengths, slopes = limits.segments(self.quantities)
        upper = np.concatenate([moves.up, moves.down, lengths.transpose(1, 0, 2).ravel()])
        costs = np.full(len(upper), moves.cost)
        costs[2 * controls :] = np.concatenate([slopes, slopes], axis=1).ravel()
        columns = np.arange(len(upper), dtype=np.int32)
        highs.changeColsBounds(len(upper), columns, np.zeros(len(upper)), upper)
        highs.changeColsCost(len(upper), columns, costs)
        for row, (above, below) in enumerate(room.T.tolist(), self._balances):
            highs.changeRowBounds(row, -below, above)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self._run_cold()
        moved = np.array(highs.getSolution().col_value[: 2 * controls])
        step = moved[:controls] - moved[controls:]
        return np.asarray(np.minimum(np.maximum(step, -moves.down), moves.up))

    def _run_cold(self) -> None:
        """Standing still is always feasible, so a failure is the fault of the old basis."""
        self._highs.clearSolver()
        self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise NoSolutionError(f"HiGHS ended with {self._highs.modelStatusToString(status)}")
