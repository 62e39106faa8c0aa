import pytest

from gridreflex import simulate
from gridreflex.errors import InputError
from remedy_kit import assert_within_limits


def test_rts96_stays_insecure_without_a_controller():
    summary = simulate("rts96-emergency", {"run.duration_s": 20}, ["controller"]).summary
    assert summary["outcome"] == "violations"


def test_rts96_is_rescued(tmp_path):
    summary = simulate("rts96-emergency", out=tmp_path).summary
    assert summary["outcome"] == "secure"
    assert summary["commands"]["refused"] == 0
    assert 41.5 < summary["load_shed_mw"] < 48  # the least with no margin is 41.6 MW
    assert_within_limits(tmp_path / "final.m")


def test_stalled_redispatch_escalates_and_gets_the_lease_back():
    def is_back(messages):
        return any(item.cause == "de-escalation" for item in messages["control/handovers"])

    run = simulate("rts96-escalation", record=["control/acks", "control/handovers"], until=is_back)
    summary = run.summary
    assert summary["outcome"] == "secure"
    assert summary["commands"]["refused"] == 0
    up, down = summary["handovers"]
    assert (up["cause"], up["to"], down["to"]) == ("escalation", "last_resort", "controller")
    assert up["at_s"] < summary["cleared_at_s"] < down["at_s"]
    shed_at_s = [
        ack.time_s
        for ack in run.messages["control/acks"]
        if any(action.quantity == "shed_mw" for action in ack.actions)
    ]
    assert min(shed_at_s) >= up["at_s"]


def test_it_can_stand_in_for_the_lp_controller():
    settings = {
        "run.frames_per_s": 10,
        "nodes.controller.type": "iv_controller",
        "run.duration_s": 90,
    }
    summary = simulate("ieee118-overload", settings).summary
    assert summary["outcome"] == "secure"
    assert (summary["load_shed_mw"], summary["commands"]["refused"]) == (0, 0)


def test_an_unknown_load_is_refused_at_the_start():
    with pytest.raises(InputError, match="no bus 3"):
        simulate("rts96-emergency", {"nodes.controller.shares": {"load:3": 0.5}})
