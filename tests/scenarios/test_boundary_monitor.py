from dataclasses import replace

import numpy as np
import pytest

import gridreflex
from gridreflex.assessment.boundaries import linearise, nearest_boundaries
from gridreflex.assessment.boundaries.advice import advise
from gridreflex.assessment.boundaries.search import ALL_KINDS
from gridreflex.formats import load_case
from gridreflex.grid import solve_power_flow
from gridreflex_msgs import GridState, topics


def run(settings):
    common = {
        "run.duration_s": 6,
        "run.frames_per_s": 10,
        "events": [{"at_s": 2.5, "trip": "branch:23-25"}],
        "nodes.advice.type": "boundary_monitor",
        "nodes.advice.period_s": 1,
    }
    record = [topics.BOUNDARIES, topics.COMMANDS]
    return gridreflex.simulate("ieee118-overload", common | settings, ["controller"], record=record)


def test_it_reports_the_overloads_of_a_trip_and_commands_nothing():
    result = run({})
    before, *_, after = result.messages[topics.BOUNDARIES.name]
    assert not any(boundary.violated for boundary in before.boundaries) and not before.actions
    overloads = {d["element"] for d in result.summary["detections"] if d["kind"] == "overload"}
    assert overloads == {b.element for b in after.boundaries if b.violated} != set()
    assert after.actions and not after.violations_after
    assert not result.messages[topics.COMMANDS.name]
    assert result.summary["outcome"] == "violations"


def test_it_withdraws_its_advice_while_there_is_no_estimate():
    ids = load_case("matpower:case118").buses.id.tolist()
    faults = [{"bus": bus, "dead": True, "from_s": 1.2, "until_s": 4} for bus in ids]
    advice = run({"nodes.pmus.faults": faults}).messages[topics.BOUNDARIES.name]
    (withdrawal,) = [each for each in advice if not each.valid]
    assert advice[0].valid and advice[-1].valid and not withdrawal.boundaries
    assert not any(1.5 < each.time_s < 4 for each in advice)


def test_it_matches_the_study_and_never_uses_an_unobservable_bus():
    network = load_case("matpower:case39")
    network = network.with_generators(qmax_mvar=network.generators.qmax_mvar + 20)
    flow = solve_power_flow(network, enforce_q_limits=True)
    state = GridState(
        time_s=0.0,
        voltage_pu=flow.voltage_pu,
        gen_p_mw=flow.gen_p_mw,
        gen_q_mvar=flow.gen_q_mvar,
        gen_in_service=network.generators.in_service,
        branch_in_service=network.branches.in_service,
        frequency_hz=60.0,
        valid=True,
    )
    options = {"kinds": ALL_KINDS, "load_range_pct": 50, "action": "widest", "max_moves": None}
    study = nearest_boundaries(linearise(network), 5).boundaries
    seen = advise(network, state, top=5, **options).boundaries
    assert [b.element for b in seen] == [b.element for b in study]
    assert [b.distance_mw for b in seen] == pytest.approx([b.distance_mw for b in study], rel=1e-4)

    blind = replace(state, voltage_pu=np.where(network.buses.id == 4, np.nan, flow.voltage_pu))
    advice = advise(network, blind, top=200, **options)
    named = {move.element for b in advice.boundaries for move in b.perturbation}
    named |= {each.element for each in (*advice.boundaries, *advice.actions)}
    assert advice.unobservable_buses == 1 and "load:8" in named
    assert not named & {"bus:4", "load:4", "load:3", "branch:3-4", "branch:4-5", "branch:4-14"}
