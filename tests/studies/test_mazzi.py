import json

import pytest

from gridreflex.grid import Branches, Buses, Generators, Network, solve_power_flow, violations
from gridreflex.studies.mazzi import campaign, report
from gridreflex.studies.mazzi.system import SAG_PU, eligible_lines, system
from gridreflex.studies.mazzi.trial import Outcome, Trial, run_trial
from gridreflex.studies.ramp_bound import RampBound


def check(document):
    for study in document["studies"]:
        assert study["cleared"] == study["runs"] > 0, study["name"]
        for trial in study["trials"]:
            assert trial["violations_at_start"]
            assert 0 < trial["bound_s"] <= trial["cleared_s"], trial


def test_the_sample_clears_every_run_and_none_beats_its_bound(cli):
    document = json.loads(cli("study", "mazzi", "--sample", "--json", "--workers", 2).stdout)
    check(document)
    assert len(document["studies"]) == 17
    (outage,) = document["studies"][-1]["trials"]
    assert 0 < outage["max_deviation_hz"] < 0.1
    in_a_worker = document["studies"][11]["trials"][0]
    assert run_trial(Trial(30, 10, error_seed=0)).cleared_s == in_a_worker["cleared_s"]
    for headings, rows, _ in report.tables(document):
        assert all(len(row) == len(headings) for row in rows)


@pytest.mark.slow
@pytest.mark.timeout(3600)
def test_all_runs(cli):
    check(json.loads(cli("study", "mazzi", "--json").stdout))


def test_a_run_that_does_not_clear_is_listed():
    failed = Outcome(Trial(30, 5), None, 12.0, ("branch:23-25",), ("branch:23-25",), 110.0, 0.0)
    document = report.document([(campaign.Study("s", "", ()), [failed])], sample=False)
    assert report.tables(document)[-1][1] == [
        ["s", 30, "branch:23-25", None, "12.0", "branch:23-25"]
    ]


def test_the_contingencies_are_as_stated():
    assert not violations(system(), system().buses.voltage_pu)
    assert {5, 30, 37, 67, 160} <= set(eligible_lines())
    worst = violations(system(53), system(53).buses.voltage_pu)[0]
    assert (worst.element, worst.value) == ("bus:53", pytest.approx(SAG_PU, abs=1e-6))


def test_the_bound_on_two_buses_is_the_excess_over_the_slower_ramp():
    network = Network(
        "pair",
        100.0,
        Buses(id=[1, 2], kind=[3, 2], load_mw=[0, 100]),
        Generators(bus=[0, 1], p_mw=[100, 0], pmax_mw=[200, 30], ramp_mw_per_s=[0.25, 1.0]),
        Branches(from_bus=[0], to_bus=[1], r_pu=0.0, x_pu=0.01),
    )
    bound = RampBound.at(solve_power_flow(network).applied_to(network), 0.0)
    assert bound.time_s(network.with_branches(rating_mva=90)) == pytest.approx(40, rel=1e-3)
    assert bound.time_s(network.with_branches(rating_mva=60)) == float("inf")
