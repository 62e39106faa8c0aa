"""The indices against closed forms, dense algebra and brute force."""

import tracemalloc

import numpy as np
import pytest

from dynamic_systems import infinite_bus, system
from gridreflex.assessment.stability import stability_indices
from gridreflex.assessment.stability.condition import Classifier
from gridreflex.assessment.stability.excitation import ExcitationReports
from gridreflex.assessment.stability.indices import Levels
from gridreflex.formats import load_case
from gridreflex.grid import Branches, Buses, Generators, Network, admittances, solve_power_flow
from gridreflex.grid.machines import rotors_at_rest
from gridreflex_msgs.machines import Excitation, MachineFrame


def solved(network):
    return solve_power_flow(network).applied_to(network)


def radial(load_mw):
    """A unity-power-factor load behind 0.5 pu, whose nose is at 100 MW."""
    buses = Buses([1, 2], [3, 1], load_mw=[0, load_mw])
    return solved(Network("radial", 100.0, buses, Generators([0]), Branches([0], [1], [0], [0.5])))


@pytest.mark.parametrize("load_mw", [0, 40, 99.99])
def test_the_l_index_runs_from_zero_to_one_at_the_nose(load_mw):
    found = stability_indices(radial(load_mw))
    assert found.l_index[1] == pytest.approx(np.tan(np.arcsin(load_mw / 100) / 2), abs=1e-5)
    assert np.isnan(found.l_index[0]) and np.isnan(found.equivalents.utilisation_pct).all()


def test_both_l_indices_match_the_thesis_dense_formulas():
    network, machines = system("nordic")
    network = solved(network)
    units, v, y = network.generators, network.buses.voltage_pu, admittances(network).bus.toarray()
    g, rest = units.bus, np.setdiff1d(np.arange(len(v)), units.bus)
    limited = np.arange(len(g)) % 3 == 0
    found = stability_indices(network, machines, limited * Excitation.LIMITED)
    ll, lg, gl, gg = (y[np.ix_(a, b)] for a, b in ((rest, rest), (rest, g), (g, rest), (g, g)))
    assert found.l_index[rest] == pytest.approx(abs(1 + np.linalg.solve(ll, lg) @ v[g] / v[rest]))

    z = 1j * np.where(limited, machines.units.xd_pu * 100 / machines.units.rating_mva, 1e-9)
    e = v[g] + z * np.conj((units.p_mw + 1j * units.q_mvar) / 100 / v[g])
    through = lg @ np.linalg.inv(gg + np.diag(1 / z))
    f = -np.linalg.solve(ll - through @ gl, through / z)  # 3.8
    assert found.extended_l_index[rest] == pytest.approx(abs(1 - f @ e / v[rest]), abs=1e-5)
    assert np.nanmax(found.extended_l_index) > np.nanmax(found.l_index)


@pytest.mark.parametrize("excitation", [Excitation.AUTOMATIC, Excitation.MANUAL])
def test_one_machine_has_the_textbook_maximum_power(excitation):
    network, machines = infinite_bus(p_mw=80, line_x_pu=0.3, x_pu=1.0)
    network = solved(network)
    v = network.buses.voltage_pu
    found = stability_indices(network, machines, np.array([excitation, 0])).equivalents
    x = 1.0 * (excitation == Excitation.MANUAL)
    e = v[0] + x * (v[0] - v[1]) / 0.3
    assert found.impedance_pu[0] == pytest.approx(1j * (0.3 + x))
    assert found.max_power_mw[0] == pytest.approx(100 * abs(e) / (0.3 + x))
    assert found.utilisation_pct[0] == pytest.approx(100 * np.sin(np.angle(e)))
    assert found.angle_margin_deg[0] == pytest.approx(90 - np.angle(e, deg=True))


def test_maximum_power_is_what_turning_one_source_gives():
    network = solved(load_case("matpower:case39").without("branch:16-17"))
    buses, g = network.buses, network.generators.bus
    v, rest = buses.voltage_pu, np.setdiff1d(np.arange(39), g)
    y = admittances(network).bus.toarray()
    y += np.diag((buses.load_mw - 1j * buses.load_mvar) / 100 / abs(v) ** 2)
    found = stability_indices(network).equivalents
    turns = np.exp(1j * np.radians(np.arange(0, 360, 0.1)))
    for unit, bus in enumerate(g):
        trial = np.outer(v, np.ones(len(turns)))
        trial[bus] *= turns
        trial[rest] = -np.linalg.solve(y[np.ix_(rest, rest)], y[np.ix_(rest, g)] @ trial[g])
        p_mw = 100 * (trial[bus] * np.conj(y[bus] @ trial)).real
        assert found.max_power_mw[unit] == pytest.approx(p_mw.max(), rel=1e-5)
        assert found.angle_margin_deg[unit] == pytest.approx(p_mw.argmax() / 10, abs=0.06)


def at_angle(angle_deg):
    network = infinite_bus(line_x_pu=1.0)[0].with_buses(va_deg=[angle_deg, 0])
    v = network.buses.voltage_pu
    output_mva = 100 * v * np.conj(admittances(network).bus @ v)
    return stability_indices(network.with_generators(p_mw=output_mva.real, q_mvar=output_mva.imag))


def test_a_unit_past_its_peak_is_in_trouble_at_any_utilisation():
    found = at_angle(130)
    assert found.equivalents.utilisation_pct[0] < 80
    assert found.beyond(Levels(1, 99)) == ["gen:1 is past its maximum power"]


def test_dead_buses_and_units_that_are_off_have_no_index():
    network = load_case("matpower:case14").without("branch:9-14", "branch:13-14", "gen:3")
    found = stability_indices(solved(network))
    assert np.flatnonzero(np.isnan(found.l_index)).tolist() == [0, 1, 5, 7, 13]
    assert np.isnan(found.equivalents.utilisation_pct).tolist() == [0, 0, 1, 0, 0]


def test_nothing_is_dense_in_the_buses():
    network = load_case("matpower:case2869pegase")
    tracemalloc.start()
    found = stability_indices(network)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(found.equivalents.max_power_mw).all() and peak < 2869**2 * 16 / 8


def test_the_class_ignores_a_spike_and_does_not_chatter():
    classifier, seen = Classifier(Levels(0.7, 90), Levels(0.9, 98), confirm_s=1), []
    for time_s, used_pct in enumerate([80, 99, 80, 92, 99, 99, 97.9, 97.9, 89.5, 89.5, 80, 80]):
        classifier.update(at_angle(np.degrees(np.arcsin(used_pct / 100))), time_s)
        seen.append(classifier.condition[0])
    assert "".join(seen) == "nnnnaeeeeaan"


def test_a_silent_station_s_limiter_is_inferred_and_manual_is_remembered():
    network, machines = system("ieee14")
    network, reports, none = solved(network), ExcitationReports(5), np.zeros(5)
    units = network.generators
    terminal = network.buses.voltage_pu[units.bus]
    field_pu = rotors_at_rest(machines.units, terminal, units.p_mw + 1j * units.q_mvar)[2]
    machines = machines.with_units(limiter_field_pu=field_pu * [2, 2, 1, 1, 2])
    blank = dict.fromkeys(["speed_pu", "field_current_pu", "stabiliser", "tcsc_stabiliser"], none)
    reports.note(MachineFrame(time_s=0, excitation=np.array([1, 2, 0, -1, -1]), **blank))
    assert reports.status(network, machines, 1).tolist() == [1, 2, 0, 2, 0]
    assert reports.status(network, machines, 9).tolist() == [1, 0, 2, 2, 0]
