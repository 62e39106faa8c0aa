"""A step program in HiGHS, for when it has too many rows for a dense tableau."""

import highspy
import numpy as np

from gridreflex.control.online_lp.penalty import SEGMENTS
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Floats


class KeptModel:
    """Kept with its basis from step to step. Rows may be added, but none may change.

    The columns are each control's rise, each control's fall, then each quantity's segments.
    """

    def __init__(self, balances: Floats) -> None:
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._balances = len(balances)
        self._add_columns(2 * balances.shape[1])
        self._add_rows(balances, segments=False)

    def best_step(
        self,
        effects: Floats,
        up: Floats,
        down: Floats,
        cost: float,
        room: Floats,
        lengths: Floats,
        slopes: Floats,
    ) -> Floats:
        """As `simplex.best_step`."""
        highs, controls = self._highs, len(up)
        self._add_rows(effects[highs.getNumRow() :], segments=True)
        upper = np.concatenate([up, down, lengths.transpose(1, 0, 2).ravel()])
        costs = np.full(len(upper), cost)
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
        return np.asarray(np.minimum(np.maximum(step, -down), up))

    def _run_cold(self) -> None:
        """Standing still is always feasible, so a failure is the fault of the old basis."""
        self._highs.clearSolver()
        self._highs.run()
        if (status := self._highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise NoSolutionError(f"HiGHS ended with {self._highs.modelStatusToString(status)}")

    def _add_columns(self, count: int) -> None:
        self._highs.addVars(count, np.zeros(count), np.zeros(count))

    def _add_rows(self, effects: Floats, *, segments: bool) -> None:
        if not len(effects):
            return
        on_controls = np.hstack([effects, -effects])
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
