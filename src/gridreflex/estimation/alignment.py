"""The concentrator: samples of many sources in, one frame for each instant out.

The caller gives the time of each arrival on any steady clock. A source's *offset* is its timestamp
less that time. The sources vote on the true offset, so a wild clock cannot lead the others astray.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gridreflex.estimation.mapping import ChannelMap, Wiring
from gridreflex.estimation.samples import Layout, Sample
from gridreflex.grid.tables import Complexes
from gridreflex_msgs import PhasorFrame

_HORIZON_S = 2.0  # how far ahead of the others a source may be, and still be kept for later
_BACKLOG_S = 30.0  # how far behind a source may be, and be taken to be catching up
_SILENCE_S = 1.0  # after which a source is no longer waited for
_LEAP_S = 0.25  # by which a timestamp may outrun the clock before it needs confirming
_STRIKES = 5  # untimely samples in a row, after which a source is no longer waited for
_VOTE_EVERY_S = 0.02
_MAX_PENDING = 1024
_FREE_RATE_HZ = 1e4  # with no frame rate, times are told apart to this resolution


@dataclass
class SourceCounts:
    """What became of a source's samples."""

    received: int = 0
    late: int = 0  # its frame had left
    duplicated: int = 0
    unsynchronised: int = 0  # one of its stations or more said so
    invalid: int = 0  # likewise
    mistimed: int = 0  # its timestamp was far from the other sources', or from its own last
    skipped: int = 0  # it fell between two frames
    missing: int = 0  # frames that were due from the source and left without it


@dataclass(eq=False)
class _Source:
    layout: Layout
    wiring: Wiring
    counts: SourceCounts
    last: tuple[float, float] | None = None  # the newest timestamp, and the latest arrival
    leap: tuple[float, float] | None = None  # the same of a sample that broke the sequence
    strikes: int = 0
    placed_s: float = math.inf  # the timestamp of the last sample that was in time
    previous: tuple[float, Complexes] | None = None  # timestamp and readings, to interpolate from
    recent: dict[float, None] = field(default_factory=dict)  # timestamps

    @property
    def period_s(self) -> float:
        return 1 / self.layout.rate_hz if self.layout.rate_hz > 0 else 0.0

    def is_live(self, now_s: float) -> bool:
        return self.last is not None and now_s - self.last[1] <= _SILENCE_S + 2 * self.period_s

    def has_passed(self, time_s: float) -> bool:
        return self.last is not None and self.last[0] > time_s

    def follows_on(self, time_s: float, now_s: float) -> bool:
        """A leap in the timestamps counts once the next sample bears it out."""
        for known_s, arrival_s in filter(None, (self.last or (time_s, now_s), self.leap)):
            if -_HORIZON_S <= time_s - known_s <= now_s - arrival_s + _LEAP_S + 2 * self.period_s:
                self.last, self.leap = (max(time_s, known_s), now_s), None
                return True
        self.leap = time_s, now_s
        return False

    def repeats(self, time_s: float) -> bool:
        if time_s in self.recent:
            return True
        self.recent[time_s] = None
        if len(self.recent) > _MAX_PENDING:
            del self.recent[next(iter(self.recent))]
        return False


@dataclass
class _Slot:
    time_s: float
    opened_s: float
    parts: dict[str, tuple[Wiring, Complexes]] = field(default_factory=dict)
    awaited: set[str] | None = None  # worked out when it is next to leave


class Concentrator:
    """Frames leave in order of time: when every source that is due is in, or after `wait_s`.

    Frames fall on multiples of 1 / `rate_hz`; with a rate of 0, on the samples' own times. A sample
    within `tolerance_s` of a frame belongs to it. A source that has none there is interpolated if
    it is more than half as fast as the frames, and is otherwise absent from that frame.

    `utc_offset_s` is UTC less the caller's clock, if known. It settles a tied vote.
    """

    def __init__(
        self,
        channel_map: ChannelMap,
        rate_hz: float,
        wait_s: float = 0.1,
        tolerance_s: float = 0.002,
        *,
        accept_unsynchronised: bool = False,
        utc_offset_s: float | None = None,
    ) -> None:
        self.counts: dict[str, SourceCounts] = {}
        self._map, self._rate_hz, self._wait_s = channel_map, rate_hz, wait_s
        self._tolerance_s, self._utc_offset_s = tolerance_s, utc_offset_s
        self._accept_unsynchronised = accept_unsynchronised
        self._sources: dict[str, _Source] = {}
        self._slots: dict[int, _Slot] = {}
        self._offset_s = math.nan
        self._released_s = self._voted_s = -math.inf
        self._gathered_s = math.inf  # until when sources that are not yet known may turn up

    def expect(self, layout: Layout) -> Wiring:
        """Compile the map for a layout, as `add` does for a new one. May raise InputError."""
        source = self._sources.get(layout.source)
        if source is None:
            wiring, counts = self._map.compile(layout), SourceCounts()
            source = self._sources[layout.source] = _Source(layout, wiring, counts)
            self.counts[layout.source] = counts
        elif source.layout is not layout:
            source.wiring = self._map.compile(layout)
            source.layout, source.previous = layout, None
        return source.wiring

    def add(self, sample: Sample, now_s: float) -> list[PhasorFrame]:
        """Take a sample that arrived at `now_s`, and return the frames that can now leave."""
        frames = self.poll(now_s)
        wiring = self.expect(sample.layout)
        source = self._sources[sample.layout.source]
        counts, usable = source.counts, sample.synchronised
        counts.received += 1
        counts.invalid += sample.valid is not None and not sample.valid.all()
        counts.unsynchronised += usable is not None and not usable.all()
        if usable is not None and (self._accept_unsynchronised or usable.all()):
            usable = None
        if not wiring.stations or (usable is not None and not usable.any()):
            return frames
        if self._is_timely(source, sample.time_s, now_s):
            self._place(source, sample.time_s, wiring.read(sample, usable), now_s)
        return frames + self.poll(now_s)

    def poll(self, now_s: float) -> list[PhasorFrame]:
        """The frames that can leave. Call this at `deadline_s`, or often, when no sample comes."""
        frames = []
        while self._slots:
            slot = self._slots[number := min(self._slots)]
            if now_s >= self._gathered_s and self._drop_if_outvoted(number):
                continue
            if slot.awaited is None:
                slot.awaited = self._awaited(slot, now_s)
            waits = slot.awaited or now_s < self._gathered_s
            if waits and now_s < self._deadline_s(slot) and len(self._slots) <= _MAX_PENDING:
                break
            frames.append(self._release(number))
        return frames

    def flush(self) -> list[PhasorFrame]:
        """Every frame that is still waiting, as at the end of a file."""
        return [self._release(n) for n in sorted(self._slots) if not self._drop_if_outvoted(n)]

    @property
    def deadline_s(self) -> float | None:
        """When, on the caller's clock, the next frame leaves at the latest."""
        return self._deadline_s(self._slots[min(self._slots)]) if self._slots else None

    def _drop_if_outvoted(self, number: int) -> bool:
        """A slot may have been opened by a clock that has since lost the vote."""
        slot = self._slots[number]
        limit_s = _HORIZON_S if slot.opened_s < self._gathered_s else _BACKLOG_S
        if abs(slot.time_s - slot.opened_s - self._offset_s) <= limit_s:
            return False
        for name in self._slots.pop(number).parts:
            self.counts[name].mistimed += 1
            self._sources[name].placed_s = math.inf
        return True

    def _deadline_s(self, slot: _Slot) -> float:
        # A source that is ahead opens a slot early, which must not shorten the others' time.
        return max(slot.opened_s, slot.time_s - self._offset_s) + self._wait_s

    def _is_timely(self, source: _Source, time_s: float, now_s: float) -> bool:
        if not (abs(time_s) < 1e12 and source.follows_on(time_s, now_s)):
            source.counts.mistimed += 1
            return False
        self._gathered_s = min(self._gathered_s, now_s + self._wait_s)
        agrees = abs(time_s - now_s - self._offset_s) <= _HORIZON_S
        if not agrees or now_s - self._voted_s >= _VOTE_EVERY_S:
            self._vote(now_s)
        lead_s = time_s - now_s - self._offset_s
        source.strikes = 0 if -self._wait_s <= lead_s <= _HORIZON_S else source.strikes + 1
        behind_s = self._released_s - time_s
        catching_up = source.placed_s < time_s and behind_s < _BACKLOG_S
        astray = lead_s > _HORIZON_S or (lead_s < -_HORIZON_S and not catching_up)
        if astray and now_s >= self._gathered_s:  # before then, not all have voted
            source.counts.mistimed += 1
            return False
        if behind_s > _HORIZON_S and not catching_up:  # time has started again
            self._released_s = -math.inf
            for other in self._sources.values():
                other.recent.clear()
        if source.repeats(time_s):
            source.counts.duplicated += 1
            return False
        return True

    def _vote(self, now_s: float) -> None:
        """Follow the earliest of the largest group of stations that arrive within the wait."""
        ballots = sorted(
            (source.last[0] - source.last[1], source.wiring.stations)
            for source in self._sources.values()
            if source.last and source.is_live(now_s)
        )
        offsets, weights = np.array(ballots).T
        total = np.concatenate([[0], np.cumsum(weights)])
        support = total[1:] - total[np.searchsorted(offsets, offsets - self._wait_s)]
        tied = offsets[support == support.max()]
        anchor_s = self._offset_s
        if self._utc_offset_s is not None and abs(tied - self._utc_offset_s).min() < _HORIZON_S:
            anchor_s = self._utc_offset_s
        self._offset_s = float(tied[np.argmin(np.nan_to_num(abs(tied - anchor_s)))])
        self._voted_s = now_s
        for slot in self._slots.values():
            slot.awaited = None

    def _place(self, source: _Source, time_s: float, readings: Complexes, now_s: float) -> None:
        rate_hz = self._rate_hz or _FREE_RATE_HZ
        tolerance_s = self._tolerance_of(source)
        shares = []  # the number of a frame, its time, and the readings for it
        if self._interpolates(source) and source.previous:
            before_s, before = source.previous
            if 0 < time_s - before_s < 1.5 * source.period_s:
                first = math.floor((before_s + tolerance_s) * rate_hz) + 1
                for number in range(first, math.ceil((time_s - tolerance_s) * rate_hz)):
                    share = (number / rate_hz - before_s) / (time_s - before_s)
                    shares.append((number, number / rate_hz, before + share * (readings - before)))
        source.previous = time_s, readings
        number = round(time_s * rate_hz)
        if not self._rate_hz:
            shares.append((number, time_s, readings))
        elif abs(time_s - number / rate_hz) <= tolerance_s:
            shares.append((number, number / rate_hz, readings))
        source.counts.skipped += not shares
        name, lags = source.layout.source, time_s - now_s - self._offset_s < -self._wait_s
        for number, frame_s, values in shares:
            # Were a laggard to open a slot, the frames after it would have to wait.
            blocks = (
                lags and number not in self._slots and number < max(self._slots, default=number)
            )
            if blocks or frame_s < self._released_s + 0.5 / rate_hz:
                source.counts.late += 1
                continue
            slot = self._slots.setdefault(number, _Slot(frame_s, now_s))
            source.counts.duplicated += name in slot.parts
            slot.parts.setdefault(name, (source.wiring, values))
            source.placed_s = time_s
            if slot.awaited:
                slot.awaited.discard(name)

    def _tolerance_of(self, source: _Source) -> float:
        return min(self._tolerance_s, 0.45 / max(self._rate_hz, source.layout.rate_hz, 1e-9))

    def _interpolates(self, source: _Source) -> bool:
        return 0 < self._rate_hz < 1.99 * source.layout.rate_hz

    def _is_due(self, source: _Source, time_s: float) -> bool:
        if not source.period_s or self._interpolates(source):
            return True
        return abs(math.remainder(time_s, source.period_s)) <= self._tolerance_s

    def _awaited(self, slot: _Slot, now_s: float) -> set[str]:
        return {
            name
            for name, source in self._sources.items()
            if name not in slot.parts
            and source.strikes < _STRIKES
            and source.is_live(now_s)
            and not source.has_passed(slot.time_s + self._wait_s)
            and self._is_due(source, slot.time_s)
        }

    def _release(self, number: int) -> PhasorFrame:
        slot = self._slots.pop(number)
        self._released_s = slot.time_s
        for name, source in self._sources.items():
            if name not in slot.parts and source.wiring.stations:
                source.counts.missing += self._is_due(source, slot.time_s)
        parts = [slot.parts[name] for name in sorted(slot.parts)]
        return self._map.targets.frame(
            slot.time_s,
            np.concatenate([wiring.targets for wiring, _ in parts]),
            np.concatenate([wiring.ranks for wiring, _ in parts]),
            np.concatenate([readings for _, readings in parts]),
        )
