"""A process's event loop: sockets, file descriptors, signals and calls from other threads."""

import contextlib
import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import zmq

from gridreflex.runtime.timers import Callback

Socket = zmq.Socket[bytes]
#: A job that yields whenever it has to wait, and is resumed after each turn of the loop.
Task = Generator[None, None, Any]

# Plain integers and the bare method: pyzmq's enums and wrappers cost a tenth of a hop.
_EVENTS, _RCVMORE, _POLLIN = int(zmq.EVENTS), int(zmq.RCVMORE), int(zmq.POLLIN)
SEND_MORE = int(zmq.SNDMORE)
_option: Callable[[Socket, int], Any] = zmq.backend.Socket.get
send_frame: Callable[..., object] = zmq.backend.Socket.send  # socket, bytes, flags, copy


class Loop:
    def __init__(self) -> None:
        self.context: zmq.Context[Socket] = zmq.Context()
        self.context.setsockopt(zmq.LINGER, 0)
        self._callbacks: dict[Socket | int, Callback] = {}
        self._items: list[tuple[Socket | int, int]] = []
        self._posted: deque[Callback] = deque()
        self._wake_read, self._wake_write = os.pipe()
        os.set_blocking(self._wake_write, False)
        self.watch(self._wake_read, self._run_posted)

    def watch(self, source: Socket | int, callback: Callback | None) -> None:
        if callback is None:
            self._callbacks.pop(source, None)
        else:
            self._callbacks[source] = callback
        self._items = [(item, _POLLIN) for item in self._callbacks]

    def post(self, callback: Callback) -> None:
        """Safe from other threads and from signal handlers."""
        self._posted.append(callback)
        with contextlib.suppress(BlockingIOError):
            os.write(self._wake_write, b"!")

    def _run_posted(self) -> None:
        os.read(self._wake_read, 4096)
        for _ in range(len(self._posted)):
            self._posted.popleft()()

    def turn(self, timeout_s: float) -> None:
        for source, _ in zmq.zmq_poll(self._items, max(0, math.ceil(timeout_s * 1e3))):
            if callback := self._callbacks.get(source):
                callback()

    def close(self) -> None:
        self.context.destroy()
        os.close(self._wake_read)
        os.close(self._wake_write)


def waiting(socket: Socket, most: int = 512) -> list[list[bytes]]:
    """The messages that have arrived. A flood cannot keep the caller here."""
    messages: list[list[bytes]] = []
    while len(messages) < most and _option(socket, _EVENTS) & _POLLIN:
        frames = [socket.recv()]
        while _option(socket, _RCVMORE):
            frames.append(socket.recv())
        messages.append(frames)
    return messages


def until(
    condition: Callable[[], object], timeout_s: float = math.inf
) -> Generator[None, None, bool]:
    """In a task, `yield from` this to wait. Gives whether the condition was met in time."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        yield
    return True
