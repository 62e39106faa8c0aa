from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dynamic_systems import NAMES, dynamics, infinite_bus, system
from gridreflex import InputError
from gridreflex.formats import load_case
from gridreflex.formats.machines import load_machines
from gridreflex.grid import admittances
from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant as Plant
from gridreflex.simulation.events import (
    BusFault,
    LoadChange,
    ManualExcitation,
    StabiliserFailure,
    Trip,
)
from gridreflex.system.truth import TruthScore
from gridreflex_msgs import Action
from gridreflex_msgs.machines import Excitation, StabiliserStatus


def kinds(events):
    return [event.kind for event in events]


def assert_currents_balance(network, state):
    in_force = network.with_branches(in_service=state.branch_in_service, **state.positions)
    injected = state.voltage_pu * np.conj(admittances(in_force).bus @ state.voltage_pu)
    p_mw = network.sum_by_bus(state.gen_p_mw) - state.load_mw
    q_mvar = network.sum_by_bus(state.gen_q_mvar) - state.load_mvar
    assert injected * network.base_mva == pytest.approx(p_mw + 1j * q_mvar, abs=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_nothing_moves_without_an_event(name):
    plant = Plant(*system(name))
    first = plant.state()
    assert plant.advance(5.0) == []
    assert plant.state().voltage_pu == pytest.approx(first.voltage_pu, abs=1e-6)
    assert plant.state().frequency_hz == pytest.approx(plant.network.frequency_hz, abs=1e-5)


def test_a_large_case_rides_through_a_fault_on_typical_machines():
    network = load_case("matpower:case118")
    plant = Plant(network, load_machines("typical", network))
    plant.apply_event(BusFault(network.find("bus:30"), 0.08))
    assert kinds(plant.advance(2.0)) == ["fault_cleared"]
    assert_currents_balance(network, plant.state())


@pytest.mark.parametrize(("share", "survives"), [(0.99, True), (1.01, False)])
def test_the_critical_clearing_time_is_that_of_equal_areas(share, survives):
    network, machines = infinite_bus()
    terminal = np.exp(1j * np.arcsin(0.8 * 0.3))
    first = np.angle(terminal + (terminal - 1))  # the machine's reactance equals the line's
    critical = np.arccos((np.pi - 2 * first) * np.sin(first) - np.cos(first))
    critical_s = np.sqrt(4 * 4.0 * (critical - first) / (2 * np.pi * 60 * 0.8))
    plant = Plant(network, machines)
    plant.apply_event(BusFault(network.find("bus:1"), share * critical_s, 1e-6))
    last = plant.advance(3.0)[-1]
    assert (last.kind == "fault_cleared") == survives
    assert ("loss of synchronism at gen:1" in last.text) != survives


def test_the_compiled_loop_agrees_with_scipy_on_the_shared_equations():
    network, machines = system("brazil7")
    model, plant = dynamics(network, machines), Plant(network, machines, step_s=0.005)
    signals = {"gen:2": 0.02, "branch:4-6/2": 0.2}
    for element, value in signals.items():
        plant.apply_action(Action(element, "damping_pu", value))
    plant.advance(0.25)
    u = np.array([signals.get(name, 0.0) for name in model.inputs])
    end = solve_ivp(lambda _, x: model.rates(x, u), (0, 0.25), model.start, rtol=1e-8, atol=1e-10)
    states, tcsc = model.unpacked(end.y[:, -1])
    assert plant.machine_state().speed_pu == pytest.approx(states[1], abs=1e-8)
    assert plant.state().x_pu[-1] == pytest.approx(0.1468 * (1 - tcsc[0, 0]), rel=1e-5)
    assert abs(tcsc[0, 0]) > 0.05
    assert_currents_balance(network, plant.state())


def test_a_damping_signal_fades_unless_it_is_refreshed():
    plant = Plant(*system("kundur"))
    plant.apply_action(Action("gen:1", "damping_pu", 0.01))
    seen = []
    for time_s in (0.2, 0.55, 0.85):
        plant.advance(time_s)
        seen.append(plant.machine_state().damping_signal_pu[0])
    assert seen == pytest.approx([0.01, 0.005, 0.0])


@pytest.mark.parametrize(("inverse_time", "earliest_s"), [(False, 10.0), (True, 25.0)])
def test_a_limiter_waits_then_holds_the_field_and_lets_go(inverse_time, earliest_s):
    network, machines = system("ieee14")
    field_pu = Plant(network, machines).machine_state().field_current_pu[1]
    limits = [np.inf, field_pu - 0.4, np.inf, np.inf, np.inf]
    machines = machines.with_units(limiter_field_pu=limits, limiter_inverse_time=inverse_time)
    plant = Plant(network, machines, voltage_ramp_pu_per_s=1.0)
    (event,) = plant.advance(60.0)
    assert (event.element, event.time_s) == ("gen:2", pytest.approx(earliest_s, abs=0.11))
    state = plant.machine_state()
    assert state.field_current_pu[1] == pytest.approx(limits[1], abs=0.005)
    assert state.excitation[1] == Excitation.LIMITED
    plant.apply_action(Action("gen:2", "v_pu", 1.0))
    plant.advance(80.0)
    assert plant.machine_state().excitation[1] == Excitation.AUTOMATIC


def test_a_tap_steps_after_its_delays_and_stops_at_its_end():
    network, machines = system("nordic")
    changers = machines.tap_changers
    row = changers.branch.tolist().index(network.find("branch:1011-11").row)
    chosen = np.arange(len(changers)) == row
    changers = replace(changers, v_set_pu=np.where(chosen, 1.1, np.nan), min_tap=1.02)
    plant, taps = Plant(network, replace(machines, tap_changers=changers)), []
    for time_s in (29.9, 30.1, 37.9, 38.1, 47.0):
        plant.advance(time_s)
        taps.append(plant.state().tap[changers.branch[row]])
    assert taps == pytest.approx([1.04, 1.03, 1.03, 1.02, 1.02])
    assert abs(plant.state().voltage_pu[changers.bus[row]]) > 1.015
    assert_currents_balance(network, plant.state())


def test_nordic_point_a_collapses_slowly_after_losing_4032_4044():
    """In IEEE PES-TR19, taps and field limiters drag the central area down within minutes."""
    network, machines = system("nordic")
    plant = Plant(network, machines)
    plant.apply_event(BusFault(network.find("bus:4032"), 0.1))
    plant.advance(0.1)
    plant.apply_event(Trip(network.find("branch:4032-4044")))
    *before, last = plant.advance(300.0)
    assert "voltage collapse" in last.text and "gen:106" in last.text
    assert 120 < last.time_s < 220
    assert {"gen:106", "gen:107", "gen:112", "gen:114"} <= {event.element for event in before}


def test_governors_share_a_lost_unit_by_their_droops():
    network, machines = system("ieee14")
    plant = Plant(network, machines)
    first = plant.state()
    assert kinds(plant.apply_action(Action("gen:8", "trip"))) == ["protection_trip"]
    plant.advance(40.0)
    state = plant.state()
    stiffness_mw = machines.units.rating_mva * (1 / 0.05 + 2)
    expected_mw = stiffness_mw * (1 - state.frequency_hz[0] / 60)
    assert (state.gen_p_mw - first.gen_p_mw)[:4] == pytest.approx(expected_mw[:4], abs=0.01)
    assert state.gen_p_mw[4] == 0 and np.isnan(plant.machine_state().speed_pu[4])


def test_set_points_are_reached_and_load_is_shed():
    network, machines = system("ieee14")
    plant = Plant(network, machines, voltage_ramp_pu_per_s=0.01)
    for action in (("gen:2", "p_mw", 40), ("gen:3", "v_pu", 1.02), ("load:3", "shed_mw", 10)):
        plant.apply_action(Action(*action))
    plant.advance(40.0)
    state = plant.state()
    answer_mw = 60 * (1 / 0.05 + 2) * (1 - state.frequency_hz[1] / 60)
    assert state.gen_p_mw[1] == pytest.approx(40 + answer_mw, abs=0.01)
    assert abs(state.voltage_pu[2]) == pytest.approx(1.02, abs=0.002)
    assert state.load_mw[2] == pytest.approx(84.2 * abs(state.voltage_pu[2]) / 1.01)
    assert state.load_shed_mw == 10


def test_manual_excitation_freezes_the_field_voltage():
    network, machines = system("ieee14")
    plant = Plant(network, machines)
    first = plant.machine_state().field_voltage_pu
    plant.apply_event(ManualExcitation(network.find("gen:3")))
    plant.apply_event(LoadChange(None, scale=1.1))
    plant.advance(3.0)
    state = plant.machine_state()
    assert (state.field_voltage_pu == first).tolist() == [False, False, True, False, False]
    assert state.excitation[2] == Excitation.MANUAL
    for action in (Action("gen:3", "v_pu", 1.0), Action("branch:1-2", "damping_pu", 0.1)):
        with pytest.raises(InputError):
            plant.apply_action(action)


def test_a_unit_that_is_cut_off_trips_and_the_rest_goes_on():
    network, machines = system("nordic-b")
    plant = Plant(network, machines)
    plant.apply_event(Trip(network.find("branch:1043-107")))
    assert kinds(plant.advance(3.0)) == ["protection_trip", "blackout"]
    assert plant.state().voltage_pu[network.find("bus:107").row] == 0


def test_too_much_load_is_a_voltage_collapse():
    network, machines = system("ieee14")
    plant = Plant(network, machines)
    plant.apply_event(LoadChange(network.find("load:14"), q_mvar=250.0))
    assert "voltage collapse, with bus:14" in plant.advance(10.0)[-1].text
    assert plant.state().collapsed


def test_a_resumed_plant_is_at_rest_and_remembers_failures():
    network, machines = system("ieee14")
    plant = Plant(network, machines)
    plant.apply_event(Trip(network.find("branch:2-4")))
    plant.apply_event(StabiliserFailure(network.find("gen:2")))
    plant.apply_action(Action("load:3", "shed_mw", 10))
    assert plant.resume(100.0) == []
    first = plant.state()
    plant.advance(102.0)
    assert plant.state().voltage_pu == pytest.approx(first.voltage_pu, abs=1e-6)
    assert first.load_mw[2] == pytest.approx(84.2)
    assert plant.machine_state().stabiliser[1] == StabiliserStatus.FAILED


@pytest.mark.parametrize(("fails", "outcome"), [(False, "secure"), (True, "oscillating")])
def test_a_swing_that_lasts_is_scored_as_oscillating(fails, outcome):
    network, machines = system("kundur")
    plant, score = Plant(network, machines), TruthScore(network)
    if fails:
        plant.apply_event(StabiliserFailure(network.find("gen:2")))
    plant.apply_event(BusFault(network.find("bus:8"), 0.05, 0.1))
    for frame in range(150):
        plant.advance(frame / 10)
        score.on_state(plant.state())
    assert score.outcome == outcome
