"""A start for Newton's method that needs no stored voltages.

Plain flat voltages put huge flows through phase shifters and off-nominal transformers of low
impedance, and large cases then diverge or land on a collapsed solution.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from gridreflex.grid.network import Network
from gridreflex.grid.tables import Bools, Complexes, Floats


def linear_voltages(
    network: Network, injection_pu: Floats, v_set_pu: Floats, regulates: Bools, reference: Bools
) -> Complexes:
    """Angles from a DC power flow, and the magnitudes that set-points and taps give at no load.

    All arguments are by bus. Every island, dead ones too, needs a regulating reference bus.
    """
    branches, rows = network.branches, np.flatnonzero(network.active_branches)
    ends = np.concatenate([branches.from_bus[rows], branches.to_bus[rows]])
    entries = np.repeat([1.0, -1.0], len(rows)), (np.tile(np.arange(len(rows)), 2), ends)
    incidence = csr_array(entries, shape=(len(rows), len(network.buses)))
    weighted = incidence.T @ diags_array(1 / np.hypot(branches.r_pu[rows], branches.x_pu[rows]))
    laplacian = weighted @ incidence

    def spread(source: Floats, known: Bools, values: Floats) -> Floats:
        matrix = diags_array(1.0 * ~known) @ laplacian + diags_array(1.0 * known)
        return splu(matrix.tocsc()).solve(np.where(known, values, source))

    shifted = injection_pu + weighted @ np.radians(branches.shift_deg[rows])
    angle = spread(shifted, reference, np.radians(network.buses.va_deg))
    log_set = np.log(np.where(regulates & (v_set_pu > 0), v_set_pu, 1.0))
    log_magnitude = spread(np.asarray(weighted @ np.log(branches.tap[rows])), regulates, log_set)
    return np.asarray(np.exp(log_magnitude + 1j * angle), np.complex128)
