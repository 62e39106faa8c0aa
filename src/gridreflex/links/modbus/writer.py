"""The thread that writes to a device, reads back, and keeps watch between commands."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

from gridreflex.formats.point_map import Point
from gridreflex.links.modbus.client import Connection, OutageError, RejectionError
from gridreflex.links.modbus.settings import OutputSettings

_WATCH_PERIOD_S = 0.2

Write = tuple[Point, tuple[int, ...]]


@dataclass(eq=False)
class Job:
    """The outcome is the number of writes that were confirmed, and why the rest were not."""

    writes: Sequence[Write]
    deadline_s: float  # on the monotonic clock
    interruption: str = ""  # set by any thread, to stop before the next write
    outcome: Future[tuple[int, str]] = field(default_factory=Future)


class Writer:
    """Calls `report(point, fault)` from its own thread. None is the link, and "" is no fault."""

    def __init__(
        self, settings: OutputSettings, probe: Point, report: Callable[[Point | None, str], None]
    ) -> None:
        self.outage = "it has not answered yet"  # empty while it answers
        self._connection, self._probe, self._report = Connection(settings), probe, report
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._held: dict[Point, tuple[int, ...]] = {}  # set-points, least recently read first
        self._closing = False
        self._thread = threading.Thread(target=self._run, name="modbus", daemon=True)

    def start(self) -> None:
        """Waits for a first answer or time-out, so that a healthy device is ready at once."""
        self._watch()
        self._thread.start()

    def submit(self, job: Job) -> None:
        self._jobs.put(job)

    def close(self) -> None:
        self._closing = True
        self._jobs.put(None)
        self._thread.join(1.0)

    def _run(self) -> None:
        try:
            while job := self._next_job():
                try:
                    job.outcome.set_result(self._carry_out(job))
                except Exception as error:  # it must reach the node, which then ends
                    job.outcome.set_exception(error)
        finally:
            self.outage = "the link is closed"
            self._connection.close()

    def _next_job(self) -> Job | None:
        while True:
            try:
                return self._jobs.get(timeout=_WATCH_PERIOD_S)
            except queue.Empty:
                self._watch()

    def _carry_out(self, job: Job) -> tuple[int, str]:
        for done, (point, words) in enumerate(job.writes):
            if fault := self._hindrance(job) or self._write(point, words):
                return done, fault
        return len(job.writes), ""

    def _hindrance(self, job: Job) -> str:
        if self._closing:
            return "the sink is stopping"
        if self.outage:
            return f"the device is unreachable: {self.outage}"
        return "it expired" if time.monotonic() > job.deadline_s else job.interruption

    def _write(self, point: Point, words: tuple[int, ...]) -> str:
        self._held.pop(point, None)
        try:
            self._connection.write(point, words)
            fault = self._mismatch(point, words) if point.read_back else ""
        except RejectionError as error:
            fault = f"{point}: {error}"
        except OutageError as error:
            self._note_outage(str(error))
            return f"{point} may or may not have been written: {error}"
        self._report(point, fault)
        if point.read_back and point.quantity != "trip" and not fault:  # operators reset trips
            self._held[point] = words
        return fault

    def _mismatch(self, point: Point, words: tuple[int, ...]) -> str:
        found = self._connection.read(point)
        if found == words:
            return ""
        return f"{point} reads {point.decode(found):.8g}, not {point.decode(words):.8g}"

    def _watch(self) -> None:
        """Read the next set-point in turn, which also shows whether the device is there."""
        point = next(iter(self._held), None)
        try:
            if point is None:
                self._connection.read(self._probe)
            else:
                words = self._held[point] = self._held.pop(point)
                self._report(point, self._mismatch(point, words))
        except RejectionError as error:
            if point:
                self._report(point, f"{point}: {error}")
        except OutageError as error:
            self._note_outage(str(error))
            return
        self._note_outage("")

    def _note_outage(self, cause: str) -> None:
        if cause != self.outage:
            self.outage = cause
            self._report(None, cause)
