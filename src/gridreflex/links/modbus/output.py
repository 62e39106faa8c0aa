"""The sink's way out to a Modbus device."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gridreflex.control.authority.equipment import RefusalError
from gridreflex.errors import InputError
from gridreflex.formats.point_map import Point
from gridreflex.links.modbus.settings import OutputSettings
from gridreflex.system.node import Node
from gridreflex_msgs import Action

if TYPE_CHECKING:
    from gridreflex.links.modbus.writer import Job, Write, Writer

Actions = tuple[Action, ...]

_START_UP_S = 1.0  # for which a device that is launched with the sink may be absent unremarked


class ModbusOutput:
    """Used from the node's thread, which it never makes wait. Only `open` touches the network."""

    def __init__(self, node: Node, settings: OutputSettings) -> None:
        self._node, self._settings = node, settings
        self._points = settings.points(node)
        self._device = f"the Modbus device at {settings.address}:{settings.port}"
        self._writer: Writer | None = None
        self._job: Job | None = None
        self._starting = False

    def open(self) -> None:
        from gridreflex.links.modbus.writer import Writer

        def report(point: Point | None, fault: str) -> None:
            self._node.post(lambda: self._show(point, fault))

        self._writer = Writer(self._settings, next(iter(self._points.values())), report)
        self._writer.start()
        if self._writer.outage:
            self._starting = True
            self._node.call_later(self._node.real_s(_START_UP_S), self._end_start_up)

    def _end_start_up(self) -> None:
        assert self._writer is not None
        self._starting = False
        self._show(None, self._writer.outage)

    def close(self) -> None:
        if self._writer:
            self._writer.close()

    def check(self, actions: Actions) -> None:
        """Raise RefusalError unless every one of them could be written now."""
        for action in actions:
            self._encode(action)
        if self._writer and (outage := self._writer.outage):
            raise RefusalError(f"{self._device} is unreachable: {outage}")

    def write(self, actions: Actions, valid_s: float, done: Callable[[Actions, str], None]) -> None:
        """Write trips first. Call back with what was confirmed, and with why the rest was not."""
        from gridreflex.links.modbus.writer import Job

        assert self._writer is not None
        ordered = tuple(sorted(actions, key=lambda action: action.quantity != "trip"))
        deadline_s = time.monotonic() + valid_s / self._node.real_s(1)
        self._job = Job([self._encode(action) for action in ordered], deadline_s)
        self._writer.submit(self._job)
        self._node.background(self._job.outcome.result, lambda o: done(ordered[: o[0]], o[1]))

    def interrupt(self, reason: str) -> None:
        """Give up what is left of the latest command."""
        if self._job:
            self._job.interruption = reason

    def status(self) -> dict[str, Any]:
        link = "off" if not self._writer else "down" if self._writer.outage else "up"
        return {"modbus": link}

    def _encode(self, action: Action) -> "Write":
        point = self._points.get((action.element, action.quantity))
        if point is None:
            raise RefusalError(f"the point map has no {action.quantity} of {action.element}")
        try:
            return point, point.encode(action.value)
        except InputError as error:
            raise RefusalError(str(error)) from None

    def _show(self, point: Point | None, fault: str) -> None:
        if point is None and self._starting:
            return
        if point is None:
            kind, element = "modbus_outage", ""
            text = f"{self._device} is unreachable: {fault}; commands are refused"
        else:
            kind, element, text = "modbus_mismatch", f"{point.element} {point.quantity}", fault
        if fault:
            self._node.alarm(kind, text, element)
        else:
            self._node.clear_alarm(kind, element)
