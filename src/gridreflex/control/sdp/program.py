"""A cone program in W, solved relaxed by Clarabel or with W = V V^H by IPOPT."""

from dataclasses import dataclass
from typing import Any

import casadi
import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array, diags_array, vstack

from gridreflex.control.acopf import Problem, constant, take
from gridreflex.control.sdp.lifting import Lifting, Rows
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Complexes, Floats, Ints

#: A solve takes time as the sixth power of a block's size, and memory as the fourth.
MAX_BLOCK = 32
_ACCURACY = 1e-5  # accepted from a solve that stalls short of the solver's own 1e-8
# Overlapping blocks make the dual degenerate, and Clarabel's own 1e-8 then breaks down.
_REGULARISATIONS = 3e-7, 1e-5


class InfeasibleError(NoSolutionError):
    """The relaxation has no solution, which proves that the problem has none."""


@dataclass(frozen=True, eq=False)
class Optimum:
    x: Floats  # with the final 1
    value: float


def scaled(factors: ArrayLike, rows: Rows) -> Rows:
    """Each row times its factor."""
    column = np.broadcast_to(factors, rows.shape[0])
    return csr_array(diags_array(column) @ rows) if len(column) else rows


class Program:
    """The variables are those of the lifting, then the further ones. The last column is 1."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting = lifting
        self.cost = np.zeros(lifting.width)
        self._lower, self._upper = np.zeros(0), np.zeros(0)
        self._zero, self._positive = [self.constants([])], [self.constants([])]
        self._cones: list[list[Rows]] = []

    def constants(self, values: ArrayLike) -> Rows:
        column = np.asarray(values)
        at = np.arange(len(column)), np.full(len(column), self.lifting.width - 1)
        return csr_array((column, at), shape=(len(column), self.lifting.width))

    def add_variables(self, lower: Floats, upper: Floats, cost: ArrayLike = 0.0) -> Rows:
        columns = self.lifting.size + len(self._lower) + np.arange(len(lower))
        self.cost[columns] = cost
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        return self._select(columns)

    def _select(self, columns: Ints) -> Rows:
        ones = np.ones(len(columns)), (np.arange(len(columns)), columns)
        return csr_array(ones, shape=(len(columns), self.lifting.width))

    def equal(self, left: Rows, right: Rows) -> None:
        """In their real and imaginary parts."""
        difference = csr_array(vstack([(left - right).real, (left - right).imag]))
        difference.eliminate_zeros()
        self._zero.append(difference[np.flatnonzero(np.diff(difference.indptr))])

    def at_most(self, left: Rows, right: Rows) -> None:
        """In their real parts."""
        self._positive.append((right - left).real)

    def within(self, rows: Rows, lower: Floats, upper: Floats) -> None:
        equal, bounded = self._bounds(rows, lower, upper)
        self._zero.append(equal)
        self._positive.append(bounded)

    def _bounds(self, rows: Rows, lower: Floats, upper: Floats) -> tuple[Rows, Rows]:
        """Rows that are to be zero, and rows that are to be positive."""
        rows, fixed = csr_array(rows.real), lower == upper
        low, high = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        sides = rows[low] - self.constants(lower[low]), self.constants(upper[high]) - rows[high]
        return rows[fixed] - self.constants(lower[fixed]), csr_array(vstack(sides))

    def norm_at_most(self, parts: list[Rows], limit: Rows) -> None:
        """Row by row, the real parts' Euclidean norm is at most the limit."""
        if limit.shape[0]:
            self._cones.append([csr_array(rows.real) for rows in (limit, *parts)])

    def square_at_most(self, value: Rows, limit: Rows) -> None:
        """|value|^2 <= limit, for a complex value."""
        one = self.constants(np.ones(limit.shape[0]))
        self.norm_at_most([2 * value.real, 2 * value.imag, limit - one], limit + one)

    def relaxed(self) -> Optimum:
        """With W positive semidefinite. The value is a lower bound on that of `exact`."""
        if (size := max(map(len, self.lifting.cliques))) > MAX_BLOCK:
            raise NoSolutionError(
                f"the relaxation needs a block of {size} nodes, and the most is {MAX_BLOCK}"
            )
        own = self._select(self.lifting.size + np.arange(len(self._lower)))
        fixed, bounded = self._bounds(own, self._lower, self._upper)
        blocks = [vstack([*self._zero, fixed]), vstack([*self._positive, bounded])]
        cones = [
            clarabel.ZeroConeT(blocks[0].shape[0]),
            clarabel.NonnegativeConeT(blocks[1].shape[0]),
        ]
        for parts in self._cones:
            count = parts[0].shape[0]
            cone_by_cone = np.arange(count * len(parts)).reshape(len(parts), count).T.ravel()
            blocks.append(csr_array(vstack(parts))[cone_by_cone])
            cones += [clarabel.SecondOrderConeT(len(parts))] * count
        for clique in self.lifting.cliques:
            blocks.append(_real_triangle(self.lifting, clique))
            cones.append(clarabel.PSDTriangleConeT(2 * len(clique)))
        return _solve_cones(self.cost, csc_array(vstack(blocks)), cones)

    def exact(self, start_pu: Complexes, roots: Ints) -> Optimum:
        """A local optimum with W = V V^H, from these node voltages. Roots keep their angle."""
        lifting, problem = self.lifting, Problem()
        unused = ~np.isin(np.arange(lifting.nodes), lifting.first)
        vm, va = np.where(unused, 1.0, np.abs(start_pu)), np.angle(start_pu)
        pinned = unused | np.isin(np.arange(lifting.nodes), roots)
        vm = problem.add_variables(vm, np.where(unused, 1, 0.01), np.where(unused, 1, np.inf))
        va = problem.add_variables(va, np.where(pinned, va, -np.inf), np.where(pinned, va, np.inf))
        size = take(vm, lifting.first) * take(vm, lifting.second)
        across = take(va, lifting.first) - take(va, lifting.second)
        x = casadi.vertcat(
            size * casadi.cos(across),
            take(size * casadi.sin(across), np.flatnonzero(lifting.crossed)),
            problem.add_variables(np.zeros(len(self._lower)), self._lower, self._upper),
            1,
        )
        problem.constrain(_evaluate(vstack(self._zero), x), 0.0, 0.0)
        problem.constrain(_evaluate(vstack(self._positive), x), 0.0, np.inf)
        for limit, *parts in self._cones:
            room = _evaluate(limit, x) ** 2 - sum(_evaluate(part, x) ** 2 for part in parts)
            problem.constrain(room, 0.0, np.inf)
        solution = problem.minimise(casadi.dot(casadi.DM(self.cost), x))
        return Optimum(solution.value(x), solution.objective)


def _evaluate(rows: Rows, x: Any) -> Any:
    matrix = csr_array(rows.real)
    matrix.eliminate_zeros()
    return constant(matrix) @ x


def _real_triangle(lifting: Lifting, clique: Ints) -> Rows:
    """[[Re W, -Im W], [Im W, Re W]] as Clarabel takes it: its upper triangle by columns."""
    column, row = np.tril_indices(2 * len(clique))
    turn = np.where((row < len(clique)) & (column >= len(clique)), 1j, 1.0)
    entries = lifting.entries(clique[row % len(clique)], clique[column % len(clique)])
    return scaled(turn * np.where(row == column, 1.0, np.sqrt(2)), entries).real


def _solve_cones(cost: Floats, rows: Rows, cones: list[Any]) -> Optimum:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "faer"
    settings.chordal_decomposition_enable = False
    settings.reduced_tol_feas = _ACCURACY
    rows.eliminate_zeros()
    count, scale = len(cost) - 1, max(np.abs(cost).max(), 1e-12)
    problem = cost[:count] / scale, -rows[:, :count], rows[:, [count]].toarray().ravel(), cones
    for regularisation in _REGULARISATIONS:
        settings.static_regularization_constant = regularisation
        found = clarabel.DefaultSolver(csc_array((count, count)), *problem, settings).solve()
        status = str(found.status)
        if "PrimalInfeasible" in status:
            raise InfeasibleError("the relaxation is infeasible")
        if "Solved" in status:
            return Optimum(np.append(found.x, 1.0), min(found.obj_val, found.obj_val_dual) * scale)
    raise NoSolutionError(f"Clarabel did not solve the relaxation ({status})")
