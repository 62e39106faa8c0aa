"""Swaps and failures in `ieee118-redundant`, with real processes in real time."""

import json
import signal
from itertools import pairwise

import pytest

from faults import audit, campaign, kill
from gridreflex import InputError, NoSolutionError
from gridreflex_msgs import topics
from live import BRISK, Live, is_running, journal_of, movers, recorded, wait_for

# A busy test machine can keep a healthy process waiting for longer than the default time-out.
PATIENT = "--set", "sink.lease_timeout_s=1.2"
LONE = "--without", "estimator2", "--without", "detector2"


def clear(live):
    """Wait until the detector has seen the overloads come and go, and end the run."""
    live.wait_for_text("within all its limits")
    next(
        found
        for found in live.client.listen(topics.FINDINGS)
        if found.valid and not found.violations
    )
    return live.stop()


@pytest.mark.parametrize("count", [4, pytest.param(100, marks=pytest.mark.slow)])
def test_swaps_lose_no_frame_and_no_step(tmp_path, count):
    # Only the last controller relieves the overload, so every swap falls within the emergency.
    first = "--set", "controller.type=toy_nodes:MarksTime", "--set", "controller.period_s=1"
    with Live(tmp_path, "ieee118-redundant", *BRISK, *PATIENT, *LONE, *first) as live:
        pids = [live.node("controller")["pid"]]
        for swaps, kind in enumerate([None] * (count - 1) + ["lp_controller"]):
            wait_for(lambda swaps=swaps: len(movers(tmp_path)) > swaps)
            pids.append(live.client.swap("controller", kind, {"period_s": 1}, warm_up_s=0.2)["pid"])
            assert live.active() == ["controller"]
        assert [is_running(pid) for pid in pids] == [False] * count + [True]
        summary = clear(live)
    assert summary["outcome"] == "secure"
    assert summary["frames"]["dropped"] == summary["commands"]["applied_twice"] == 0
    assert [handover["cause"] for handover in summary["handovers"]] == ["swap"] * count
    audit(journal := journal_of(tmp_path))
    applied = [entry for entry in journal if entry.get("status") == "applied"]
    assert movers(tmp_path) == [f"controller#{number + 1}" for number in range(count + 1)]
    steps = [int(e["measured_s"] + 1e-6) for e in applied if e["time_s"] < summary["cleared_at_s"]]
    assert {after - before for before, after in pairwise(steps)} == {1}


def test_a_failed_swap_changes_nothing(tmp_path, cli):
    with Live(tmp_path, "ieee118-redundant", *BRISK, *PATIENT, *LONE) as live:
        wait_for(lambda: live.active() == ["controller"])
        before = live.node("controller")["pid"]
        crashed = cli("swap", "controller", "--to", "toy_nodes:CrashesInStep", "--run", tmp_path)
        assert crashed.returncode == 1
        assert "a singular matrix" in crashed.stderr
        assert "controller is unchanged" in crashed.stderr
        with pytest.raises(NoSolutionError, match="exit code 3"):
            live.client.swap("controller", "toy_nodes:CrashesAtStart")
        with pytest.raises(NoSolutionError, match="did not turn healthy"):
            live.client.swap("controller", "toy_nodes:NeverFinishes", timeout_s=1)
        with pytest.raises(InputError, match="did you mean 'period_s'"):
            live.client.swap("controller", settings={"period": 2})
        with pytest.raises(InputError, match="not a controller of the redispatch group"):
            live.client.swap("controller", "toy_nodes:Counter")
        with pytest.raises(InputError, match="not a running controller"):
            live.client.swap("sink")
        assert [live.node("controller")[key] for key in ("pid", "role")] == [before, "active"]
        summary = clear(live)
    assert (summary["outcome"], summary["handovers"]) == ("secure", [])

    steps = json.loads(cli("compare", tmp_path, "--json").stdout)["steps"]
    paired = [step for step in steps if step["active"]]
    assert {(step["active"], step["shadow"]) for step in paired} == {("controller", "standby")}
    assert min(step["apart_mw"] / step["active_mw"] for step in paired if step["active_mw"]) < 0.1


def test_a_standby_takes_over_from_the_dead_and_from_the_frozen(tmp_path):
    with Live(tmp_path, "ieee118-redundant", *BRISK, *PATIENT, *LONE) as live:
        live.wait_for_text("controller: gen:")
        kill(live, "controller")
        assert live.active() == ["standby"]
        live.send("standby", signal.SIGSTOP)
        wait_for(lambda: live.node("controller")["role"] == "active")
        live.send("standby", signal.SIGCONT)
        wait_for(lambda: live.node("standby")["role"] == "shadow")
        summary = clear(live)
    assert summary["outcome"] == "secure"
    assert [(item["from"], item["to"], item["cause"]) for item in summary["handovers"]] == [
        ("controller", "standby", "died"),
        ("standby", "controller", "silent"),
    ]
    assert audit(journal_of(tmp_path)) == summary["commands"]["applied"]


def test_a_step_that_never_ends_is_reported_and_ended(tmp_path):
    hung = (
        "controller.type=toy_nodes:NeverFinishes",
        "controller.period_s=0.2",
        "controller.max_step_s=3",
    )
    with Live(
        tmp_path, "ieee118-overload", *BRISK, *(w for x in hung for w in ("--set", x))
    ) as live:
        live.wait_for_text("controller: slow_step")
        live.wait_for_text(
            "node_down controller: TimeoutError: a step has taken more than max_step_s"
        )


def test_either_of_a_pair_is_enough(tmp_path):
    with Live(tmp_path, "ieee118-redundant", *BRISK, *PATIENT, "--without", "standby") as live:
        wait_for(live.healthy)
        kill(live, "estimator")
        kill(live, "detector2")
        summary = clear(live)
    assert (summary["outcome"], summary["frames"]["dropped"]) == ("secure", 0)
    assert {alarm["kind"] for alarm in summary["alarms"]} == {"node_down"}
    assert [found["kind"] for found in summary["detections"]].count("branch_outage") == 1


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3))])
def test_the_overload_clears_whichever_node_fails(tmp_path, seed):
    slow = "--set", "grid.ramp_mw_per_s=0.15"
    with Live(tmp_path, "ieee118-redundant", *BRISK, *slow) as live:
        live.wait_for_text("overload of branch")
        campaign(live, seed)
        summary = clear(live)
    assert summary["outcome"] == "secure"
    assert [node["restarts"] for node in summary["nodes"]] == [1] * 9
    assert audit(journal_of(tmp_path)) > 5
    assert summary["commands"]["applied_twice"] == 0
    for _, authority in recorded(tmp_path, topics.AUTHORITY):
        assert len({lease.group for lease in authority.leases}) == len(authority.leases)
