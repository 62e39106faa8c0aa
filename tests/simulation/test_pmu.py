from dataclasses import replace

import numpy as np
import pytest

from estimation.rig import Rig, case, row, truth
from gridreflex import InputError, simulate
from gridreflex.simulation.pmu import PmuFault


def test_noise_free_currents_obey_the_current_law():
    network, plant = case(), truth("branch:23-25")
    frame, leaving = Rig(tve_pct=0).frame(plant), np.zeros(118, complex)
    np.add.at(leaving, network.branches.from_bus, frame.from_current_pu)
    np.add.at(leaving, network.branches.to_bus, frame.to_current_pu)
    np.add.at(leaving, network.generators.bus, -frame.gen_current_pu)
    taken = plant.load_mw + 1j * (
        plant.load_mvar - network.buses.shunt_mvar * np.abs(plant.voltage_pu) ** 2
    )
    np.testing.assert_allclose(-100 * frame.voltage_pu * leaving.conj(), taken, atol=1e-3)


def test_noise_and_loss_are_as_set():
    rig = Rig(tve_pct=0.5, loss_pct=10)
    errors = np.array([rig.frame(truth()).voltage_pu / truth().voltage_pu - 1 for _ in range(200)])
    assert np.sqrt(np.nanmean(np.abs(errors) ** 2)) == pytest.approx(0.005, rel=0.02)
    assert np.isnan(errors).mean() == pytest.approx(0.1, abs=0.01)


def test_a_pmu_reports_only_what_is_at_its_bus_with_its_fault():
    bus, branches = row("bus:25"), case().branches
    rig = Rig(np.arange(118) == bus, [PmuFault(bus, 2j, from_s=0.05)], tve_pct=0)
    sound, faulty = rig.frame(truth()), rig.frame(truth())
    np.testing.assert_array_equal(np.isfinite(sound.voltage_pu), np.arange(118) == bus)
    np.testing.assert_array_equal(np.isfinite(sound.to_current_pu), branches.to_bus == bus)
    np.testing.assert_array_equal(
        sound.branch_closed == 1, (branches.to_bus == bus) | (branches.from_bus == bus)
    )
    assert np.flatnonzero(sound.gen_closed == 1).tolist() == [row("gen:25")]
    np.testing.assert_allclose(faulty.gen_current_pu, 2j * sound.gen_current_pu, rtol=1e-6)


def test_phasors_turn_at_the_frequency_deviation():
    rig, plant = Rig(tve_pct=0), replace(truth(), frequency_hz=np.full(118, 59.9))
    first, second = rig.frame(plant), rig.frame(plant)
    turn_deg = np.angle(second.voltage_pu / first.voltage_pu, deg=True)
    np.testing.assert_allclose(turn_deg, -0.1 * 360 / 30, atol=1e-4)


def short_run(**pmus):
    settings = {f"nodes.pmus.{key}": value for key, value in pmus.items()}
    settings |= {"run.duration_s": 1, "events": []}
    run = simulate("ieee118-overload", settings, ["lp_controller"], record=["pmu/frames"])
    return [frame.time_s for frame in run.messages["pmu/frames"]]


def test_delayed_frames_come_late_but_in_order():
    prompt, late = short_run(), short_run(delay_ms=200, jitter_ms=100)
    assert late == prompt[: len(late)] and 6 <= len(prompt) - len(late) <= 10


@pytest.mark.parametrize(
    ("pmus", "message"),
    [
        ({"placement": "some"}, '"minimal"'),
        ({"placement": [1, 999]}, "no bus 999"),
        ({"placement": [1, 2], "faults": [{"bus": 3, "dead": True}]}, "no PMU at 3.*1, 2"),
        ({"faults": [{"bus": 3, "from_s": 2, "until_s": 1}]}, "later than from_s"),
    ],
)
def test_bad_settings_are_refused(pmus, message):
    with pytest.raises(InputError, match=message):
        short_run(**pmus)
