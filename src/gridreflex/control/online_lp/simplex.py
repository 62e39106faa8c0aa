"""A dual simplex on a dense tableau, for step programs of few rows.

These take a handful of pivots, so a general solver spends nearly all its time on getting ready.
Standing still is dual feasible, since no cost is negative. So there is no first phase and no basis
to keep, and the answer depends on the program alone.
"""

import heapq

import numpy as np

from gridreflex.compiled import kernel, reads, writes
from gridreflex.grid.tables import Floats, Ints

_FEASIBLE = 1e-10
_LEAST_PIVOT = 1e-9
_PROVEN = 1e-9  # the error allowed in a row, and the relative gap between objective and bound
_PIVOTS_A_ROW = 20
_VECTOR, _MATRIX = writes(float), writes(float, 2)


@kernel(*[_VECTOR] * 5, float)
def _entering(
    row: Floats, reduced: Floats, x: Floats, low: Floats, high: Floats, needed: float
) -> int:
    """The long-step ratio test, for a basic variable that must change by `needed`.

    The cheapest columns that help go to their other bound, until one is enough. -1 if none is.
    """
    helpers = [
        (abs(reduced[j] / row[j]), -abs(row[j]), j)
        for j in range(len(x))
        if (-row[j] if x[j] == low[j] else row[j]) * needed > 0
        and abs(row[j]) > _LEAST_PIVOT
        and high[j] > low[j]
    ]
    heapq.heapify(helpers)  # most of the order is never needed
    left = abs(needed)
    while helpers:
        j = heapq.heappop(helpers)[2]
        left -= abs(row[j]) * (high[j] - low[j])
        if left <= _FEASIBLE:
            return j
        x[j] = high[j] if x[j] == low[j] else low[j]
    return -1


@kernel(_MATRIX, int, int)
def _pivot(tableau: Floats, leaving: int, entering: int) -> None:
    row, inverse = tableau[leaving], 1 / tableau[leaving, entering]
    for j in range(len(row)):
        row[j] *= inverse
    row[entering] = 1.0
    for i in range(len(tableau)):
        other, factor = tableau[i], tableau[i, entering]
        if i != leaving and factor != 0:
            for j in range(len(row)):
                other[j] -= factor * row[j]


@kernel(_MATRIX, writes(int), *[_VECTOR] * 3)
def _most_infeasible(tableau: Floats, basis: Ints, x: Floats, low: Floats, high: Floats) -> int:
    """Bring the basic variables up to date, and give the row of the worst. -1 if all fit."""
    worst, largest = -1, _FEASIBLE
    for i in range(len(basis)):
        basic, row, total = basis[i], tableau[i], 0.0
        x[basic] = 0.0
        for j in range(len(x)):
            total -= row[j] * x[j]
        x[basic] = total
        beyond = max(low[basic] - total, total - high[basic])
        if beyond > largest:
            worst, largest = i, beyond
    return worst


@kernel(_MATRIX, *[_VECTOR] * 4)
def _is_optimal(program: Floats, prices: Floats, x: Floats, low: Floats, high: Floats) -> bool:
    """By duality, from the program as it was given, so that no rounding in a pivot can mislead."""
    rows, objective, gap = len(prices), 0.0, 0.0
    for i in range(rows):
        total = 0.0
        for j in range(len(x)):
            total += program[i, j] * x[j]
        if not abs(total) <= _PROVEN:
            return False
    for j in range(len(x)):
        reduced = program[rows, j]
        for i in range(rows):
            reduced += prices[i] * program[i, j]
        objective += program[rows, j] * x[j]
        if low[j] > high[j] + _FEASIBLE:
            return False
        if reduced > 0:
            gap += reduced * (x[j] - low[j])
        elif high[j] < np.inf or not reduced > -_PROVEN * program[rows, j]:
            gap += reduced * (x[j] - high[j])
    return gap <= _PROVEN * objective + 1e-14


@kernel(_MATRIX, *[_VECTOR] * 3)
def _minimise(program: Floats, x: Floats, low: Floats, high: Floats) -> bool:
    """Each row times x is zero, but for the last, the costs. The first columns are an identity."""
    rows, tableau = len(program) - 1, program.copy()
    basis = np.empty(rows, np.int64)
    for i in range(rows):
        basis[i] = i
    for _ in range(_PIVOTS_A_ROW * rows):
        i = _most_infeasible(tableau, basis, x, low, high)
        if i < 0:
            return _is_optimal(program, tableau[rows, :rows], x, low, high)
        basic = basis[i]
        bound = low[basic] if x[basic] < low[basic] else high[basic]
        tableau[i, basic] = 0.0  # so that it is no candidate
        basis[i] = _entering(tableau[i], tableau[rows], x, low, high, bound - x[basic])
        if basis[i] < 0:
            break
        tableau[i, basic], x[basic] = 1.0, bound
        _pivot(tableau, i, basis[i])
    return False


@kernel(_MATRIX, reads(float), reads(float), float, _MATRIX, writes(float, 3), _MATRIX)
def best_step(
    effects: Floats,
    up: Floats,
    down: Floats,
    cost: float,
    room: Floats,
    lengths: Floats,
    slopes: Floats,
) -> tuple[Floats, bool]:
    """The move of each control, and whether it is proven to be the best.

    `effects` has a row for each balance, then for each quantity of `SoftLimits.segments`.
    """
    (rows, controls), (quantities, segments) = effects.shape, slopes.shape
    columns = rows + 2 * controls + 2 * quantities * segments
    program = np.zeros((rows + 1, columns))
    x, low, high = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    for k in range(controls):
        rise, fall = rows + k, rows + controls + k
        high[rise], high[fall], program[rows, rise], program[rows, fall] = (
            up[k],
            down[k],
            cost,
            cost,
        )
        for i in range(rows):
            program[i, rise], program[i, fall] = -effects[i, k], effects[i, k]
    for i in range(rows):
        program[i, i] = 1.0
    j = rows + 2 * controls
    for k in range(quantities):
        i = rows - quantities + k
        low[i], high[i] = -room[1, k], room[0, k]
        for side in range(2):
            for s in range(segments):
                program[i, j], program[rows, j] = 1 - 2 * side, slopes[k, s]
                high[j] = lengths[side, k, s]
                j += 1
    proven, step = _minimise(program, x, low, high), np.empty(controls)
    for k in range(controls):
        step[k] = min(max(x[rows + k] - x[rows + controls + k], -down[k]), up[k])
    return step, proven
