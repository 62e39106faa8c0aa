"""Pedersen's LMIs 5.4 and 5.7, and a check of their solution that does not trust the solver."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy
import numpy as np

from gridreflex.grid.tables import Floats

cp: Any = cvxpy  # its annotations leave out most of its functions
Expression: TypeAlias = Any

_FASTEST_PER_S = 40.0  # with no bound on the poles, the gains grow without end
# The solver is asked for a little more than is rechecked, so that its tolerance does not matter.
_MARGIN, _SLOPE_MARGIN = 1e-4, 1.02
_SOLVER_OPTIONS = {
    "direct_solve_method": "faer",
    "max_threads": 1,
    "chordal_decomposition_enable": False,
    "tol_gap_rel": 1e-3,
    "tol_gap_abs": 1e-3,
    "max_iter": 60,
}


@dataclass(frozen=True, eq=False)
class DifferenceSystem:
    """dx/dt = (a - b M) x + bv Delta cv x + (lost - b N) uc + disturbed d, in scaled units.

    Each entry of Delta is at most that of `slopes` in size, and z = cz x is to be kept small.
    """

    a: Floats
    b: Floats
    bv: Floats
    cv: Floats
    cz: Floats
    lost: Floats  # the nominal input columns of the stabilisers that are gone
    disturbed: Floats


@dataclass(frozen=True, eq=False)
class Gains:
    m: Floats
    n: Floats
    gamma_z: float
    gamma_u: float


def solve(system: DifferenceSystem, slopes: Floats, weight: float) -> Gains | None:
    """Minimise weight gamma_z + (1 - weight) gamma_u. None if no solution passes the recheck."""
    (states, inputs), lost = system.b.shape, system.lost.shape[1]
    x = cp.Variable((states, states), symmetric=True)
    y = cp.Variable((inputs, states))
    n = cp.Variable((inputs, lost))
    multipliers = cp.Variable(slopes.shape, nonneg=True)
    gamma_z, gamma_u = cp.Variable(), cp.Variable()
    ax = system.a @ x - system.b @ y
    drive = system.lost - system.b @ n
    unmoved = np.zeros((len(system.cz), lost))
    problem = cp.Problem(
        cp.Minimize(weight * gamma_z + (1 - weight) * gamma_u),
        [
            *_absolute_stability(system, _SLOPE_MARGIN * slopes + _MARGIN, x, ax, multipliers),
            *_gain_below(gamma_z, ax, drive, system.disturbed, system.cz @ x, unmoved),
            *_gain_below(gamma_u, ax, drive, system.disturbed, y, n),
            ax + ax.T + 2 * _FASTEST_PER_S * x >> 0,
        ],
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is rechecked
            problem.solve(cp.CLARABEL, **_SOLVER_OPTIONS)
    except cp.SolverError:
        return None
    if x.value is None:
        return None
    m = np.linalg.solve(x.value, y.value.T).T
    if not certifies(system, slopes, x.value, m, multipliers.value):
        return None
    return Gains(m, n.value, float(gamma_z.value), float(gamma_u.value))


def certifies(
    system: DifferenceSystem, slopes: Floats, x: Floats, m: Floats, multipliers: Floats
) -> bool:
    """Whether x'X^-1 x falls for every Delta within the slopes, by plain eigenvalues."""
    if multipliers.min() <= 0 or np.linalg.eigvalsh(x).min() <= 0:
        return False
    ax, cx = (system.a - system.b @ m) @ x, system.cv @ x
    entering = system.bv * (multipliers * slopes**2).sum(axis=1) @ system.bv.T
    leaving = cx.T * (1 / multipliers).sum(axis=0) @ cx
    return bool(np.linalg.eigvalsh(ax + ax.T + entering + leaving).max() < 0)


def _absolute_stability(
    system: DifferenceSystem, slopes: Floats, x: Expression, ax: Expression, multipliers: Expression
) -> list[Expression]:
    """5.4 with a multiplier for each entry of Delta.

    A column's multipliers enter only by their harmonic sum, which keeps the matrix small.
    """
    rows, columns = slopes.shape
    shares, pooled = cp.Variable(slopes.shape), cp.Variable(columns)
    repeated = np.ones((rows, 1)) @ cp.reshape(pooled, (1, columns), order="C")
    legs = cp.vstack([cp.vec(2 * repeated, order="C"), cp.vec(shares - multipliers, order="C")])
    entering = (
        system.bv @ cp.diag(cp.sum(cp.multiply(multipliers, slopes**2), axis=1)) @ system.bv.T
    )
    cx = system.cv @ x
    corner = ax + ax.T + entering + _MARGIN * np.eye(x.shape[0])
    return [
        cp.SOC(cp.vec(shares + multipliers, order="C"), legs),  # shares >= pooled^2 / multipliers
        cp.sum(shares, axis=0) <= pooled,
        cp.bmat([[corner, cx.T], [cx, -cp.diag(pooled)]]) << 0,
    ]


def _gain_below(
    gamma: Expression,
    ax: Expression,
    drive: Expression,
    fixed: Floats,
    cx: Expression,
    through: Expression,
) -> list[Expression]:
    """The bounded real lemma, 5.7b and 5.7c. Fixed input columns enter by their square."""
    outputs, inputs = through.shape
    inverse = cp.Variable()
    matrix = cp.bmat(
        [
            [ax + ax.T + inverse * (fixed @ fixed.T), drive, cx.T],
            [drive.T, -gamma * np.eye(inputs), through.T],
            [cx, through, -gamma * np.eye(outputs)],
        ]
    )
    return [matrix << 0, inverse >= cp.inv_pos(gamma)]
