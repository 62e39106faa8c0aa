from dataclasses import dataclass

from gridreflex.runtime.inputs import Input
from gridreflex.runtime.timers import Timers, to_ns
from gridreflex_msgs import Header, Message, Topic


@dataclass(frozen=True, kw_only=True)
class Reading(Message):
    valid: bool = True

    def is_valid(self):
        return self.valid


class Feed:
    def __init__(self, redundant=False):
        self.now_s, self.taken = 0.0, []
        topic = Topic("readings", Reading, redundant=redundant)
        self.input = Input(topic, lambda: self.now_s, 1.0, 10.0, False)

    def give(self, frame, source="a", valid=True):
        self.now_s, before = max(self.now_s, frame / 10), self.input.received
        self.input._deliver(Header(source, 1, frame, 0, 0), Reading(time_s=frame / 10, valid=valid))
        if self.input.received > before:
            self.taken.append(f"{source}{frame}")

    @property
    def health(self):
        return self.input.alive, self.input.on_rate, self.input.valid


def test_alive_on_rate_and_valid_are_separate_and_start_false():
    feed = Feed()
    assert feed.health == (False, False, False)
    for frame in range(30):
        feed.give(frame)
    assert feed.health == (True, True, True)
    feed.give(30, valid=False)
    assert feed.health == (True, True, False)
    for frame in range(33, 130, 3):
        feed.give(frame)
    assert feed.health == (True, False, True)
    assert feed.input.skipped == 66
    feed.now_s += 1.1
    assert feed.health == (False, False, True)


def test_the_first_valid_copy_of_each_frame_is_taken():
    feed = Feed(redundant=True)
    for copy in [
        (1, "a"),
        (1, "b"),
        (2, "b"),
        (2, "a"),
        (3, "a", False),
        (3, "b"),
        (4, "a", False),
        (5, "b"),
    ]:
        feed.give(*copy)
    assert feed.taken == ["a1", "b2", "b3", "b5"]
    assert feed.input.usable


def test_a_copy_that_comes_late_never_turns_time_back():
    feed = Feed(redundant=True)
    for copy in [(1, "a"), (2, "b"), (3, "b"), (2, "a"), (3, "a"), (4, "a")]:
        feed.give(*copy)
    assert feed.taken == ["a1", "b2", "b3", "a4"]


def test_timers_keep_to_multiples_of_their_period_and_skip_missed_ticks():
    timers = Timers()
    timers.every(1 / 30, "frame")
    timers.every(0.1, "beat")
    assert [due for due, _ in timers.pop_due(0)] == [0, 0]
    late = to_ns(1000.01)
    assert sorted(timers.pop_due(late)) == [(to_ns(1000), "beat"), (to_ns(1000), "frame")]
    assert timers.next_due_ns == to_ns(30001 / 30)
