"""Voltage sensitivities for a set of voltage-holding buses that changes from step to step."""

from copy import copy
from typing import Self

import numpy as np
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from gridreflex.grid import Islands, Network
from gridreflex.grid.sensitivities import LEAK_PU, VoltageSensitivities
from gridreflex.grid.tables import Bools, Floats, Ints


class VoltageModel(VoltageSensitivities):
    """Builds its matrices once. Another set of buses then costs only a factorisation.

    A bus that is not free keeps its place in the Laplacian, with the identity's row and column.
    """

    _free: Bools
    _factors: "SuperLU[np.float64]"

    def __init__(self, network: Network, islands: Islands) -> None:
        super().__init__(network, islands, np.ones(len(network.buses), bool))
        self._energised, self._laplacian = islands.energised, self._grid.injections
        self._by_quantity = self._quantities.T
        diagonal = np.arange(len(network.buses))
        # The identity gives the diagonal a place even at a bus with no branches.
        self._pattern = csc_array(abs(self._laplacian) + eye_array(len(diagonal)))
        self._row = self._pattern.indices
        self._column = np.repeat(diagonal, np.diff(self._pattern.indptr))
        self._values = np.asarray(self._laplacian[self._row, self._column])

    def holding(self, holds_voltage: Bools) -> Self:
        """The sensitivities with these buses as the controls."""
        other, free, pattern = copy(self), self._energised & ~holds_voltage, self._pattern
        values = self._values * (free[self._row] & free[self._column])
        values[self._row == self._column] += np.where(free, LEAK_PU, 1.0)
        matrix = csc_array((values, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
        matrix.eliminate_zeros()
        other._factors = splu(matrix, "MMD_AT_PLUS_A", relax=1, panel_size=1)
        other._free, other.held = free, np.flatnonzero(holds_voltage)
        return other

    def voltages_for(self, injected_pu: Floats) -> Floats:
        return self._factors.solve((injected_pu.T * self._free).T)

    def effect(self, set_points_pu: Floats) -> Floats:
        change = np.zeros(len(self._free))
        change[self.held] = set_points_pu
        change -= self.voltages_for(np.asarray(self._laplacian @ change))
        return np.asarray(self._quantities @ change)

    def rows(self, quantities: Ints) -> Floats:
        chosen = np.zeros((self._quantities.shape[0], len(quantities)))
        chosen[quantities, np.arange(len(quantities))] = 1.0
        weights = np.asarray(self._by_quantity @ chosen)
        return np.asarray(weights - self._laplacian @ self.voltages_for(weights))[self.held].T
