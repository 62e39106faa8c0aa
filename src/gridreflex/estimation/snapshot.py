"""The model at the estimate's operating point, for studies that need a whole case."""

import numpy as np

from gridreflex.grid import BusKind, Network, admittances
from gridreflex.grid.positions import following
from gridreflex.grid.tables import Bools, Complexes
from gridreflex_msgs import GridState


def estimated_case(network: Network, state: GridState) -> Network:
    """The network with the estimate's topology, voltages, outputs, set-points and loads.

    The estimated voltages solve its power flow. Rows keep their places, and limits stay as given.

    - A load is its bus's generation less the injection that the voltages imply, noise included.
    - An unobservable bus is taken out of service with no load, so that nothing rests on a guess.
      What flows towards it counts as load at its observable neighbours, which must not be shed:
      see `has_known_load`. A part that is left with no generator is dead to a power flow.
    - A dead bus is taken out of service and keeps the model's load, which is then lost load.
    - Units of unknown output share equally what their bus supplies beyond the model's load. Next
      to an unobservable bus that is unknown too, and they keep the model's schedule.
    """
    buses, generators = network.buses, network.generators
    seen = np.isfinite(state.voltage_pu)
    voltage = np.where(seen & buses.in_service, state.voltage_pu, 0j)
    live, vm = voltage != 0, np.abs(voltage)
    case = (
        following(network, state.positions)
        .with_buses(kind=np.where(live, buses.kind, BusKind.ISOLATED))
        .with_branches(in_service=state.branch_in_service)
        .with_generators(in_service=state.gen_in_service)
    )
    injected_mva = voltage * np.conj(admittances(case).bus @ voltage) * network.base_mva
    output_mva = _outputs_mva(case, state, injected_mva, has_known_load(network, state))
    load_mva = _by_bus(case, output_mva) - injected_mva
    return case.with_buses(
        load_mw=np.where(live, load_mva.real, buses.load_mw * seen),
        load_mvar=np.where(live, load_mva.imag, buses.load_mvar * seen),
        load_vm_pu=np.where(live, vm, buses.load_vm_pu),
        vm_pu=np.where(live, vm, buses.vm_pu),
        va_deg=np.where(live, np.angle(voltage, deg=True), buses.va_deg),
    ).with_generators(
        p_mw=output_mva.real,
        q_mvar=output_mva.imag,
        v_set_pu=np.where(case.active_generators, vm[generators.bus], generators.v_set_pu),
    )


def has_known_load(network: Network, state: GridState) -> Bools:
    """By bus: it and all its neighbours are observable, so its estimated load is its own."""
    branches, seen = network.branches, np.isfinite(state.voltage_pu)
    hidden = ~seen & network.buses.in_service
    border = state.branch_in_service & (hidden[branches.from_bus] | hidden[branches.to_bus])
    known = seen.copy()
    known[branches.from_bus[border]] = known[branches.to_bus[border]] = False
    return known


def _by_bus(case: Network, per_generator: Complexes) -> Complexes:
    total = case.sum_by_bus(per_generator.real) + 1j * case.sum_by_bus(per_generator.imag)
    return np.asarray(total, np.complex128)


def _outputs_mva(
    case: Network, state: GridState, injected_mva: Complexes, known_load: Bools
) -> Complexes:
    buses, generators = case.buses, case.generators
    known = np.isfinite(state.gen_p_mw) & np.isfinite(state.gen_q_mvar)
    measured = np.where(known, state.gen_p_mw, 0.0) + 1j * np.where(known, state.gen_q_mvar, 0.0)
    missing = injected_mva + buses.load_mw + 1j * buses.load_mvar - _by_bus(case, measured)
    share = (missing / np.maximum(case.sum_by_bus(~known), 1))[generators.bus]
    scheduled = generators.p_mw + 1j * generators.q_mvar
    inferred = np.where(known_load[generators.bus], share, scheduled)
    return np.where(case.active_generators, np.where(known, measured, inferred), 0j)
