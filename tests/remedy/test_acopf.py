import runpy

import casadi
import numpy as np
import pytest

from gridreflex.control.acopf import AcGrid, Problem
from gridreflex.errors import NoSolutionError
from gridreflex.formats import load_case
from gridreflex.grid import solve_power_flow, violations
from remedy_kit import SYSTEMS, assert_within_limits


def add_dispatch(problem, network):
    grid, units = AcGrid(problem, network), network.generators
    p_pu, q_pu = grid.add_generators()
    grid.add_balance(grid.at_buses(units.bus, p_pu), grid.at_buses(units.bus, q_pu))
    grid.add_flow_limits()
    p_mw, (quadratic, linear, fixed) = p_pu * network.base_mva, units.cost[:, 4:7].T
    return grid, p_mw, casadi.sum1(p_mw**2 * quadratic + p_mw * linear + fixed)


# The objectives of MATPOWER's runopf, in $/h.
@pytest.mark.parametrize(
    ("case", "cost"), [("case9", 5296.69), ("case30", 576.89), ("case118", 129660.70)]
)
def test_the_optimal_cost_is_matpowers(case, cost):
    problem = Problem()
    *_, objective = add_dispatch(problem, load_case(f"matpower:{case}"))
    assert problem.minimise(objective).objective == pytest.approx(cost, abs=0.01)


def test_two_states_share_a_problem():
    intact = load_case("matpower:case9")
    stricken, problem = intact.without("branch:5-6"), Problem()
    _, p_mw, objective = add_dispatch(problem, intact)
    grid, p_after_mw, _ = add_dispatch(problem, stricken)
    problem.constrain(p_mw[1:] - p_after_mw[1:], 0, 0)
    solution = problem.minimise(objective)

    voltage_pu, bus = grid.voltage_pu(solution), intact.generators.bus
    dispatch = stricken.with_generators(p_mw=solution.value(p_mw), v_set_pu=abs(voltage_pu[bus]))
    assert solve_power_flow(dispatch).voltage_pu == pytest.approx(voltage_pu, abs=1e-6)
    assert not violations(stricken, voltage_pu)


def test_an_infeasible_problem_says_so():
    problem = Problem()
    *_, objective = add_dispatch(problem, load_case("matpower:case9").scale_load(3))
    with pytest.raises(NoSolutionError, match="infeasible"):
        problem.minimise(objective)


@pytest.mark.parametrize("name", ["rts96.m", "rts96-stressed.m"])
def test_the_bundled_rts96_is_secure(name):
    assert_within_limits(SYSTEMS / name)


def test_the_bundled_rts96_is_what_its_script_builds(tmp_path):
    runpy.run_path(str(SYSTEMS.parents[1] / "tools" / "build_rts96.py"))["main"](tmp_path)
    for path in tmp_path.iterdir():
        built, bundled = load_case(path), load_case(SYSTEMS / path.name)
        assert built.buses.voltage_pu == pytest.approx(bundled.buses.voltage_pu, abs=1e-5)
        assert built.generators.p_mw == pytest.approx(bundled.generators.p_mw, abs=0.01)
    assert len(list(tmp_path.iterdir())) == 2


def test_the_bundled_rts96_agrees_with_pglib(shared_data):
    ours = load_case(SYSTEMS / "rts96.m")
    theirs = load_case(shared_data / "systems/rts96/pglib_opf_case73_ieee_rts.m")
    for column in ("id", "kind", "load_mw", "load_mvar", "shunt_mvar", "vmin_pu", "vmax_pu"):
        assert np.array_equal(getattr(ours.buses, column), getattr(theirs.buses, column))
    for column in ("bus", "pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"):
        assert np.array_equal(getattr(ours.generators, column), getattr(theirs.generators, column))

    def table(branches):
        columns = "from_bus", "to_bus", "rating_mva", "r_pu", "x_pu", "b_pu", "tap"
        return np.array(sorted(zip(*(getattr(branches, name) for name in columns), strict=True)))

    mine, other = table(ours.branches), table(theirs.branches)
    # pglib has three decimals, other taps, and a reactance of 0.059 pu for 0.0389 on each 14-16.
    differs = np.abs(mine - other) > [0, 0, 0, 0.00051, 0.00051, 0.00051, 0.0151]
    ends = ours.buses.id[mine[differs.any(axis=1), :2].astype(int)]
    assert ends.tolist() == [[114, 116], [214, 216], [314, 316]]
    assert np.flatnonzero(differs.any(axis=0)).tolist() == [4]
