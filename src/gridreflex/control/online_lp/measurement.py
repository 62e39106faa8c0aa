"""The operating point from which a step starts, drawn from noisy estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridreflex.grid import Admittances, ElementKind, Network, branch_flows_mva
from gridreflex.grid.tables import Complexes, Floats
from gridreflex_msgs import GridState, PlantState

_MAX_FRAMES = 60
_MIN_FRAMES = 4  # from which noise can be told from movement
_SIGMAS = 3.0
_SIGMA_PER_MEDIAN_STEP = 1.048  # for white Gaussian noise


@dataclass(frozen=True, eq=False)
class Measurement:
    """NaN marks what is unobservable or dead."""

    flow_mva: Complexes  # at each branch's more loaded end, positive towards its to end
    vm_pu: Floats
    gen_p_mw: Floats
    gen_q_mvar: Floats


def measure(
    network: Network,
    admittances: Admittances,
    states: Sequence[GridState | PlantState],
    set_points: Mapping[tuple[str, str], float] | None = None,
) -> Measurement:
    """The present values behind the latest states, which come oldest first.

    A set-point in force stands for its measurement wherever noise can explain their difference,
    so that noise does not pile up in set-points from step to step.
    """
    states = states[-_MAX_FRAMES:]
    age_s = np.array([state.time_s - states[-1].time_s for state in states])
    voltages = np.array([state.voltage_pu for state in states])
    voltages[~np.isfinite(voltages) | (voltages == 0)] = np.nan
    # Flows and magnitudes are smoothed, not phasors, which turn when the frequency is off.
    flows = np.array([branch_flows_mva(admittances, voltage) for voltage in voltages])
    from_end, to_end = _present(age_s, flows.real)[0] + 1j * _present(age_s, flows.imag)[0]
    vm_pu, vm_doubt = _present(age_s, np.abs(voltages))
    p_mw, p_doubt = _present(age_s, np.array([state.gen_p_mw for state in states]))
    q_mvar, _ = _present(age_s, np.array([state.gen_q_mvar for state in states]))

    set_p_mw, set_v_pu = _in_force(network, set_points or {})
    return Measurement(
        flow_mva=np.where(np.abs(to_end) > np.abs(from_end), -to_end, from_end),
        vm_pu=np.where(np.abs(set_v_pu - vm_pu) <= vm_doubt, set_v_pu, vm_pu),
        gen_p_mw=np.where(np.abs(set_p_mw - p_mw) <= p_doubt, set_p_mw, p_mw),
        gen_q_mvar=q_mvar,
    )


def _present(age_s: Floats, samples: Floats) -> tuple[Floats, Floats]:
    """The end of a straight line through the samples, and how far noise may have put it off.

    A mean would lag behind a ramp. The result stays within noise of the last sample, so that a
    jump in the grid is not averaged away.
    """
    last = np.where(np.isfinite(samples[-1]), samples[-1], np.nan)
    if len(samples) < _MIN_FRAMES or not age_s.any():
        return last, np.zeros(last.shape)
    samples = np.where(np.isfinite(samples), samples, last)
    centred_s = age_s - age_s.mean()
    weights = 1 / len(age_s) - centred_s * age_s.mean() / (centred_s @ centred_s)
    noise = _SIGMAS * _SIGMA_PER_MEDIAN_STEP * np.median(np.abs(np.diff(samples, axis=0)), axis=0)
    fitted = np.clip(np.tensordot(weights, samples, 1), last - noise, last + noise)
    return fitted, noise * np.linalg.norm(weights)


def _in_force(
    network: Network, set_points: Mapping[tuple[str, str], float]
) -> tuple[Floats, Floats]:
    """Power set-points by generator and voltage set-points by bus; NaN where there is none."""
    p_mw, v_pu = np.full(len(network.generators), np.nan), np.full(len(network.buses), np.nan)
    for (name, quantity), value in set_points.items():
        if quantity not in ("p_mw", "v_pu"):
            continue
        element = network.find(name)
        if element.kind == ElementKind.GEN and quantity == "p_mw":
            p_mw[element.row] = value
        elif element.kind == ElementKind.GEN:
            v_pu[network.generators.bus[element.row]] = value
    return p_mw, v_pu
