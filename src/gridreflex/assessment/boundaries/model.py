"""The linearised model: margins = margins at present + Q change, with Q = C A^-1 Y + D.

Q is dense and is never formed. One sparse factorisation of A serves every product with it.
"""

from typing import Any

import numpy as np
from scipy import sparse

from gridreflex.assessment.boundaries.derivatives import Matrix, OperatingPoint, active, reactive
from gridreflex.assessment.boundaries.factors import Factors
from gridreflex.assessment.boundaries.limits import Limits
from gridreflex.assessment.boundaries.variables import Variables
from gridreflex.errors import InputError, NoSolutionError
from gridreflex.grid import Network
from gridreflex.grid.admittance import ComplexMatrix
from gridreflex.grid.newton import elimination_order
from gridreflex.grid.tables import Bools, Floats, Ints


class Sensitivities:
    """Q, from `outputs` = [C D], the factors of A and `inputs` = Y."""

    def __init__(self, outputs: Matrix, factors: Factors, inputs: Matrix) -> None:
        self._outputs, self._factors, self._inputs = _compact(outputs), factors, _compact(inputs)
        self._outputs_t, self._inputs_t = _compact(outputs.T), _compact(inputs.T)
        self._states = inputs.shape[0]

    def only(self, limits: Ints) -> "Sensitivities":
        return Sensitivities(self._outputs[limits], self._factors, self._inputs)

    def effect(self, change: Floats) -> Floats:
        """Q change: what one change, or each column of several, adds to every margin."""
        state = self._factors.solve(self._inputs @ change)
        return np.asarray(self._outputs @ np.concatenate([state, change]))

    def gradient(self, weights: Floats) -> Floats:
        """Q^T weights: how a weighted sum of the margins changes with every variable."""
        return self._adjoint(self._outputs_t @ weights)

    def rows(self, limits: Ints) -> Floats:
        """These few rows of Q."""
        return np.ascontiguousarray(self._adjoint(self._outputs[limits].T.toarray("C")).T)

    def _adjoint(self, by_output: Floats) -> Floats:
        prices = self._factors.solve(by_output[: self._states], transposed=True)
        return np.asarray(self._inputs_t @ prices + by_output[self._states :])


def _compact(matrix: Any) -> Any:
    """By rows, with no zeros and with short indices: products are bound by memory traffic."""
    rows = sparse.csr_array(matrix, copy=True)
    rows.eliminate_zeros()
    parts = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array(parts, shape=rows.shape)


class LinearModel:
    """How every limit's margin changes with every variable. Make one with `linearise`."""

    def __init__(self, point: OperatingPoint, variables: Variables, enforce_q_limits: bool) -> None:
        self.point, self.variables, self.limits = point, variables, Limits(point)
        self._enforce_q_limits = enforce_q_limits
        free, injections = _free_states(point), variables.injections()

        def balances(power: ComplexMatrix) -> Matrix:
            """A free angle brings its bus's P equation, and a free magnitude its Q equation."""
            return sparse.csr_array(sparse.vstack([active(power), reactive(power)]))[free]

        jacobian = sparse.csc_array(balances(point.injection_derivative)[:, free])
        try:
            factors = Factors(jacobian)
        except RuntimeError as error:
            raise NoSolutionError(
                f"{point.network.name}: the power flow's Jacobian is singular, as it is at the "
                "point of voltage collapse, so there is no linear model; try less load"
            ) from error
        by_state = self.limits.by_state()[:, free[factors.unknowns]]
        outputs = sparse.hstack([by_state, self.limits.by_variable(injections)], format="csr")
        self.q = Sensitivities(outputs, factors, balances(injections)[factors.equations])

    def moved_to(self, point: OperatingPoint) -> "LinearModel":
        """Linearised anew, with the same limits and with changes still counted from here."""
        return LinearModel(point, self.variables, self._enforce_q_limits)

    def solve_after(self, change: Floats) -> OperatingPoint | None:
        """The AC power flow with the change made, if it converges."""
        return OperatingPoint.solve(self.variables.applied(change), self._enforce_q_limits)


def _free_states(point: OperatingPoint) -> Ints:
    """The unknown angles and magnitudes, bus by bus, in an order that keeps the factors sparse."""
    reference, live = point.flow.islands.reference, point.flow.energised
    order = elimination_order(point.admittances.bus, reference)
    free = np.concatenate([live, live & ~point.holds_voltage])
    free[reference] = False
    states = np.column_stack([order, order + len(order)]).ravel()
    return np.asarray(states[free[states]])


def linearise(
    network: Network,
    *,
    enforce_q_limits: bool = True,
    load_range_pct: float = 50.0,
    movable_loads: Bools | None = None,
) -> LinearModel:
    """Solve the power flow and linearise it there.

    Each load may change by `load_range_pct`, unless `movable_loads`, by bus, rules it out.
    """
    if not 0 <= load_range_pct <= 100:
        raise InputError(f"the load range is {load_range_pct:g}%; give 0 to 100")
    point = OperatingPoint.solve(network, enforce_q_limits)
    if point is None:
        mend = "`gridreflex remedy` can look for an action that restores one"
        if enforce_q_limits and OperatingPoint.solve(network, False):
            mend = "it has one if the generators' reactive limits are ignored (--ignore-q-limits)"
        raise NoSolutionError(
            f"{network.name}: the power flow has no solution to measure distances from; {mend}"
        )
    live = point.flow.energised
    loads = live if movable_loads is None else movable_loads
    variables = Variables.of(point.network, live, point.slack_gens, loads, load_range_pct / 100)
    return LinearModel(point, variables, enforce_q_limits)
