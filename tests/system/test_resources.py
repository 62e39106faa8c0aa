"""The keys of `[grid]` for conductors, storage, wind and phase shifters, on a user's own case."""

import re
from pathlib import Path

import numpy as np
import pytest

from gridreflex import InputError, simulate
from gridreflex.system.grid import network_of
from gridreflex.system.launch_file import load_launch
from gridreflex.system.resources import resources_of
from gridreflex_msgs import topics

PAGE = (Path(__file__).parents[2] / "docs" / "thermal.md").read_text()


@pytest.fixture
def example(tmp_path):
    for language, name in (("csv", "day.csv"), ("toml", "mine.toml")):
        (tmp_path / name).write_text(re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1])
    return tmp_path / "mine.toml"


def resources(path, settings=None):
    launch = load_launch(path, settings)
    return resources_of(launch, network_of(launch))


def test_the_manuals_example_runs_without_sensors(example):
    settings = {"run.duration_s": 25, "controller.period_s": 10, "scheduler.hours": 3}
    load_step = {"events": [{"at_s": 12, "load": "load:5", "scale": 1.2}]}
    run = simulate(example, settings | load_step, record=[topics.PLANT_THERMAL, topics.SCHEDULE])
    assert run.summary["alarms"] == []
    assert run.summary["commands"]["applied"] == 3
    first, second = run.messages[topics.SCHEDULE.name]
    assert second.gen_p_mw[0].sum() - first.gen_p_mw[0].sum() > 10
    assert run.messages[topics.PLANT_THERMAL.name][-1].limit_c[7] == 80
    assert run.nodes["plant"].plant.state().shift_deg[1] != 0


def test_given_conductors_and_new_units_reach_their_rows(example):
    found = resources(example)
    assert (found.storage.gen.tolist(), found.wind.gen.tolist()) == ([3], [4])
    assert found.conductors.amps_per_pu[7] == pytest.approx(1e5 / np.sqrt(3) / 345)
    assert found.conductors.ohm_per_m_25c[7] == pytest.approx(7.28e-5)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("storage.1.unit", "gen:1", "either unit"),
        ("storage.1.bus", 77, "grid.storage.1.bus.*no bus 77"),
        ("storage", [{"unit": "gen:1", "energy_mwh": 1}], "PMIN at or below zero"),
        ("wind", [{"unit": "gen:5"}], "listed twice"),
        ("phase_shifters.1.branch", "bus:4", "not a branch"),
        ("conductors.rated_c", 45, "sun and air alone"),
        ("conductors.given.1.ohm_per_km_75c", 0.01, "resistance rises"),
        ("profiles", "missing.csv", "no such file"),
    ],
)
def test_bad_keys_are_refused(example, key, value, message):
    with pytest.raises(InputError, match=message):
        resources(example, {f"grid.{key}": value})
