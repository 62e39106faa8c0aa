import numpy as np
import pytest

from grid import oracle
from gridreflex.formats import load_case
from gridreflex.grid import (
    Branches,
    Buses,
    BusKind,
    Generators,
    Network,
    PowerFlowSolver,
    solve_power_flow,
)


@pytest.fixture(scope="module")
def case118():
    return load_case("matpower:case118")


def two_buses(load_mw):
    buses = Buses(id=[7, 3], kind=[3, 1], load_mw=[0, load_mw])
    return Network("two", 100.0, buses, Generators(bus=[0]), Branches([0], [1], r_pu=0, x_pu=0.5))


@pytest.mark.parametrize("load_mw", [0, 50, 99.9])
def test_two_buses_follow_the_upper_half_of_the_nose_curve(load_mw):
    expected = np.sqrt(0.5 + np.sqrt(0.25 - (0.5 * load_mw / 100) ** 2))
    result = solve_power_flow(two_buses(load_mw))
    assert abs(result.voltage_pu[1]) == pytest.approx(expected, abs=1e-7)


def test_a_start_at_the_collapsed_solution_still_gives_the_upper_one():
    low = np.sin(np.pi / 12) * np.exp(-5j * np.pi / 12)
    result = solve_power_flow(two_buses(50), start=np.array([1, low]))
    assert abs(result.voltage_pu[1]) == pytest.approx(np.cos(np.pi / 12))


def test_past_the_nose_there_is_no_solution_and_the_solver_recovers():
    solver = PowerFlowSolver(two_buses(50))
    before = solver.solve()
    failed = solver.solve(load_mw=np.array([0, 100.1]))
    assert not failed.converged
    assert np.isnan(failed.voltage_pu).all()
    assert solver.solve().voltage_pu == pytest.approx(before.voltage_pu)


def test_distributed_slack_is_a_plain_solution_of_the_shared_dispatch(case118):
    weights = case118.generators.pmax_mw * (case118.generators.p_mw > 0)
    result = solve_power_flow(case118.scale_load(1.1), slack_weights=weights)
    pickup = result.gen_p_mw - case118.generators.p_mw
    assert pickup == pytest.approx(result.slack_mw[0] * weights / weights.sum())
    assert result.slack_mw[0] > 424

    tables = oracle.parse("matpower:case118")
    tables["bus"][:, 2:4] *= 1.1
    tables["gen"][:, 1] = result.gen_p_mw
    assert result.voltage_pu == pytest.approx(oracle.voltage_pu(oracle.solve(tables)), abs=1e-7)


@pytest.mark.parametrize("name", ["case14", "case118", "case300", "case_RTS_GMLC", "case2383wp"])
def test_reactive_limits_are_complementary_to_the_set_points(name):
    network = load_case(f"matpower:{name}")
    result = solve_power_flow(network, enforce_q_limits=True)
    generators = network.generators
    on = network.active_generators & (network.buses.kind[generators.bus] != BusKind.PQ)
    q, qmin, qmax = result.gen_q_mvar[on], generators.qmin_mvar[on], generators.qmax_mvar[on]
    state = result.q_limited[generators.bus[on]]
    above = np.abs(result.voltage_pu[generators.bus[on]]) - generators.v_set_pu[on]
    assert state.any()
    assert ((q > qmin - 1e-4) & (q < qmax + 1e-4)).all()
    assert q[state > 0] == pytest.approx(qmax[state > 0], abs=1e-4)
    assert q[state < 0] == pytest.approx(qmin[state < 0], abs=1e-4)
    assert above[state == 0] == pytest.approx(0, abs=1e-9)
    assert (state * above < 1e-6).all()


def test_limited_buses_agree_with_pypower_given_as_load_buses(case118):
    result = solve_power_flow(case118, enforce_q_limits=True)
    tables = oracle.parse("matpower:case118")
    tables["bus"][result.q_limited != 0, 1] = BusKind.PQ
    state = result.q_limited[case118.generators.bus]
    tables["gen"][:, 2] = np.where(state > 0, tables["gen"][:, 3], tables["gen"][:, 4])
    assert result.voltage_pu == pytest.approx(oracle.voltage_pu(oracle.solve(tables)), abs=1e-7)


def test_warm_solves_equal_cold_ones_as_buses_reach_and_leave_their_limits(case118):
    random = np.random.default_rng(1)
    solver, counts = PowerFlowSolver(case118, enforce_q_limits=True), []
    weights = case118.generators.pmax_mw
    for scale in [1.0, 1.001, 1.1, 1.3, 1.1, 0.7, 1.0]:
        v_set = case118.generators.v_set_pu + random.normal(0, 0.002, len(weights))
        network = case118.scale_load(scale).with_generators(v_set_pu=v_set)
        loads = {"load_mw": network.buses.load_mw, "load_mvar": network.buses.load_mvar}
        warm = solver.solve(**loads, v_set_pu=v_set, slack_weights=weights)
        cold = solve_power_flow(network, enforce_q_limits=True, slack_weights=weights)
        assert warm.voltage_pu == pytest.approx(cold.voltage_pu, abs=1e-7)
        assert (warm.q_limited == cold.q_limited).all()
        counts.append((warm.q_limited > 0).sum())
    assert counts[0] < counts[3] > counts[-1]


def test_the_last_regulating_bus_keeps_its_voltage():
    network = two_buses(50).with_generators(qmin_mvar=-1, qmax_mvar=1)
    result = solve_power_flow(network, enforce_q_limits=True)
    assert abs(result.voltage_pu[0]) == pytest.approx(1)
    assert not result.q_limited.any()


def test_generators_of_one_bus_share_reactive_power_as_in_pypower():
    name = "matpower:case24_ieee_rts"
    theirs = oracle.solve(oracle.parse(name))["gen"]
    assert solve_power_flow(load_case(name)).gen_q_mvar == pytest.approx(theirs[:, 2], abs=1e-4)


def test_each_island_is_solved_alone_and_dead_load_is_reported(case118):
    split = case118.without("branch:12-117", "branch:103-110", "branch:109-110")
    result = solve_power_flow(split)
    assert result.lost_load_mw == 20
    assert list(split.buses.id[~result.energised]) == [117]
    assert result.voltage_pu[116] == 0
    assert list(split.buses.id[result.islands.reference]) == [69, 111]

    tables = oracle.parse("matpower:case118")
    tables["branch"][:, 10] = split.branches.in_service
    tables["bus"][[116, 110], 1] = BusKind.ISOLATED, BusKind.REFERENCE
    theirs = oracle.voltage_pu(oracle.solve(tables))
    assert np.abs(result.voltage_pu - theirs)[result.energised].max() < 1e-7


def test_slack_is_shared_within_each_island_only(case118):
    split = case118.without("branch:103-110", "branch:109-110")
    result = solve_power_flow(split, slack_weights=np.ones(len(split.generators)))
    island = result.islands.of_bus[split.generators.bus]
    expected = (result.slack_mw / np.bincount(island))[island]
    assert result.gen_p_mw - split.generators.p_mw == pytest.approx(expected)


def test_the_largest_unit_takes_over_from_a_tripped_reference(case118):
    result = solve_power_flow(case118.without("gen:69"))
    assert result.converged
    assert list(case118.buses.id[result.islands.reference]) == [89]


def test_a_lone_bus_and_a_grid_without_generation():
    lone = solve_power_flow(two_buses(50).with_buses(load_mw=[5, 50]).without("branch:7-3"))
    assert (lone.gen_p_mw[0], lone.lost_load_mw) == pytest.approx((5, 50))
    dark = solve_power_flow(two_buses(50).without("gen:7"))
    assert dark.converged
    assert dark.lost_load_mw == 50
    assert not dark.voltage_pu.any()


def test_a_column_of_the_wrong_length_is_refused(case118):
    with pytest.raises(ValueError, match="needs 54 values"):
        PowerFlowSolver(case118).solve(gen_p_mw=np.zeros(118))
