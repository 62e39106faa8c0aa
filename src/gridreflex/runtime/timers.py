"""A node's timers. Times are whole nanoseconds, so that ticks of different periods coincide."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator

Callback = Callable[[], object]


def to_ns(time_s: float) -> int:
    return round(time_s * 1e9)


def _tick_at_or_before(time_ns: int, period_s: float) -> int:
    tick = math.floor(time_ns / 1e9 / period_s) + 1
    while to_ns(tick * period_s) > time_ns:
        tick -= 1
    return tick


class Timers:
    def __init__(self) -> None:
        # Due time, order of creation, period (0 for a single call), callback.
        self._heap: list[tuple[int, int, float, Callback]] = []
        self._order = itertools.count()

    def every(self, period_s: float, callback: Callback) -> None:
        if not 1e-6 <= period_s < math.inf:
            raise ValueError(f"a timer's period must be at least a microsecond, not {period_s}")
        heapq.heappush(self._heap, (0, next(self._order), period_s, callback))

    def once(self, due_s: float, callback: Callback) -> None:
        heapq.heappush(self._heap, (to_ns(due_s), next(self._order), 0.0, callback))

    @property
    def next_due_ns(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def pop_due(self, now_ns: int) -> Iterator[tuple[int, Callback]]:
        """The time and callback of each timer that is due. Of missed ticks, only the last."""
        while self._heap and self._heap[0][0] <= now_ns:
            due_ns, order, period_s, callback = heapq.heappop(self._heap)
            if period_s:
                tick = _tick_at_or_before(now_ns, period_s)
                due_ns = to_ns(tick * period_s)
                heapq.heappush(
                    self._heap, (to_ns((tick + 1) * period_s), order, period_s, callback)
                )
            yield due_ns, callback
