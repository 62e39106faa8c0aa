"""Runs the `sps_arming` node's solvers, in its own process or in another."""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Sequence
from multiprocessing.connection import Connection

from gridreflex.assessment.screening import Contingency
from gridreflex.control.sps.arming import Job
from gridreflex.control.sps.plans import Plans
from gridreflex.control.sps.policy import Policy
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network
from gridreflex.grid.machines import Machines

Setup = tuple[Network, Machines | None, Sequence[Contingency], Policy]

_NICENESS = 5  # the loop goes first when cores are short


class Refresher:
    def __init__(self, setup: Setup) -> None:
        from gridreflex.control.sps.design import Planner

        self._case, self._planner = setup[0], Planner(*setup)

    def run(self, job: Job) -> Plans | str:
        try:
            return self._planner.refresh(job.snapshot(self._case), job.earlier)
        except NoSolutionError as error:
            return str(error)

    def close(self) -> None:
        pass


class ChildRefresher:
    """On a thread, the solvers would hold the interpreter's lock while a trigger waits for it.

    The child ends with its parent. If it dies first, `run` raises and the node is restarted.
    """

    def __init__(self, setup: Setup) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, setup), daemon=True)
        self._process.start()
        theirs.close()
        self._pipe.recv()

    def run(self, job: Job) -> Plans | str:
        self._pipe.send(job)
        result: Plans | str = self._pipe.recv()
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


def _serve(pipe: Connection, setup: Setup) -> None:
    # Linux shares the cores out by session, so in the node's the solvers would use up its turn.
    os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    refresher = Refresher(setup)
    os.nice(_NICENESS)
    with contextlib.suppress(EOFError, ConnectionError):
        pipe.send(None)
        while True:
            pipe.send(refresher.run(pipe.recv()))
