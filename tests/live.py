"""A system launched as a user would launch it, for tests and benchmarks of real processes."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

import gridreflex
from gridreflex.runtime.recording import read_recording
from gridreflex_msgs import decode

TESTS = Path(__file__).parent
EXTRA_PATH = []  # more folders in which launches are to find nodes
#: The 118-bus emergency, brought forward and sped up so that it clears in about 15 s of grid time.
BRISK = (
    *("--set", "run.frames_per_s=10", "--set", "run.duration_s=3600"),
    *("--set", "grid.ramp_mw_per_s=0.5", "--set", "events.1.at_s=3"),
)


def wait_for(condition, timeout_s=90.0):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.03)
    return value


def free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [item.getsockname()[1] for item in sockets]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def recorded(folder, topic):
    """Each header and message of a topic, from a run's recording."""
    packets = read_recording(Path(folder) / "run.mcap", [topic.name])
    return [decode(packet.payload, topic.message) for packet in packets]


def journal_of(folder):
    lines = (Path(folder) / "sink.journal.jsonl").read_text().splitlines(keepends=True)
    return [json.loads(line) for line in lines[1:] if line.endswith("\n")]


def movers(folder):
    """The processes whose commands the sink has applied, in the order of their first."""
    applied = [entry for entry in journal_of(folder) if entry.get("status") == "applied"]
    return list(dict.fromkeys(entry["sender"] for entry in applied))


class Live:
    def __init__(self, out, *args, prefix=()):
        self.out = Path(out)
        self.out.mkdir(exist_ok=True)
        self._log = self.out / "terminal.txt"
        self._client = None
        command = [*prefix, sys.executable, "-m", "gridreflex", "launch", *args, "--out", out]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdout=log,
                stderr=log,
                cwd=self.out,
                env=os.environ | {"PYTHONPATH": os.pathsep.join([str(TESTS), *EXTRA_PATH])},
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        if self._client:
            self._client.close()
        self.process.kill()
        self.process.wait()
        if kind:
            print(self.terminal)

    @property
    def terminal(self):
        return self._log.read_text()

    @property
    def client(self):
        """Connected once the system runs."""

        def connected():
            assert self.process.poll() is None, self.terminal
            with contextlib.suppress(gridreflex.InputError):
                return gridreflex.connect(self.out)

        if self._client is None:
            self._client = wait_for(connected)
            self._client.wait_until_running()
        return self._client

    def nodes(self):
        """By name. During a swap, the outgoing process."""
        return {node["name"]: node for node in reversed(self.client.status()["nodes"])}

    def node(self, name):
        return self.nodes()[name]

    def active(self):
        return [name for name, node in self.nodes().items() if node["role"] == "active"]

    def healthy(self):
        nodes = self.nodes().values()
        return all(node["health"] == "ok" and node["details"].get("ready", True) for node in nodes)

    def send(self, name, number):
        pid = self.node(name)["pid"]
        os.kill(pid, number)
        return pid

    def wait_for_text(self, text):
        wait_for(lambda: text in self.terminal)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.summary()

    def summary(self, code=0):
        assert self.process.wait(120) == code, self.terminal
        return json.loads((self.out / "summary.json").read_text())
