"""For the power flow and screening benchmarks: lightsim2grid on the same case."""

import warnings
from typing import Any

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.network import init_from_matpower

from gridreflex.grid import Network

TOLERANCE_PU, MAX_ITERATIONS = 1e-8, 15
SAME_PU = 1e-6  # voltages that are further apart fail a benchmark
#: The peer's quickest Newton solver: one slack bus, KLU.
ALGORITHM = AlgorithmType.NRSing_KLU


def peer_model(network: Network) -> Any:
    buses, units, branches = network.buses, network.generators, network.branches

    def table(*columns: Any) -> Any:
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    case = {
        "baseMVA": network.base_mva,
        "bus": table(
            *(buses.id, buses.kind, buses.load_mw, buses.load_mvar, buses.shunt_mw),
            *(buses.shunt_mvar, buses.area, buses.vm_pu, buses.va_deg, buses.base_kv),
            *(buses.zone, buses.vmax_pu, buses.vmin_pu),
        ),
        "gen": table(
            *(buses.id[units.bus], units.p_mw, units.q_mvar, 9999, -9999, units.v_set_pu),
            *(units.base_mva, units.in_service, units.pmax_mw, units.pmin_mw, *[0] * 11),
        ),
        "branch": table(
            *(buses.id[branches.from_bus], buses.id[branches.to_bus], branches.r_pu),
            *(branches.x_pu, branches.b_pu, 0, 0, 0, branches.tap * _is_transformer(network)),
            *(branches.shift_deg, branches.in_service, -360, 360),
        ),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = init_from_matpower(case)
    model.change_algorithm(ALGORITHM)
    return model


def peer_branch_ids(network: Network) -> Any:
    """By branch row. The peer numbers lines first and transformers after them."""
    return np.argsort(np.argsort(_is_transformer(network), kind="stable"))


def _is_transformer(network: Network) -> Any:
    return (network.branches.tap != 1) | (network.branches.shift_deg != 0)
