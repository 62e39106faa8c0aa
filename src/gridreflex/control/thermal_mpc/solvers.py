"""Solves a QP, and returns only what a solver calls solved and a second look finds feasible."""

from typing import Any, Literal

import numpy as np
from scipy.sparse import csc_matrix, identity, vstack

from gridreflex.control.thermal_mpc.program import Qp
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Floats

SolverName = Literal["piqp", "osqp", "clarabel"]

_FEASIBLE = 1e-5
_OSQP_TOLERANCE = 1e-7  # at 1e-5, moves are wrong by megawatts
_OSQP_ITERATIONS = 4000


class Solver:
    """Tries its first choice, then the interior-point solvers, and keeps OSQP's warm start."""

    def __init__(self, first: SolverName = "piqp") -> None:
        self._order = list(dict.fromkeys([first, "piqp", "clarabel"]))
        self._last: Floats = np.zeros(0)
        self._last_duals: Floats = np.zeros(0)
        self.used = ""

    def solve(self, qp: Qp) -> Floats:
        verdicts = []
        for name in self._order:
            x, status = {"piqp": _piqp, "clarabel": _clarabel, "osqp": self._osqp}[name](qp)
            if x is not None and qp.infeasibility(x) <= _FEASIBLE:
                self._last, self.used = x, name
                return x
            verdicts.append(f"{name}: {status if x is None else 'inaccurate'}")
        raise NoSolutionError("; ".join(verdicts))

    def _osqp(self, qp: Qp) -> tuple[Floats | None, str]:
        import osqp

        rows, low, high = _with_bounds_as_rows(qp)
        solver = osqp.OSQP()
        solver.setup(
            *(qp.hessian, qp.linear, csc_matrix(rows), low, high),
            eps_abs=_OSQP_TOLERANCE,
            eps_rel=_OSQP_TOLERANCE,
            max_iter=_OSQP_ITERATIONS,
            adaptive_rho_interval=50,  # by count, not by the clock, so that runs repeat
            verbose=False,
        )
        if len(self._last):
            # Controls come first, so they keep their places when lines are added or dropped.
            start, kept = np.zeros(len(qp.low)), min(len(qp.low), len(self._last))
            start[:kept] = self._last[:kept]
            same = len(self._last_duals) == len(low)
            solver.warm_start(x=start, y=self._last_duals if same else None)
        result = solver.solve(raise_error=False)
        status = str(result.info.status)
        self._last_duals = np.zeros(0) if "infeasible" in status else np.array(result.y)
        return np.array(result.x) if status == "solved" else None, status


def _with_bounds_as_rows(qp: Qp) -> tuple[Any, Floats, Floats]:
    rows = vstack([qp.rows, identity(len(qp.low))], format="csr")
    low, high = np.r_[qp.row_low, qp.low], np.r_[qp.row_high, qp.high]
    bounded = np.isfinite(low) | np.isfinite(high)
    return rows[bounded], low[bounded], high[bounded]


def _piqp(qp: Qp) -> tuple[Floats | None, str]:
    import piqp

    rows, equal = qp.rows.tocsr(), qp.row_low == qp.row_high
    other = ~equal & (np.isfinite(qp.row_low) | np.isfinite(qp.row_high))
    solver = piqp.SparseSolver()
    solver.settings.max_iter = 100
    solver.setup(
        *(qp.hessian, qp.linear, rows[equal].tocsc(), qp.row_low[equal]),
        *(rows[other].tocsc(), qp.row_low[other], qp.row_high[other], qp.low, qp.high),
    )
    status = solver.solve()
    text = status.name.removeprefix("PIQP_").lower().replace("_", " ")
    return np.array(solver.result.x) if status == piqp.PIQP_SOLVED else None, text


def _clarabel(qp: Qp) -> tuple[Floats | None, str]:
    import clarabel

    rows, low, high = _with_bounds_as_rows(qp)
    equal = low == high
    above, below = np.isfinite(low) & ~equal, np.isfinite(high) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(
        qp.hessian,
        qp.linear,
        csc_matrix(vstack([rows[equal], rows[below], -rows[above]])),
        np.r_[low[equal], high[below], -low[above]],
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    status = str(solution.status)
    return np.array(solution.x) if status == "Solved" else None, status
