"""Linear weighted least squares on phasors."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridreflex.grid import Network, admittances
from gridreflex_msgs import GridState, PhasorFrame


class StateEstimator:
    """Factorises once for each topology. Needs a PMU at every bus."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._closed = np.zeros(0, bool)

    def update(self, frame: PhasorFrame) -> GridState:
        network, closed = self._network, frame.branch_closed == 1
        z = np.concatenate([frame.voltage_pu, frame.from_current_pu, frame.to_current_pu])
        if not np.array_equal(closed, self._closed):
            y = admittances(network.with_branches(in_service=closed))
            h = sparse.vstack([sparse.eye_array(len(network.buses)), y.from_end, y.to_end]).tocsr()
            weights = 1 / np.fmax(np.abs(z), 0.1) ** 2
            self._closed, self._hw = closed, h.conj().T @ sparse.diags_array(weights)
            self._lu = splu((self._hw @ h).tocsc())
        voltage = self._lu.solve(self._hw @ np.nan_to_num(z))
        output = voltage[network.generators.bus] * frame.gen_current_pu.conj() * network.base_mva
        return GridState(
            time_s=frame.time_s,
            voltage_pu=voltage,
            gen_p_mw=output.real,
            gen_q_mvar=output.imag,
            gen_in_service=frame.gen_closed == 1,
            branch_in_service=closed,
            frequency_hz=float(np.nanmedian(frame.frequency_hz)),
            valid=bool(np.isfinite(z).all()),
        )
