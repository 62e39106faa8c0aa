from dataclasses import replace

import numpy as np
import pytest

from estimation.rig import Rig, case, error_pu, placement, row, spoilt, truth
from gridreflex.estimation import StateEstimator
from gridreflex.simulation.pmu import PmuFault

FIVE_DEGREES = np.exp(1j * np.radians(5))


@pytest.mark.parametrize("placed", ["all", "redundant", "minimal"])
@pytest.mark.parametrize("tve_pct", [0.1, 1.0])
def test_healthy_lossy_data_is_never_doubted_even_if_noisier_than_declared(placed, tve_pct):
    for state in Rig(placed, tve_pct=tve_pct, loss_pct=2).run(truth(), 150):
        assert state.valid and not state.suspects
        assert state.branch_in_service.all() and state.gen_in_service.all()


@pytest.mark.parametrize("gain", [FIVE_DEGREES, 1.02, 0.0])
def test_a_pmu_that_goes_wrong_is_named_and_left_out(gain):
    for bus in np.flatnonzero(placement("redundant"))[::5]:
        rig = Rig("redundant", [PmuFault(bus, gain, from_s=0.1)], seed=bus)
        state = rig.run(truth(), 14)[-1]
        assert state.valid and state.suspects == (f"bus:{bus + 1}",)
        assert list(rig.estimator.bad_data()) == [f"bus:{bus + 1}"]
        assert state.branch_in_service.all() and state.gen_in_service.all()
        assert error_pu(state, truth()) < 2e-3


def test_several_faulty_pmus_are_all_found():
    buses = [4, 5, 23, 48, 76, 99]
    state = Rig(faults=[PmuFault(bus, FIVE_DEGREES) for bus in buses]).run(truth(), 60)[-1]
    assert state.valid and set(state.suspects) == {f"bus:{bus + 1}" for bus in buses}
    assert error_pu(state, truth()) < 1e-3


def test_a_pmu_is_taken_back_when_it_has_fitted_for_a_second():
    rig = Rig(faults=[PmuFault(23, FIVE_DEGREES, until_s=1.0)])
    states = rig.run(truth(), 75)
    assert all(state.suspects == ("bus:24",) for state in states[:58])
    assert not states[-1].suspects and not rig.estimator.bad_data()


def test_a_faulty_pmu_is_not_taken_back_by_falling_silent():
    faults = [PmuFault(23, FIVE_DEGREES), PmuFault(23, dead=True, from_s=0.5)]
    assert Rig(faults=faults).run(truth(), 75)[-1].suspects == ("bus:24",)


@pytest.mark.parametrize("factor", [1.5, -1, 1e3, 1e300, np.inf])
def test_one_wild_frame_is_left_out_without_an_alarm(factor):
    rig, branch = Rig(), row("branch:23-25")
    rig.run(truth(), 2)
    with np.errstate(invalid="ignore"):
        states = rig.run(truth(), 1, lambda f: spoilt(f, "from_current_pu", branch, factor))
    for _ in range(10):
        states += rig.run(truth(), 1)
        assert not rig.estimator.bad_data()
    assert all(state.valid and error_pu(state, truth()) < 1e-3 for state in states)
    assert not states[-1].suspects


def test_rivals_that_cannot_be_told_apart_are_both_left_out():
    placed = np.ones(118, bool)  # only the PMUs at 12 and 117 see bus 117
    rig = Rig(placed, [PmuFault(row("bus:117"), FIVE_DEGREES)])
    lose = row("branch:12-117")
    state = rig.run(truth(), 10, lambda f: spoilt(f, "to_current_pu", lose, np.nan))[-1]
    assert state.valid and set(state.suspects) == {"bus:117", "branch:12-117"}
    assert np.isnan(state.voltage_pu[row("bus:117")]) and error_pu(state, truth()) < 1e-3
    assert "unless the fault is in" in rig.estimator.bad_data()["bus:117"]


def test_a_wrong_impedance_in_the_case_is_blamed_on_its_branch():
    rig, x_pu = Rig(), case().branches.x_pu.copy()
    x_pu[row("branch:23-25")] *= 1.2
    rig.estimator = StateEstimator(case().with_branches(x_pu=x_pu))
    state = rig.run(truth(), 3)[-1]
    assert state.valid and state.suspects == ("branch:23-25",) and state.branch_in_service.all()


def test_measurements_of_another_grid_are_invalid():
    rig, shuffle = Rig(), np.random.default_rng(0).permutation(186)
    states = rig.run(truth(), 40, lambda f: replace(f, from_current_pu=f.from_current_pu[shuffle]))
    assert not any(state.valid for state in states)
    assert rig.estimator.doubt == "the measurements do not fit the case"
