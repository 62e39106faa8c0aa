from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from estimation.rig import Rig, case, error_pu, placement, plant_of, row, spoilt, truth
from gridreflex.estimation import StateEstimator
from gridreflex.grid import Element, ElementKind, admittances

OUTAGES = ["branch:23-25", "branch:63-64", "branch:49-54/2", "branch:12-117", "gen:26", "gen:49"]


def same_topology(state, plant):
    return np.array_equal(state.branch_in_service, plant.branch_in_service) and np.array_equal(
        state.gen_in_service, plant.gen_in_service
    )


@pytest.mark.parametrize("status", ["reported", "absent", "stuck"])
@pytest.mark.parametrize("element", OUTAGES)
def test_an_outage_and_its_end_are_followed_whatever_the_status(element, status):
    rig = Rig(breaker_status=status)
    rig.run(truth(), 3)
    for plant in truth(element), truth():
        state = rig.run(plant, 4)[-1]
        assert state.valid and not state.suspects and same_topology(state, plant)
        assert error_pu(state, plant) < 1e-3 and np.isfinite(state.voltage_pu).all()
        np.testing.assert_allclose(state.gen_p_mw, plant.gen_p_mw, atol=3)
        overruled = status == "stuck" and plant is not truth()
        assert rig.estimator.overruled() == [element] * overruled


def test_an_outage_from_before_the_first_frame_is_found_with_no_status():
    plant = truth("branch:23-25")
    assert same_topology(Rig(breaker_status="absent").run(plant, 1)[0], plant)


def test_a_false_open_status_is_overruled():
    rig = Rig()
    states = rig.run(truth(), 3, lambda f: spoilt(f, "branch_closed", row("branch:23-25"), 0))
    states += rig.run(truth(), 3, lambda f: spoilt(f, "gen_closed", row("gen:26"), 0))
    assert all(state.valid and same_topology(state, truth()) for state in states)
    assert rig.estimator.overruled() == ["gen:26"]


@pytest.mark.parametrize("ends", [("bus:23", "bus:25"), ("bus:30", "bus:38"), ("bus:47", "bus:69")])
def test_switching_of_a_branch_with_no_pmu_is_found(ends):
    placed = np.ones(118, bool)
    placed[[row(bus) for bus in ends]] = False
    rig, after = Rig(placed), truth(f"branch:{ends[0][4:]}-{ends[1][4:]}")
    for plant in truth(), after, truth():
        state = rig.run(plant, 25)[-1]
        assert state.valid and not state.suspects and same_topology(state, plant)


@pytest.mark.parametrize("far_end_measured", [True, False])
def test_a_failed_current_circuit_is_no_outage(far_end_measured):
    placed, branch = np.ones(118, bool), row("branch:23-25")
    placed[row("bus:25")] = far_end_measured
    rig = Rig(placed, breaker_status="absent")
    rig.run(truth(), 3)
    for state in rig.run(truth(), 15, lambda f: spoilt(f, "from_current_pu", branch, 0)):
        assert state.valid and state.suspects == ("branch:23-25",)
        assert same_topology(state, truth())


def swinging(time_s, fault_bus):
    """Classical machines swing by up to 0.4 rad against impedance loads, around a bus fault."""
    network, plant = case(), truth()
    voltage, bus = plant.voltage_pu, network.generators.bus
    machine = np.maximum(plant.gen_p_mw, 50) / 100 / 0.3j
    output = (plant.gen_p_mw + 1j * plant.gen_q_mvar) / 100
    swing = np.random.default_rng(0).uniform(-0.4, 0.4, len(bus)) * np.sin(2 * np.pi * time_s)
    emf = (voltage[bus] + np.conj(output / voltage[bus]) / machine) * np.exp(1j * swing)
    shunt = (plant.load_mw - 1j * plant.load_mvar) / 100 / np.abs(voltage) ** 2
    injected = np.zeros(118, complex)
    shunt[bus] += machine
    injected[bus] = emf * machine
    shunt[fault_bus] += -1e4j * (0.6 <= time_s < 0.75)
    now = spsolve((admittances(network).bus + sparse.diags_array(shunt)).tocsc(), injected)
    power = now[bus] * np.conj((emf - now[bus]) * machine) * 100
    return replace(plant, voltage_pu=now, gen_p_mw=power.real, gen_q_mvar=power.imag)


@pytest.mark.parametrize("placed", ["all", "redundant"])
@pytest.mark.parametrize("status", ["reported", "absent"])
def test_swings_and_bus_faults_change_no_topology(placed, status):
    unwatched = next(bus for bus in (4, 29, 37, 62, 63, 67) if not placement("redundant")[bus])
    for fault_bus in row("bus:23"), unwatched:
        rig = Rig(placed, breaker_status=status)
        for frame in range(60):
            plant = swinging(frame / 30, fault_bus)
            (state,) = rig.run(plant, 1)
            assert state.valid and same_topology(state, plant)
            assert error_pu(state, plant) < 0.021  # a bus below 0.02 pu is reported as zero
            assert not rig.estimator.bad_data()


@pytest.mark.slow
@pytest.mark.parametrize(("placed", "least"), [("all", 186), ("redundant", 185), ("minimal", 162)])
def test_every_outage_of_case118_with_no_status(placed, least):
    right = 0
    for branch in range(186):
        plant = truth(Element(ElementKind.BRANCH, branch))
        rig = Rig(placed, seed=branch, breaker_status="absent")
        rig.run(truth(), 20)
        state = rig.run(plant, 8)[-1]
        exact = np.array_equal(state.branch_in_service, plant.branch_in_service)
        right += state.valid and not state.suspects and exact
    assert right >= least


@pytest.mark.parametrize(("status", "in_service"), [("reported", True), ("absent", False)])
def test_a_converter_that_steps_to_zero_is_idle_if_its_breaker_says_so(status, in_service):
    units, unit = case().generators, row("gen:12")
    others = np.arange(len(units)) != unit
    network = case().with_generators(
        qmin_mvar=units.qmin_mvar * others, qmax_mvar=units.qmax_mvar * others
    )
    rig, loaded = Rig(breaker_status=status), plant_of(network)
    rig.estimator = StateEstimator(network)
    assert rig.run(loaded, 3)[-1].gen_p_mw[unit] > 80
    idle = replace(truth("gen:12"), gen_in_service=loaded.gen_in_service)
    state = rig.run(idle, 6)[-1]
    assert state.gen_in_service[unit] == in_service and state.gen_p_mw[unit] == 0
    assert not rig.estimator.overruled()
