"""The compiled passes over a frame, each against numpy."""

from dataclasses import replace

import numpy as np
import pytest

from estimation.rig import Rig, case, spoilt, truth
from gridreflex.estimation import StateEstimator
from gridreflex.estimation.frame_kernels import median_frequency_hz
from gridreflex.estimation.model import MeasurementModel


@pytest.mark.parametrize("count", [1, 2, 7, 118, 499, 1700])
def test_the_frequency_is_the_median_of_a_sample_of_the_credible_readings(count):
    rng = np.random.default_rng(count)
    for decimals in 2, 9:  # with many equal readings, and with none
        credible = rng.normal(60, 0.02, count).round(decimals)
        readings = np.insert(credible, rng.integers(count, size=3), [0, np.nan, np.inf])
        sample = np.sort(credible[:: 1 + count // 500])
        assert median_frequency_hz(readings, 60.0) == sample[len(sample) // 2]
    assert np.isnan(median_frequency_hz(np.zeros(count), 60.0))


def test_the_rows_and_those_that_apply_are_as_their_definitions_say():
    model, rng = MeasurementModel(case()), np.random.default_rng(0)
    frame = spoilt(Rig().frame(truth()), "gen_current_pu", rng.random(54) < 0.5, np.nan)
    running, current = rng.random(54) < 0.5, frame.gen_current_pu
    injected = np.zeros(118, complex)
    np.add.at(injected, case().generators.bus, np.where(running, current, np.nan_to_num(current)))
    parts = frame.voltage_pu, frame.from_current_pu, frame.to_current_pu
    expected = np.concatenate([*parts, injected[model.injection_bus]])
    np.testing.assert_array_equal(model.measurements(frame, running), expected)

    usable, closed = rng.random(model.rows) < 0.8, rng.random(186) < 0.8
    needed = np.isin(model.injection_bus, model.end_bus[closed & ~model.ends(usable)])
    expected = usable & np.concatenate([np.ones(118, bool), closed, closed, needed])
    np.testing.assert_array_equal(model.applicable(usable, closed), expected)


def test_a_frame_may_hold_narrow_or_strided_arrays_but_none_of_the_wrong_length():
    frame = Rig().frame(truth())
    odd = replace(
        frame,
        voltage_pu=frame.voltage_pu.astype(np.complex64),
        from_current_pu=frame.from_current_pu.repeat(2)[::2],
        branch_closed=frame.branch_closed.astype(bool),
    )
    usual, state = (StateEstimator(case()).update(each) for each in (frame, odd))
    np.testing.assert_allclose(state.voltage_pu, usual.voltage_pu, atol=1e-6)
    with pytest.raises(ValueError, match="to_current_pu"):
        StateEstimator(case()).update(replace(frame, to_current_pu=frame.to_current_pu[:-1]))
