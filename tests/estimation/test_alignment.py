import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridreflex.estimation.alignment import Concentrator
from gridreflex.estimation.mapping import ChannelMap
from gridreflex.estimation.samples import Channel, Kind, Layout, Sample
from gridreflex.formats import load_case

EPOCH_S = 1_700_000_000
CHANNEL_MAP = ChannelMap(load_case("matpower:case9"))


def stream(bus, rate_hz=30, delay_s=0.01, clock_s=0.0, span_s=(0, 3), **flags):
    """Arrivals of a voltage that equals the true time, so that any misalignment shows."""
    layout = Layout(f"pmu{bus}", rate_hz, (Channel("", f"V:{bus}", Kind.VOLTAGE, "pu"),))
    times_s = np.arange(round(span_s[0] * rate_hz), round(span_s[1] * rate_hz)) / rate_hz
    return [
        (t + delay_s, Sample(layout, EPOCH_S + t + clock_s, np.array([t + 1j]), **flags))
        for t in times_s
    ]


class Outcome:
    def __init__(self, *streams, **settings):
        concentrator, left = Concentrator(CHANNEL_MAP, 30, **settings), []
        arrivals = sorted((item for items in streams for item in items), key=lambda item: item[0])
        for now_s, sample in [*arrivals, (np.inf, None)]:
            while (due_s := concentrator.deadline_s) is not None and due_s < now_s:
                left += [(due_s, frame) for frame in concentrator.poll(due_s)]
            if sample:
                left += [(now_s, frame) for frame in concentrator.add(sample, now_s)]
        self.counts = concentrator.counts
        self.times_s = np.array([frame.time_s - EPOCH_S for _, frame in left])
        self.latency_s = np.array([at_s for at_s, _ in left]) - self.times_s
        self.values = np.array([frame.voltage_pu.real for _, frame in left])

    def has(self, bus):
        """Which frames have the bus, once it is checked that they have its value of that time."""
        present = np.isfinite(self.values[:, bus - 1])
        np.testing.assert_allclose(self.values[present, bus - 1], self.times_s[present], atol=1e-5)
        return present


def test_a_frame_leaves_as_soon_as_it_is_whole():
    outcome = Outcome(stream(1), stream(2, delay_s=0.06), stream(3, clock_s=0.0015))
    assert len(outcome.times_s) == 90
    assert all(outcome.has(bus).all() for bus in (1, 2, 3))
    np.testing.assert_allclose(outcome.latency_s[5:], 0.06, atol=1e-5)


def test_a_slow_source_is_counted_late_and_soon_not_waited_for():
    outcome = Outcome(stream(1), stream(2, delay_s=0.4))
    assert outcome.has(1).all()
    assert outcome.counts["pmu2"].late == 90
    assert outcome.latency_s.max() < 0.111
    assert outcome.latency_s[30:].max() < 0.011


def test_a_dead_source_is_waited_for_only_a_while():
    outcome = Outcome(stream(1), stream(2, span_s=(0, 1)))
    assert outcome.counts["pmu2"].missing == 60
    assert outcome.latency_s[35] == pytest.approx(0.11, abs=1e-5)
    assert outcome.latency_s[70:].max() < 0.011


def test_reordered_and_repeated_samples():
    shuffled = stream(2)
    shuffled[40] = shuffled[40][0] + 0.05, shuffled[40][1]
    repeats = [(at_s + 0.3, sample) for at_s, sample in shuffled[50:53]]
    outcome = Outcome(stream(1), shuffled, repeats)
    assert outcome.has(2).sum() == 90
    assert (outcome.counts["pmu2"].duplicated, outcome.counts["pmu2"].late) == (3, 0)


def test_mixed_rates():
    outcome = Outcome(stream(1, 120), stream(2, 50), stream(3, 25), stream(4, 10))
    assert len(outcome.times_s) == 90
    assert outcome.has(1).all()
    assert outcome.has(2).all()
    assert outcome.has(3)[:-1].all()
    assert np.flatnonzero(outcome.has(4)).tolist() == list(range(0, 90, 3))
    assert outcome.latency_s[5:-1].max() < 0.051
    assert (outcome.counts["pmu1"].skipped, outcome.counts["pmu4"].missing) == (270, 0)


@pytest.mark.parametrize("clock_s", [-EPOCH_S, -3600, -18, -0.7, 0.7, 1.9, 18, 3600, 6e8])
@pytest.mark.parametrize("delay_s", [0.001, 0.015])
def test_a_wild_clock_neither_stalls_nor_starves_the_others(clock_s, delay_s):
    wild = stream(3, clock_s=clock_s, delay_s=delay_s)
    outcome = Outcome(stream(1), stream(2, delay_s=0.02), wild)
    whole = outcome.has(1) & outcome.has(2)
    assert whole.sum() >= 89
    assert outcome.latency_s[whole].max() < 0.13
    assert outcome.latency_s[whole][30:].max() < 0.021
    if abs(clock_s) > 2:
        assert not outcome.has(3).any()
        assert outcome.counts["pmu3"].mistimed >= 87  # the first few may count as late


def test_of_two_sources_the_one_whose_clock_leaps_is_left_out():
    leaping = stream(2, span_s=(0, 1)) + stream(2, clock_s=1000, span_s=(1, 3))
    outcome = Outcome(stream(1, delay_s=0.02), leaping)
    assert outcome.has(1).sum() == len(outcome.times_s) == 90
    assert outcome.counts["pmu2"].mistimed == 60


def test_utc_settles_a_tie_at_the_start():
    outcome = Outcome(stream(1, delay_s=0.02), stream(2, clock_s=-5e4), utc_offset_s=EPOCH_S)
    assert outcome.has(1).sum() == len(outcome.times_s) == 90


def test_a_lone_source_may_start_again_but_one_wrong_stamp_is_dropped():
    glitch = stream(1, clock_s=1.5, span_s=(1, 1.04), delay_s=0.02)
    outcome = Outcome(stream(1), glitch, stream(1, delay_s=3.5))
    assert len(outcome.times_s) == 179
    assert outcome.counts["pmu1"].mistimed == 2


def test_a_backlog_after_a_stall_is_not_lost():
    held = [(max(at_s, 4.0) if at_s > 1 else at_s, s) for at_s, s in stream(1, span_s=(0, 5))]
    assert Outcome(held).has(1).sum() == 150


@pytest.mark.parametrize("accept", [False, True])
def test_unsynchronised_and_invalid_stations(accept):
    no = np.array([False])
    outcome = Outcome(
        stream(1), stream(2, synchronised=no), stream(3, valid=no), accept_unsynchronised=accept
    )
    assert outcome.has(2).sum() == 90 * accept
    assert not outcome.has(3).any()
    assert outcome.counts["pmu2"].unsynchronised == outcome.counts["pmu3"].invalid == 90


@given(st.lists(st.tuples(st.integers(0, 2), st.floats() | st.floats(0, 5), st.floats(0, 0.2))))
def test_any_timestamps_leave_nothing_waiting(arrivals):
    layouts = [stream(bus)[0][1].layout for bus in (1, 2, 3)]
    concentrator, now_s = Concentrator(CHANNEL_MAP, 30), 0.0
    for source, time_s, step_s in arrivals:
        now_s += step_s
        concentrator.add(Sample(layouts[source], time_s, np.ones(1, complex)), now_s)
    concentrator.poll(now_s + 31)
    assert concentrator.deadline_s is None
    assert sum(counts.received for counts in concentrator.counts.values()) == len(arrivals)
