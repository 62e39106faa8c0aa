"""Compiled triangular solves, in place, on a matrix stored by rows without its diagonal."""

from typing import Any

from numpy.typing import NDArray

from gridreflex.compiled import compiled

Array = NDArray[Any]


@compiled
def substitute(
    start: Array, column: Array, value: Array, inverse_diagonal: Array, order: Array, x: Array
) -> None:
    for i in order:
        total = x[i]
        for entry in range(start[i], start[i + 1]):
            total -= value[entry] * x[column[entry]]
        x[i] = total * inverse_diagonal[i]


@compiled
def substitute_columns(
    start: Array, column: Array, value: Array, inverse_diagonal: Array, order: Array, x: Array
) -> None:
    """For every column of x at once, which the processor's vector units do almost for free."""
    width = x.shape[1]
    total = x[0].copy()
    for i in order:
        for k in range(width):
            total[k] = x[i, k]
        for entry in range(start[i], start[i + 1]):
            j, factor = column[entry], value[entry]
            for k in range(width):
                total[k] -= factor * x[j, k]
        for k in range(width):
            x[i, k] = total[k] * inverse_diagonal[i]
