import warnings

import numpy as np
import pytest
from pypower.api import ppoption, runopf

from grid import oracle
from gridreflex.control.remedy import (
    METHODS,
    Checker,
    Costs,
    Plan,
    Shedding,
    emergency_of,
    find_remedy,
)
from gridreflex.errors import InputError, NoSolutionError
from gridreflex.formats import load_case, write_matpower
from gridreflex.grid import Branches, Buses, Element, ElementKind, Generators, Network
from remedy_kit import STRESSED, assert_within_limits, excesses

IV_METHODS = [name for name in METHODS if name.startswith("iv-")]
EXACT = ["iv-iterated", "iv-nonconvex"]
ROBUST = ["iv-convex-robust", "iv-linear-robust"]
TAYLOR = ["iv-convex-taylor", "iv-linear-taylor"]


@pytest.fixture(scope="module")
def rts96():
    return load_case(STRESSED)


@pytest.fixture
def saved(tmp_path):
    def save(remedy):
        write_matpower(remedy.network, tmp_path / "remedied.m")
        return tmp_path / "remedied.m"

    return save


def stricken(network, *outages, **options):
    return emergency_of(network.without(*outages), network, **options)


def radial(load_mw, load_mvar=0.0, rating_mva=np.inf):
    """One unit feeds one load through a reactance of 0.2 pu."""
    buses = Buses([1, 2], [3, 1], [0, load_mw], [0, load_mvar], vmin_pu=0.95, vmax_pu=1.05)
    return Network(
        "radial", 100.0, buses, Generators([0]), Branches([0], [1], 0, 0.2, 0, rating_mva)
    )


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("load_mw", [240.0, 2000.0])
def test_shedding_on_a_radial_line_has_the_closed_form(method, load_mw):
    most_mw = 100 * 0.95 * np.sqrt(1.05**2 - 0.95**2) / 0.2  # at a power factor of one
    emergency = emergency_of(radial(load_mw))
    assert emergency.has_flow == (load_mw < 250)
    assert find_remedy(emergency, method).load_shed_mw == pytest.approx(load_mw - most_mw, abs=0.01)


def test_the_least_shedding_is_that_of_pypowers_opf(tmp_path):
    network = load_case("matpower:case24_ieee_rts").scale_load(1.15).without("bus:24")
    write_matpower(network, tmp_path / "case.m")
    case = oracle.parse(tmp_path / "case.m")
    loads = case["bus"][case["bus"][:, 2] > 0]
    # Negative generators are dispatchable loads, which keep their power factor.
    units = np.zeros((len(loads), case["gen"].shape[1]))
    units[:, 0], units[:, 5:8] = loads[:, 0], (1, 100, 1)
    units[:, [1, 2]] = units[:, [9, 4]] = -loads[:, 2:4]
    costs = [[2, 0, 0, 2, price, 0] for price in [0] * len(case["gen"]) + [1] * len(units)]
    case["bus"][:, 2:4] = 0
    case |= {"gen": np.vstack([case["gen"], units]), "gencost": np.array(costs, float)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solved = runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved["success"]
    least_mw = loads[:, 2].sum() + solved["f"]
    assert least_mw > 10
    remedy = find_remedy(emergency_of(network, costs=Costs(redispatch=0.01)))
    assert remedy.load_shed_mw == pytest.approx(least_mw, rel=0.002)


def check_against_ipopt(emergency, saved):
    """Returns whether IPOPT solved it."""
    for method in ROBUST:
        try:
            robust = find_remedy(emergency, method)
        except NoSolutionError as error:
            assert "robust formulation is infeasible" in str(error)
        else:
            assert not robust.failure or "robust formulation is infeasible" in robust.failure
            if not robust.failure:
                assert_within_limits(saved(robust))
    try:
        exact = find_remedy(emergency, "iv-nonconvex")
    except NoSolutionError:
        return False
    iterated = find_remedy(emergency)
    assert iterated.secure
    assert_within_limits(saved(iterated))
    assert iterated.cost == pytest.approx(exact.cost, rel=0.01, abs=1e-6)
    return True


@pytest.mark.parametrize("reference", ["post", "pre"])
def test_rts96_is_remedied_as_cheaply_as_by_ipopt(rts96, reference, saved):
    emergency = stricken(rts96, "bus:124", reference=reference)
    assert emergency.reference.name == reference
    assert not Checker(emergency).check(Plan.no_action(emergency.network)).secure
    assert check_against_ipopt(emergency, saved)


@pytest.mark.parametrize("stride", [9, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", ["case39", "case24_ieee_rts"])
def test_line_outages_are_remedied_as_cheaply_as_by_ipopt(case, stride, saved):
    network = load_case(f"matpower:{case}")
    outages = [Element(ElementKind.BRANCH, row) for row in range(0, len(network.branches), stride)]
    solved = [check_against_ipopt(stricken(network, outage), saved) for outage in outages]
    assert sum(solved) >= len(outages) - 1


@pytest.mark.parametrize(
    ("case", "load_scale", "outage"),
    [("case14", 4.0, "branch:2-5"), ("case300", 1.05, "branch:37-9001")],
)
def test_a_grid_with_no_power_flow_is_remedied(case, load_scale, outage, saved):
    emergency = stricken(load_case(f"matpower:{case}").scale_load(load_scale), outage)
    assert not emergency.has_flow
    remedy = find_remedy(emergency)
    assert_within_limits(saved(remedy))
    assert remedy.cost == pytest.approx(find_remedy(emergency, "iv-nonconvex").cost, rel=0.01)


@pytest.mark.parametrize("method", TAYLOR)
def test_a_taylor_form_reports_what_it_leaves(rts96, method, saved):
    remedy = find_remedy(stricken(rts96, "bus:124"), method)
    left = excesses(saved(remedy))
    for kind, key in (("undervoltage", "voltage_pu"), ("overload", "flow_mva")):
        reported = max(
            abs(item.value - item.limit) for item in remedy.violations if item.kind == kind
        )
        assert reported == pytest.approx(left[key], rel=1e-3)
    assert left["voltage_pu"] < 0.005


def test_a_robust_form_says_when_it_is_infeasible():
    emergency = stricken(load_case("matpower:case118").scale_load(1.3), "branch:8-5")
    for method in ROBUST:
        with pytest.raises(NoSolutionError, match="robust formulation is infeasible"):
            find_remedy(emergency, method)


@pytest.mark.parametrize("method", IV_METHODS)
def test_a_secure_grid_gets_no_action(rts96, method):
    remedy = find_remedy(emergency_of(rts96), method)
    assert remedy.secure
    assert remedy.actions == ()


def test_loads_keep_their_power_factor_unless_freed(rts96):
    kept = find_remedy(stricken(rts96, "bus:124"))
    before, after = rts96.buses, kept.network.buses
    assert after.load_mvar * before.load_mw == pytest.approx(before.load_mvar * after.load_mw)
    assert "shed_mvar" not in {action.quantity for action in kept.actions}
    freed = find_remedy(stricken(rts96, "bus:124", shedding=Shedding(constant_power_factor=False)))
    assert freed.load_shed_mw < kept.load_shed_mw / 10
    assert "shed_mvar" in {action.quantity for action in freed.actions}


@pytest.mark.parametrize("method", EXACT)
def test_priorities_and_shares_move_the_shedding_elsewhere(rts96, method, saved):
    row = rts96.find("load:103").row

    def shed_mw(priorities, shares):
        shedding = Shedding.named(rts96, priorities, shares)
        remedy = find_remedy(stricken(rts96, "bus:124", shedding=shedding), method)
        assert_within_limits(saved(remedy))
        return remedy.shed_mw[row]

    assert shed_mw({}, {}) > 25
    assert shed_mw({}, {"load:103": 0.1}) == pytest.approx(20.7, abs=1e-3)
    assert shed_mw({"load:103": 100}, {}) < 20


@pytest.mark.parametrize(
    ("priorities", "shares", "words"),
    [
        ({"load:103": 0}, {}, "priority of load:103"),
        ({}, {"load:103": 1.5}, "from 0 to 1"),
        ({}, {"load:103": np.nan}, "from 0 to 1"),
        ({}, {"bus:103": 0.5}, "name a load"),
    ],
)
def test_bad_terms_are_refused(rts96, priorities, shares, words):
    with pytest.raises(InputError, match=words):
        Shedding.named(rts96, priorities, shares)


def test_a_hopeless_grid_gets_a_best_effort_that_says_so(rts96):
    remedy = find_remedy(stricken(rts96, "bus:124", shedding=Shedding(share=0.0)))
    assert "meets every limit" in remedy.failure
    assert remedy.load_shed_mw == 0
    assert ("bus:103", "undervoltage") in {(item.element, item.kind) for item in remedy.violations}


@pytest.mark.parametrize("method", EXACT)
def test_each_island_is_balanced(method, saved):
    network = load_case("matpower:case24_ieee_rts")
    ties = "branch:3-24", "branch:9-11", "branch:9-12", "branch:10-11", "branch:10-12"
    remedy = find_remedy(stricken(network, *ties), method)
    assert len(remedy.flow.islands) == 2
    assert_within_limits(saved(remedy))
    south = network.buses.id <= 10  # 1,332 MW of load on 684 MW of units
    assert remedy.shed_mw[south].sum() > 1332 - 684
    assert remedy.shed_mw[~south].sum() == pytest.approx(0, abs=1e-3)


def test_an_island_with_no_solution_does_not_spoil_the_others():
    network = load_case("matpower:case24_ieee_rts")
    cut_off = network.generators.bus == network.find("bus:7").row
    network = network.with_generators(pmax_mw=np.where(cut_off, 30, network.generators.pmax_mw))
    emergency = stricken(network, "branch:7-8", shedding=Shedding(share=0.0))
    remedy = find_remedy(emergency, "iv-nonconvex")
    assert "island of bus:7" in remedy.failure
    assert {item.element.split("/")[0] for item in remedy.violations} == {"gen:7"}


def test_a_unit_that_is_cut_off_from_all_load_is_tripped(saved):
    remedy = find_remedy(stricken(load_case("matpower:case39"), "branch:2-30"))
    assert [a.element for a in remedy.actions if a.quantity == "trip"] == ["gen:30"]
    assert_within_limits(saved(remedy))


def test_units_at_their_minimum_may_cover_the_losses():
    network = load_case("matpower:case9")
    assert emergency_of(network.with_generators(pmin_mw=[70, 163, 85])).tripped == ()
    assert emergency_of(network.with_generators(pmin_mw=[170, 163, 85])).tripped == (0,)
