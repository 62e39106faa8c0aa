"""The whole loop on poor measurements, and on a healthy grid."""

import numpy as np
import pytest

from gridreflex import simulate

QUICK = {"run.frames_per_s": 10}


def raised(run):
    return [(alarm.kind, alarm.element) for alarm in run.messages["alarms"]]


def test_overloads_clear_and_the_skewed_pmu_is_named():
    run = simulate("ieee118-degraded", QUICK, record=["alarms"])
    assert run.summary["outcome"] == "secure" and run.summary["commands"]["applied"] > 0
    assert raised(run) == [("bad_data", "bus:27")]
    outages = [d["element"] for d in run.summary["detections"] if d["kind"].endswith("outage")]
    assert outages == ["branch:23-25"]


def test_overloads_remain_without_the_controller():
    run = simulate("ieee118-degraded", QUICK | {"run.duration_s": 30}, ["lp_controller"])
    assert run.summary["outcome"] == "violations"


def test_the_skewed_pmu_causes_no_command_on_a_healthy_grid():
    settings = QUICK | {"run.duration_s": 40, "events": []}
    run = simulate("ieee118-degraded", settings, record=["alarms", "control/commands"])
    assert raised(run) == [("bad_data", "bus:27")]
    assert not run.messages["control/commands"] and not run.summary["detections"]


def test_a_stuck_status_is_overruled_and_findings_keep_coming():
    settings = QUICK | {"run.duration_s": 23, "nodes.pmus.breaker_status": "stuck"}
    run = simulate("ieee118-overload", settings, record=["alarms", "grid/findings"])
    assert raised(run) == [("breaker_status", "branch:23-25")]
    findings = run.messages["grid/findings"]
    assert findings[-1].violations and np.diff([f.time_s for f in findings]).max() <= 0.2 + 1e-9


@pytest.mark.parametrize("frames_per_s", [10, pytest.param(30, marks=pytest.mark.slow)])
def test_ten_minutes_of_a_healthy_noisy_grid_raise_nothing(frames_per_s):
    settings = {"run.frames_per_s": frames_per_s, "run.duration_s": 600, "events": []}
    run = simulate("ieee118-overload", settings, record=["alarms", "control/commands"])
    assert run.summary["frames"]["estimated"] >= 600 * frames_per_s
    assert not raised(run) and not run.summary["detections"]
    assert not run.messages["control/commands"]
