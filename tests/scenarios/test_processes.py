"""The 118-bus loop through its six processes."""

import json

import pytest

from gridreflex import simulate
from gridreflex_msgs import topics
from live import Live, recorded

SETTINGS = {"run.frames_per_s": 10, "run.duration_s": 100}


def commands(messages):
    return [(command.time_s, command.epoch, command.id, command.actions) for command in messages]


@pytest.fixture(scope="module")
def lockstep(tmp_path_factory):
    words = [word for key, value in SETTINGS.items() for word in ("--set", f"{key}={value}")]
    with Live(tmp_path_factory.mktemp("run"), "ieee118-overload", "--speed", "max", *words) as live:
        live.summary()
    return live


def test_six_processes_clear_the_overloads_and_tell_the_story(lockstep, cli):
    summary = lockstep.summary()
    assert summary["outcome"] == "secure"
    assert 20 < summary["cleared_at_s"] < 100
    assert len({node["pid"] for node in summary["nodes"]}) == 6
    assert summary["frames"] == {"published": 1001, "estimated": 1001, "dropped": 0}
    assert (summary["commands"]["refused"], summary["alarms"]) == (0, [])
    assert summary["detections"][0]["element"] == "branch:23-25"
    beats = "branch:23-25 tripped", "overload of branch:27-32", "controller: gen:", "within all"
    places = [lockstep.terminal.index(beat) for beat in beats]
    assert places == sorted(places)

    flow = json.loads(cli("flow", lockstep.out / "final.m", "--json").stdout)
    truth = recorded(lockstep.out, topics.PLANT)[-1][1]
    assert flow["violations"] == []
    assert [bus["vm_pu"] for bus in flow["buses"]] == pytest.approx(abs(truth.voltage_pu), abs=1e-6)

    in_process = simulate("ieee118-overload", SETTINGS, record=[topics.COMMANDS])
    across_processes = [command for _, command in recorded(lockstep.out, topics.COMMANDS)]
    assert commands(across_processes) == commands(in_process.messages[topics.COMMANDS.name])


def test_another_seed_gives_other_commands():
    short = SETTINGS | {"run.duration_s": 21}
    runs = [
        simulate("ieee118-overload", short | {"run.seed": s}, record=[topics.COMMANDS])
        for s in (1, 1, 2)
    ]
    first, same, other = (commands(run.messages[topics.COMMANDS.name]) for run in runs)
    assert first == same != other
