"""The form that problems 23 and 26 share: bounded moves, their cost, and soft limits."""

from dataclasses import dataclass
from typing import Protocol

import highspy
import numpy as np
from scipy.sparse import csr_array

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
        missing = needed[~np.isin(needed, self.quantities)]
        if (
            len(self.quantities) + len(missing) > min(3 * len(needed) + _SPARE_ROWS, MAX_ROWS)
            or np.isnan(limits.value[self.quantities]).any()
        ):
            self._reset()
            missing = needed
        while True:
            self._add(missing)
            step = self._run(limits, moves)
            change = self.sensitivities.effect(step)
            reached = limits.in_zone(change)
            room = min(_ROWS_A_ROUND, MAX_ROWS - len(self.quantities))
            missing = reached[~np.isin(reached, self.quantities)][:room]
            if not len(missing):
                return step, change

    def _reset(self) -> None:
        self._highs.clearModel()
        self.quantities: Ints = np.zeros(0, np.int64)
        self._add_columns(2 * self._controls)
        self._balances = 0
        if self._group is not None:
            members = np.unique(self._group)[:, None] == self._group
            self._balances = len(members)
            self._add_rows(np.hstack([members, -1.0 * members]), segments=False)

    def _add_columns(self, count: int) -> None:
        self._highs.addVars(count, np.zeros(count), np.zeros(count))

    def _add(self, quantities: Ints) -> None:
        if len(quantities):
            rows = self.sensitivities.rows(quantities)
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
        matrix = csr_array((values, (row, column)), shape=(count, self._highs.getNumCol()))
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        zeros = np.zeros(count)
        self._highs.addRows(count, zeros, zeros, matrix.nnz, starts, columns, matrix.data)

    def _run(self, limits: SoftLimits, moves: Moves) -> Floats:
        highs, controls = self._highs, self._controls
        room, lengths, slopes = limits.segments(self.quantities)
        upper = np.concatenate([moves.up, moves.down, lengths.transpose(1, 0, 2).ravel()])
        costs = np.append(np.full(2 * controls, moves.cost), np.tile(slopes, 2))
        columns = np.arange(len(upper), dtype=np.int32)
        highs.changeColsBounds(len(upper), columns, np.zeros(len(upper)), upper)
        highs.changeColsCost(len(upper), columns, costs)
        for row, (above, below) in enumerate(room.T.tolist(), self._balances):
            highs.changeRowBounds(row, -below, above)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()  # standing still is always feasible, so the old basis is at fault
            highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise NoSolutionError(f"HiGHS ended with {highs.modelStatusToString(status)}")
        rise, fall = np.reshape(highs.getSolution().col_value[: 2 * controls], (2, controls))
        return np.asarray(np.clip(rise - fall, -moves.down, moves.up))
