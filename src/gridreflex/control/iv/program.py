"""A linear or second-order cone program over the voltages and the moves, built in blocks."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix, csr_array, eye_array, vstack

from gridreflex.control.iv import highs
from gridreflex.control.iv.expansion import Expansion, Matrix, RatedEnds
from gridreflex.control.iv.limits import with_margins
from gridreflex.control.remedy.check import Checker
from gridreflex.control.remedy.moves import Moves
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Floats, Ints


class InfeasibleError(NoSolutionError):
    """The solver proved that the constraints cannot all hold."""


class Program:
    """The variables are those of `Expansion`, then the moves. A block may leave out the moves."""

    def __init__(self, checker: Checker, moves: Moves, watched: Ints) -> None:
        """Only the `watched` rows of the rated ends get a current limit."""
        emergency, islands = checker.emergency, checker.islands
        self.network, self.moves = with_margins(emergency.network), moves
        self.reference, self.point = emergency.reference, Expansion(emergency.reference.voltage_pu)
        self.live = np.flatnonzero(islands.energised)
        self.y_bus = checker.admittances.bus[self.live]
        ends = RatedEnds.of(self.network, checker.admittances, islands)
        self.ends = RatedEnds(ends.admittance[watched], ends.bus[watched], ends.rating_pu[watched])

        self.voltages = 2 * len(self.network.buses)
        free = np.tile(np.where(islands.energised, np.inf, 0.0), 2)
        free[len(self.network.buses) + islands.reference] = 0.0  # eq. 1j
        self.lower, self.upper = np.append(-free, moves.lower), np.append(free, moves.upper)
        self._cost = np.append(np.zeros(self.voltages), moves.cost)
        self._rows: list[Matrix] = []
        self._sides: list[Floats] = []
        self._cones: list[tuple[Matrix, Floats]] = []

    def along(self, buses: Ints) -> Matrix:
        """Picks the part of these buses' voltages that lies along the reference."""
        return csr_array(eye_array(self.voltages, format="csr")[buses])

    def across(self, buses: Ints) -> Matrix:
        return self.along(buses + len(self.network.buses))

    def add_rows(self, matrix: Matrix, lower: ArrayLike, upper: ArrayLike) -> None:
        self._rows.append(self._widened(matrix))
        self._sides.append(np.array([np.broadcast_to(s, matrix.shape[0]) for s in (lower, upper)]))

    def add_disks(self, phasors: Matrix, slope: Matrix, radius: Floats) -> None:
        """For each row, |phasor| <= radius + slope @ variables."""
        count = len(radius)
        order = np.arange(3 * count).reshape(3, count).T.ravel()
        rows = csr_array(vstack([slope, phasors.real, phasors.imag]))[order]
        self._cones.append((self._widened(rows), np.append(radius, np.zeros(2 * count))[order]))

    def _widened(self, matrix: Matrix) -> Matrix:
        matrix = csr_array(matrix, copy=True)
        matrix.resize((matrix.shape[0], len(self._cost)))
        matrix.eliminate_zeros()
        return matrix

    def solve(self) -> Floats:
        """By Clarabel if there are cones, and otherwise by HiGHS."""
        matrix, (low, high) = csr_array(vstack(self._rows)), np.hstack(self._sides)
        if self._cones:
            return self._solve_conic(matrix, low, high)
        solver = highs.new_solver()
        highs.load(solver, self._cost, (self.lower, self.upper), matrix, (low, high))
        for algorithm in ("simplex", "ipm"):  # the first can end undecided when nearly infeasible
            solver.setOptionValue("solver", algorithm)
            if (solution := highs.run(solver)) is not None:
                return solution
            status = solver.modelStatusToString(solver.getModelStatus())
            if status == "Infeasible":
                break
            solver.clearSolver()
        raise _failure("HiGHS", status)

    def _solve_conic(self, matrix: Matrix, low: Floats, high: Floats) -> Floats:
        import clarabel

        size = len(self._cost)
        matrix = csr_array(vstack([matrix, eye_array(size)]))
        low, high = np.append(low, self.lower), np.append(high, self.upper)
        equal = low == high
        below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        cone_rows, cone_sides = zip(*self._cones, strict=True)
        rows = vstack([matrix[equal], matrix[below], -matrix[above], -vstack(cone_rows)])
        sides = np.concatenate([high[equal], high[below], -low[above], *cone_sides])
        cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(below.sum() + above.sum())),
            *[clarabel.SecondOrderConeT(3)] * (sum(map(len, cone_sides)) // 3),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        result = clarabel.DefaultSolver(
            csc_matrix((size, size)), self._cost, csc_matrix(rows), sides, cones, settings
        ).solve()
        if str(result.status) not in ("Solved", "AlmostSolved"):  # the AC check has the last word
            raise _failure("Clarabel", str(result.status))
        return np.array(result.x)


def _failure(solver: str, status: str) -> NoSolutionError:
    if "infeasible" in status.lower():
        return InfeasibleError("the formulation is infeasible")
    return NoSolutionError(f"{solver} found no solution ({status})")
