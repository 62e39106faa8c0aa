"""A sparse convex QP, stated a block of variables or rows at a time."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix, diags

from gridreflex.grid.tables import Floats, Ints

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Qp:
    """Minimise x'Hx/2 + c'x, with `row_low <= rows @ x <= row_high` and `low <= x <= high`."""

    hessian: Any  # its upper triangle
    linear: Floats
    rows: Any
    row_low: Floats
    row_high: Floats
    low: Floats
    high: Floats

    def infeasibility(self, x: Floats) -> float:
        values = self.rows @ x
        gaps = self.row_low - values, values - self.row_high, self.low - x, x - self.high
        return float(np.concatenate(gaps).max(initial=0.0))


class _Stack:
    """Numbered items with two values each, and the matrix entries of those that are rows."""

    def __init__(self) -> None:
        self.count = 0
        self._values: list[Floats] = [np.zeros((2, 0))]
        self.entries: list[list[Any]] = [[np.zeros(0), np.zeros(0, int), np.zeros(0, int)]]

    def extend(self, shape: Shape, first: ArrayLike, second: ArrayLike) -> Ints:
        self._values.append(np.array([np.broadcast_to(v, shape).ravel() for v in (first, second)]))
        start, self.count = self.count, self.count + math.prod(shape)
        return np.arange(start, self.count).reshape(shape)

    def values(self) -> Floats:
        return np.hstack(self._values)

    def matrix(self, columns: int) -> Any:
        values, i, j = map(np.concatenate, zip(*self.entries, strict=True))
        kept = np.abs(values) > 1e-12
        return csc_matrix((values[kept], (i[kept], j[kept])), shape=(self.count, columns))


class Rows:
    """A block of linear expressions, which start at zero."""

    def __init__(self, stack: _Stack, numbers: Ints) -> None:
        self._stack, self._numbers = stack, numbers

    def add(self, factor: ArrayLike, variables: Ints, at: Any = ...) -> Self:
        """Add terms to the rows indexed by `at`. All three broadcast, and repeats add up."""
        parts = np.broadcast_arrays(np.asarray(factor, float), self._numbers[at], variables)
        self._stack.entries.append([part.ravel() for part in parts])
        return self

    def add_steps(self, variables: Ints, kept: ArrayLike = 1.0) -> Self:
        """Add x[l] - kept * x[l-1], with time along the first axis and nothing before it."""
        return self.add(1, variables).add(-np.asarray(kept), variables[:-1], np.s_[1:])


class Program:
    def __init__(self) -> None:
        self._variables, self._constraints, self._squares = _Stack(), _Stack(), _Stack()
        self._prices: list[tuple[Ints, ArrayLike]] = []

    def variables(self, shape: Shape, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Ints:
        return self._variables.extend(shape, low, high)

    def within(self, shape: Shape, low: ArrayLike, high: ArrayLike = np.inf) -> Rows:
        return Rows(self._constraints, self._constraints.extend(shape, low, high))

    def equal(self, shape: Shape, value: ArrayLike = 0.0) -> Rows:
        return self.within(shape, value, value)

    def near(self, shape: Shape, target: ArrayLike, weight: ArrayLike) -> Rows:
        """Expressions that cost `weight` times the square of their distance from `target`."""
        return Rows(self._squares, self._squares.extend(shape, target, weight))

    def price(self, variables: Ints, price: ArrayLike) -> None:
        self._prices.append((variables, price))

    def assembled(self) -> Qp:
        count = self._variables.count
        squares, (target, weight) = self._squares.matrix(count), self._squares.values()
        linear = -2 * squares.T @ (weight * target)
        for variables, price in self._prices:
            linear[variables] += price
        hessian = (2 * squares.T @ diags(weight) @ squares).tocoo()
        upper = hessian.row <= hessian.col
        entries = hessian.data[upper], (hessian.row[upper], hessian.col[upper])
        return Qp(
            csc_matrix(entries, shape=(count, count)),
            linear,
            self._constraints.matrix(count),
            *self._constraints.values(),
            *self._variables.values(),
        )


def at_first_step(shape: Shape, values: Floats) -> Floats:
    """Zeros, but for the first row: where a state's measured value enters its dynamics."""
    array = np.zeros(shape)
    array[0] = values
    return array
