"""The form that problems 23 and 26 share: bounded moves, their cost, and soft limits."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridreflex.control.online_lp.highs import KeptModel
from gridreflex.control.online_lp.penalty import SoftLimits
from gridreflex.control.online_lp.simplex import best_step
from gridreflex.grid.tables import Floats, Ints

#: With more quantities than this near their limits, one step attends to the worst.
MAX_ROWS = 600
_ROWS_A_ROUND = 100
_SPARE_ROWS = 20
_NEGLIGIBLE = 1e-8
# Up to here the dense simplex beats a cold HiGHS, whatever the number of controls, and an
# emergency's first step is cold.
_DENSE_ROWS = 30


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
    """A linear program whose rows are kept from step to step.

    It holds only the quantities that have come into their penalty zone. After each solve, one
    sparse substitution finds those that the step would bring there, so that the result is that of
    the full problem.

    The rows are the balance of each group of controls, then the quantities. A small program goes
    to the compiled simplex. HiGHS takes the others, and any whose optimum that cannot prove.
    """

    def __init__(self, sensitivities: Sensitivities, controls: int, group: Ints | None = None):
        self.sensitivities = sensitivities
        self._controls, self._balances = controls, np.zeros((0, controls))
        if group is not None:
            self._balances = 1.0 * (np.unique(group)[:, None] == group)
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
        self.quantities: Ints = np.zeros(0, np.int64)
        self._held: set[int] = set()
        self._effects = self._balances
        self._kept: KeptModel | None = None

    def _add(self, quantities: list[int]) -> None:
        if quantities:
            self._held.update(quantities)
            added = np.array(quantities)
            rows = self.sensitivities.rows(added)
            rows[np.abs(rows) < _NEGLIGIBLE] = 0.0
            self._effects = np.ascontiguousarray(np.concatenate([self._effects, rows]))
            self.quantities = np.concatenate([self.quantities, added])

    def _run(self, limits: SoftLimits, moves: Moves) -> Floats:
        program = self._effects, moves.up, moves.down, moves.cost, *limits.segments(self.quantities)
        if len(self._effects) <= _DENSE_ROWS:
            step, proven = best_step(*program)
            if proven:
                return step
        self._kept = self._kept or KeptModel(self._balances)
        return self._kept.best_step(*program)
