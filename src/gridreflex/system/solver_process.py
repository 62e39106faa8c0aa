"""A QP solver in a process of its own.

PIQP holds Python's interpreter lock while it works, which would stop a node's heartbeats. And only
a process can be ended when its answer is late.
"""

import contextlib
import subprocess
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe

from gridreflex.control.thermal_mpc.program import Qp
from gridreflex.control.thermal_mpc.solvers import Solver, SolverName
from gridreflex.errors import NoSolutionError
from gridreflex.grid.tables import Floats

_POLL_S = 0.02


class SolverProcess(Solver):
    """The process ends when this one does, at the latest after the solve in hand."""

    def __init__(self, first: SolverName, is_late: Callable[[], bool]) -> None:
        super().__init__(first)
        self._first, self._is_late, self._closed = first, is_late, False
        self._start()

    def _start(self) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), self._first],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # so that Ctrl-C reaches only the node
            )

    def solve(self, qp: Qp) -> Floats:
        try:
            self._pipe.send(qp)
            while not (late := self._is_late()) and not self._pipe.poll(_POLL_S):
                pass
            if late:
                raise self._restarted("the solve is late")
            answer: Floats | NoSolutionError = self._pipe.recv()
        except (OSError, EOFError):
            raise self._restarted("the solver's process ended") from None
        if isinstance(answer, NoSolutionError):
            raise answer
        return answer

    def _restarted(self, cause: str) -> NoSolutionError:
        self._process.kill()
        self._process.wait()
        self._pipe.close()
        if not self._closed:
            self._start()
        return NoSolutionError(cause)

    def close(self) -> None:
        self._closed = True
        self._process.kill()
        self._process.wait()


def _serve(pipe: Connection, solver: Solver) -> None:
    with contextlib.suppress(OSError, EOFError):
        while True:
            try:
                pipe.send(solver.solve(pipe.recv()))
            except NoSolutionError as error:
                pipe.send(error)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), Solver(sys.argv[2]))  # type: ignore[arg-type]
