"""Compiled loops for the normal equations, G = H* W H = L D L*, on a fixed sparsity pattern.

H is stored by rows. Each column of L starts with its diagonal entry, which holds D. Arrays are
passed in pairs: `*_start` says where each row's or column's entries begin in the next array.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridreflex.compiled import COMPLEXES, FLAGS, INTS, REALS, kernel, reads, writes

Array = NDArray[Any]

_INDICES = writes(np.uint32)
_MATRIX, _TRANSPOSED = (_INDICES, _INDICES, COMPLEXES), (_INDICES,) * 3
_FUSED = {"fastmath": {"contract"}}  # a product and a sum in one instruction


@kernel(REALS, REALS, REALS, float, float)
def rescale(magnitude: Array, floor: Array, scale: Array, below: float, above: float) -> bool:
    """Follow the magnitudes that have left the band around their scale. True if any has."""
    moved = False
    for row in range(len(scale)):
        now = floor[row] if magnitude[row] < floor[row] else magnitude[row]
        if now < below * scale[row] or now > above * scale[row]:
            scale[row], moved = now, True
    return moved


@kernel(FLAGS, REALS, REALS, INTS, FLAGS)
def set_weights(
    used: Array, scale: Array, weight: Array, first_column: Array, dirty: Array
) -> None:
    for row in range(len(weight)):
        new = 1 / scale[row] ** 2 if used[row] else 0.0
        if new != weight[row]:
            weight[row], dirty[first_column[row]] = new, True


@kernel(_MATRIX, COMPLEXES, INTS, FLAGS)
def set_entries(
    h: tuple[Array, Array, Array], coefficients: Array, order: Array, dirty: Array
) -> None:
    h_start, h_column, h_value = h
    for row in range(len(h_start) - 1):
        for q in range(h_start[row], h_start[row + 1]):
            if h_value[q] != coefficients[order[q]]:
                h_value[q], dirty[h_column[h_start[row]]] = coefficients[order[q]], True


@kernel(_MATRIX, _TRANSPOSED, _MATRIX, _TRANSPOSED, REALS, FLAGS, float, COMPLEXES, **_FUSED)
def factorise(
    h: tuple[Array, Array, Array],
    h_by_column: tuple[Array, Array, Array],
    factor: tuple[Array, Array, Array],
    factor_by_row: tuple[Array, Array, Array],
    weight: Array,
    dirty: Array,
    least_pivot: float,
    work: Array,
) -> bool:
    """Recompute the dirty columns and their ancestors in the elimination tree, left-looking.

    A column whose pivot is too small is taken out of the system and left marked as dirty.
    True if there is one.
    """
    h_start, h_column, h_value = h
    column_start, column_row, column_entry = h_by_column
    l_start, l_row, l_value = factor
    row_start, row_column, row_entry = factor_by_row
    weak = False
    for j in range(len(dirty)):
        if not dirty[j]:
            continue
        for p in range(column_start[j], column_start[j + 1]):
            row, entry = column_row[p], column_entry[p]
            scaled = weight[row] * h_value[entry]
            for q in range(entry, h_start[row + 1]):
                work[h_column[q]] += h_value[q].conjugate() * scaled
        for p in range(row_start[j], row_start[j + 1] - 1):
            k, entry = row_column[p], row_entry[p]
            scaled = l_value[l_start[k]].real * l_value[entry].conjugate()
            for q in range(entry, l_start[k + 1]):
                work[l_row[q]] -= l_value[q] * scaled
        pivot, work[j] = work[j].real, 0
        dirty[j] = not pivot > least_pivot
        weak |= dirty[j]
        inverse = 0.0 if dirty[j] else 1 / pivot
        l_value[l_start[j]] = 1.0 if dirty[j] else pivot
        for q in range(l_start[j] + 1, l_start[j + 1]):
            l_value[q], work[l_row[q]] = work[l_row[q]] * inverse, 0
        if l_start[j] + 1 < l_start[j + 1]:
            dirty[l_row[l_start[j] + 1]] = True
    return weak


@kernel(
    _MATRIX,
    _MATRIX,
    REALS,
    INTS,
    FLAGS,
    reads(complex),
    COMPLEXES,
    COMPLEXES,
    REALS,
    **_FUSED,
)
def solve(
    h: tuple[Array, Array, Array],
    factor: tuple[Array, Array, Array],
    weight: Array,
    place: Array,
    observable: Array,
    measured: Array,
    voltage: Array,
    fitted: Array,
    squares: Array,
) -> tuple[float, float]:
    """Fill in the voltages, and every row's fitted value and weighted square.

    Returns the sum of the squares, and the largest.
    """
    state, total, largest = np.zeros(len(place), np.complex128), 0.0, 0.0
    h_start, h_column, h_value = h
    l_start, l_row, l_value = factor
    for row in range(len(weight)):
        if weight[row] > 0:
            scaled = weight[row] * measured[row]
            for q in range(h_start[row], h_start[row + 1]):
                state[h_column[q]] += h_value[q].conjugate() * scaled
    for j in range(len(state)):
        value = state[j]
        for q in range(l_start[j] + 1, l_start[j + 1]):
            state[l_row[q]] -= l_value[q] * value
    for j in range(len(state) - 1, -1, -1):
        value = state[j] * (1 / l_value[l_start[j]].real)
        for q in range(l_start[j] + 1, l_start[j + 1]):
            value -= l_value[q].conjugate() * state[l_row[q]]
        state[j] = value
    for row in range(len(weight)):
        value = 0j
        for q in range(h_start[row], h_start[row + 1]):
            value += h_value[q] * state[h_column[q]]
        fitted[row], residual = value, measured[row] - value
        squares[row] = weight[row] * (residual.real**2 + residual.imag**2) if weight[row] > 0 else 0
        total, largest = total + squares[row], max(largest, squares[row])
    for bus in range(len(place)):
        voltage[bus] = state[place[bus]] if observable[bus] else np.nan
    return total, largest


@kernel(_MATRIX, _TRANSPOSED, _MATRIX, COMPLEXES, INTS, REALS, **_FUSED)
def row_variances(
    h: tuple[Array, Array, Array],
    h_by_column: tuple[Array, Array, Array],
    factor: tuple[Array, Array, Array],
    inverse: Array,
    place: Array,
    variance: Array,
) -> None:
    """Add up the diagonal of H inv(G) H*, from inv(G) on L's pattern (Takahashi's recurrence).

    `inverse` and `variance` come zeroed, and `place` is scratch space filled with -1.
    """
    h_start, h_column, h_value = h
    column_start, column_row, column_entry = h_by_column
    l_start, l_row, l_value = factor
    for j in range(len(place) - 1, -1, -1):
        first, end = np.int64(l_start[j]), np.int64(l_start[j + 1])
        for p in range(first, end):
            place[l_row[p]] = p
        for p in range(first + 1, end):
            k = l_row[p]
            inverse[p] -= inverse[l_start[k]] * l_value[p]
            for q in range(l_start[k] + 1, l_start[k + 1]):
                other = place[l_row[q]]
                if first <= other < end:
                    inverse[other] -= inverse[q] * l_value[p]
                    inverse[p] -= inverse[q].conjugate() * l_value[other]
        diagonal = 1 / l_value[first].real
        for p in range(first + 1, end):
            diagonal -= (l_value[p].conjugate() * inverse[p]).real
        inverse[first] = diagonal
        for p in range(column_start[j], column_start[j + 1]):
            row, entry = column_row[p], column_entry[p]
            total = h_value[entry] * diagonal
            for q in range(entry + 1, h_start[row + 1]):
                total += 2 * h_value[q] * inverse[place[h_column[q]]]
            variance[row] += (total * h_value[entry].conjugate()).real


@kernel(_MATRIX, int, COMPLEXES)
def state_variance(factor: tuple[Array, Array, Array], column: int, work: Array) -> float:
    """One diagonal entry of inv(G), from the path between its column and the tree's root."""
    l_start, l_row, l_value = factor
    j, total = np.int64(column), 0.0
    work[j] = 1
    while True:
        value, work[j] = work[j], 0
        total += (value.real**2 + value.imag**2) / l_value[l_start[j]].real
        if l_start[j] + 1 == l_start[j + 1]:
            return float(total)
        for q in range(l_start[j] + 1, l_start[j + 1]):
            work[l_row[q]] -= l_value[q] * value
        j = np.int64(l_row[l_start[j] + 1])
