"""What is and is not known when few channels are heard."""

from dataclasses import replace

import numpy as np
import pytest

from estimation.rig import Rig, case, error_pu, row, truth
from gridreflex.assessment import GridMonitor
from gridreflex.estimation import StateEstimator, coverage
from gridreflex.grid import Branches, Buses, Generators, Network
from gridreflex.simulation.pmu import PmuFault
from gridreflex_msgs import PhasorFrame

ONE_BUS = Network(
    "one", 100.0, Buses(id=[1], kind=[3]), Generators(bus=[]), Branches([], [], [], [])
)


def lone_phasor(network, time_s, phasor):
    buses, branches, units = len(network.buses), len(network.branches), len(network.generators)
    return PhasorFrame(
        time_s=time_s,
        voltage_pu=np.where(np.arange(buses) == 0, phasor, np.nan + 0j),
        frequency_hz=np.full(buses, np.nan),
        from_current_pu=np.full(branches, np.nan + 0j),
        to_current_pu=np.full(branches, np.nan + 0j),
        gen_current_pu=np.full(units, np.nan + 0j),
        branch_closed=np.full(branches, -1),
        gen_closed=np.full(units, -1),
    )


@pytest.mark.parametrize("network", [ONE_BUS, case("case14")])
def test_a_sag_in_a_lone_voltage_phasor_reaches_the_monitor(network):
    estimator, monitor, found = StateEstimator(network), GridMonitor(network), []
    for k in range(240):
        phasor = (0.85 if 100 <= k < 130 else 1.0) * np.exp(2j * np.pi * 0.05 * k / 120)
        state = estimator.update(lone_phasor(network, 1.5e9 + k / 120, phasor))
        assert state.valid and np.isnan(state.voltage_pu[1:]).all()
        assert state.voltage_pu[0] == pytest.approx(phasor)
        found += monitor.update(state)
    assert state.frequency_hz == pytest.approx(60.05, abs=1e-4)
    assert [(d.kind, d.element, d.active) for d in found] == [
        ("undervoltage", "bus:1", True),
        ("undervoltage", "bus:1", False),
    ]


@pytest.mark.parametrize("network", [ONE_BUS, case("case14")])
def test_an_empty_frame_is_invalid_and_invents_nothing(network):
    state = StateEstimator(network).update(lone_phasor(network, 0.0, np.nan))
    assert not state.valid and np.isnan(state.voltage_pu).all()


def test_what_is_unknown_is_what_the_coverage_says():
    placed = np.random.default_rng(3).random(118) < 0.25
    seen, plant = coverage(case(), placed), truth()
    (state,) = Rig(placed, tve_pct=0).run(plant, 1)
    assert state.valid and 10 < (~seen.observable).sum() < 80 and error_pu(state, plant) < 1e-5
    np.testing.assert_array_equal(np.isfinite(state.voltage_pu), seen.observable)
    np.testing.assert_array_equal(np.isfinite(state.gen_p_mw), seen.known_generators)


def test_a_voltage_that_zero_injections_barely_determine_is_not_reported():
    plant = truth(name="case300")
    for state in Rig("minimal", name="case300", loss_pct=2).run(plant, 100):
        assert state.valid and error_pu(state, plant) < 0.05


def test_a_generator_at_a_bus_with_no_load_needs_no_pmu():
    rig, unit = Rig(faults=[PmuFault(row("bus:26"), dead=True)]), row("gen:26")
    state = rig.run(truth(), 3)[-1]
    assert state.gen_p_mw[unit] == pytest.approx(truth().gen_p_mw[unit], abs=2)
    assert state.gen_q_mvar[unit] == pytest.approx(truth().gen_q_mvar[unit], abs=2)
    assert not rig.run(truth("gen:26"), 4)[-1].gen_in_service[unit]


def test_a_bus_cut_off_is_dead_even_with_no_pmu():
    rig = Rig(faults=[PmuFault(row("bus:117"), dead=True)])
    assert rig.run(truth("branch:12-117"), 1)[0].voltage_pu[row("bus:117")] == 0


def test_rotation_off_nominal_frequency_upsets_nothing():
    plant = replace(truth(), frequency_hz=np.full(118, 58.5))
    states = Rig("redundant", [PmuFault(row("bus:49"), 1.05)]).run(plant, 40)
    assert np.ptp([np.angle(state.voltage_pu[0]) for state in states]) > 5
    for state in states:
        assert state.valid and len(state.suspects) <= 1 and state.branch_in_service.all()
        assert state.frequency_hz == pytest.approx(58.5, abs=0.001)
        np.testing.assert_allclose(np.abs(state.voltage_pu), np.abs(plant.voltage_pu), atol=2e-3)
