"""Sparse AC optimal power flow on IPOPT, in parts that a caller puts together.

    problem = Problem()
    grid = AcGrid(problem, network)
    p_pu, q_pu = grid.add_generators()
    grid.add_balance(grid.at_buses(units.bus, p_pu), grid.at_buses(units.bus, q_pu))
    grid.add_flow_limits()
    solution = problem.minimise(casadi.sumsqr(p_pu))

One problem may hold several grids, such as the states before and after an outage. Expressions are
whole vectors, so that the graph has the same few nodes at any number of buses.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array

from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network, admittances, islands
from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.tables import Complexes, Floats, Ints

Expression: TypeAlias = Any  # a column of casadi.MX

_MAX_RESIDUAL = 1e-6
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 300,
    "tol": 1e-7,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 0.0,
}


def constant(matrix: Any) -> Any:
    """A real scipy sparse matrix as a casadi one, to multiply expressions with `@`."""
    matrix = csc_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    height, width = matrix.shape
    pattern = casadi.Sparsity(height, width, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data)


def take(vector: Expression, rows: Ints) -> Expression:
    """These rows as a column, which plain indexing does not give for a vector of one."""
    return vector[rows.tolist(), 0]


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum whose constraints have been checked."""

    objective: float
    iterations: int
    variables: Expression
    values: Floats

    def value(self, expression: Expression) -> Floats:
        evaluate = casadi.Function("value", [self.variables], [expression])
        return np.array(evaluate(self.values), np.float64).ravel()


class Problem:
    """A nonlinear program that is built a block at a time. Bounds may be scalars or infinite."""

    def __init__(self) -> None:
        self._variables: list[Expression] = []
        self._constraints: list[Expression] = []
        self._columns: list[Floats] = []  # lower, upper and start
        self._rows: list[Floats] = [np.zeros((2, 0))]

    def add_variables(self, start: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Expression:
        """As many variables as `start` has values."""
        block = np.array(np.broadcast_arrays(lower, upper, np.atleast_1d(start)), np.float64)
        self._columns.append(block)
        self._variables.append(casadi.MX.sym(f"x{len(self._variables)}", block.shape[1]))
        return self._variables[-1]

    def constrain(self, expression: Expression, lower: ArrayLike, upper: ArrayLike) -> None:
        if size := expression.numel():
            self._constraints.append(casadi.densify(expression))
            self._rows.append(np.array([np.broadcast_to(side, size) for side in (lower, upper)]))

    def minimise(self, objective: Expression, **ipopt_options: Any) -> Solution:
        """Raises NoSolutionError unless IPOPT ends at an optimum that meets the constraints."""
        lower, upper, start = np.hstack(self._columns)
        low, high = np.hstack(self._rows)
        if (lower > upper).any() or (low > high).any():
            raise NoSolutionError("a lower limit is above its upper limit")
        variables = casadi.vertcat(*self._variables)
        program = {"x": variables, "f": objective, "g": casadi.vertcat(*self._constraints)}
        options: dict[str, Any] = {
            "ipopt": _IPOPT | ipopt_options,
            "print_time": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "show_eval_warnings": False,
        }
        solver = casadi.nlpsol("acopf", "ipopt", program, options)
        found = solver(x0=start.clip(lower, upper), lbx=lower, ubx=upper, lbg=low, ubg=high)
        report, rows = solver.stats(), np.array(found["g"]).ravel()
        residual = np.maximum(low - rows, rows - high).max(initial=0.0)
        if not (report["success"] and residual <= _MAX_RESIDUAL):
            status = report["return_status"].replace("_", " ").lower()
            raise NoSolutionError(f"IPOPT found no solution ({status})")
        values = np.array(found["x"]).ravel()
        return Solution(float(found["f"]), report["iter_count"], variables, values)


class AcGrid:
    """One network's voltages within their limits, and the currents and powers that follow.

    All is in per unit and radians, and vectors follow the rows of the network's tables. Each
    island's reference keeps its starting angle. Dead buses have no equations.
    """

    def __init__(self, problem: Problem, network: Network, start: Complexes | None = None) -> None:
        self.problem, self.network = problem, network
        self.admittances, self.islands = admittances(network), islands(network)
        buses, live = network.buses, self.islands.energised
        start = buses.voltage_pu if start is None else start
        start = np.where(live & (np.abs(start) > 0), start, 1.0)
        angle, free = np.angle(start), live.copy()
        free[self.islands.reference] = False
        self.vm_pu = problem.add_variables(
            np.abs(start), np.where(live, buses.vmin_pu, 1.0), np.where(live, buses.vmax_pu, 1.0)
        )
        self.va_rad = problem.add_variables(
            angle, np.where(free, -np.inf, angle), np.where(free, np.inf, angle)
        )
        self.real = self.vm_pu * casadi.cos(self.va_rad)
        self.imag = self.vm_pu * casadi.sin(self.va_rad)

    def times_voltage(self, matrix: ComplexMatrix) -> tuple[Expression, Expression]:
        """The real and imaginary parts of a complex matrix times the bus voltages."""
        g, b = constant(matrix.real), constant(matrix.imag)
        return g @ self.real - b @ self.imag, b @ self.real + g @ self.imag

    def power(self, admittance: ComplexMatrix, bus: Ints) -> tuple[Expression, Expression]:
        """P and Q of the currents that the rows of `admittance` give, each at its `bus`."""
        i_re, i_im = self.times_voltage(admittance)
        v_re, v_im = take(self.real, bus), take(self.imag, bus)
        return v_re * i_re + v_im * i_im, v_im * i_re - v_re * i_im

    def at_buses(self, bus: Ints, values: Expression) -> Expression:
        """Add up values by bus."""
        shape = len(self.network.buses), len(bus)
        return constant(csc_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape)) @ values

    def add_generators(self) -> tuple[Expression, Expression]:
        """P and Q of every generator within its limits; zero out of service."""
        units, on, base = (
            self.network.generators,
            self.network.active_generators,
            self.network.base_mva,
        )
        p_pu, q_pu = (
            self.problem.add_variables(*np.where(on, columns, 0.0) / base)
            for columns in (
                (units.p_mw, units.pmin_mw, units.pmax_mw),
                (units.q_mvar, units.qmin_mvar, units.qmax_mvar),
            )
        )
        return p_pu, q_pu

    def add_balance(self, p_pu: Expression, q_pu: Expression) -> None:
        """At each bus, this supply meets the network's load and what flows away."""
        buses, live = self.network.buses, np.flatnonzero(self.islands.energised)
        injected = self.power(self.admittances.bus[live], live)
        loads = buses.load_mw, buses.load_mvar
        for supply, away, load in zip((p_pu, q_pu), injected, loads, strict=True):
            load_pu = load[live] / self.network.base_mva
            self.problem.constrain(take(supply, live) - away, load_pu, load_pu)

    def add_flow_limits(self) -> None:
        """The apparent power at both ends of each rated branch is within its rating."""
        y, network = self.admittances, self.network
        rating_pu = network.branches.rating_mva / network.base_mva
        live = network.active_branches & self.islands.energised[y.from_bus]
        rows = np.flatnonzero(live & np.isfinite(rating_pu))
        if not len(rows):
            return
        for end, bus in ((y.from_end, y.from_bus), (y.to_end, y.to_bus)):
            p_pu, q_pu = self.power(end[rows], bus[rows])
            self.problem.constrain((p_pu**2 + q_pu**2) / rating_pu[rows] ** 2, -np.inf, 1.0)

    def voltage_pu(self, solution: Solution) -> Complexes:
        """Zero on dead buses."""
        voltage = solution.value(self.real) + 1j * solution.value(self.imag)
        return np.asarray(voltage * self.islands.energised, np.complex128)
