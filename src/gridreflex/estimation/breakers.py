"""Which branches are closed, from their currents first and their reported status second."""

import numpy as np

from gridreflex.estimation.least_squares import Fit
from gridreflex.estimation.model import MeasurementModel
from gridreflex.grid.tables import Bools, Floats, Ints

ZERO_CURRENT_PU = 1e-3
#: A current that falls from this to zero between frames was interrupted; it did not drift there.
LOADED_CURRENT_PU = 0.01
LIVE_VOLTAGE_PU = 0.3
NORMAL_VOLTAGE_PU = 0.7  # below which a fault is near
_UNMOVED = 0.05  # of a branch's flow


class Breakers:
    """The believed topology. A reported status counts when it changes, and may be overruled."""

    def __init__(self, model: MeasurementModel) -> None:
        self._model, branches = model, model.network.branches
        self.closed: Bools = model.network.active_branches
        self.reported = np.full(len(branches), -1)  # the last status heard
        self._charging = 1.5 * np.abs(branches.b_pu)
        self._loaded = np.zeros(len(branches), bool)
        self._silent_frames = np.zeros(len(branches), np.int64)
        self._current = np.zeros((2, len(branches)))
        self._flowing = self._zero = self._current > 0
        self._interrupted = np.zeros(0, np.int64)

    def observe(self, status: Ints, magnitude: Floats, usable: Bools) -> None:
        """Take in a frame's statuses, and the currents that are trusted."""
        model, heard = self._model, self._model.ends(usable)
        self._current = model.ends(magnitude)
        self._flowing = heard & (self._current > ZERO_CURRENT_PU)
        self._zero = heard & ~self._flowing
        changed = np.flatnonzero(status != self.reported)
        changed = changed[(status[changed] == 0) | (status[changed] == 1)]
        self.reported[changed] = status[changed]
        closed = self.closed.copy()
        closed[changed] = status[changed] == 1
        opened = np.flatnonzero(~closed)
        closed[opened] = self._carries(
            np.where(heard[:, opened], self._current[:, opened], 0), self._charging[opened]
        )
        self.closed = closed & model.closable
        self._watch_for_interruptions(status, magnitude)

    @staticmethod
    def _carries(current: Floats, charging: Floats) -> Bools:
        """Current at both ends, or more at one end than charging accounts for."""
        flowing, ample = current > ZERO_CURRENT_PU, current > ZERO_CURRENT_PU + charging
        return np.asarray(flowing.all(axis=0) | ample.any(axis=0))

    def _watch_for_interruptions(self, status: Ints, magnitude: Floats) -> None:
        flowing = self._flowing[0] | self._flowing[1]
        silent = np.flatnonzero((self._zero[0] | self._zero[1]) & ~flowing & self.closed)
        silent = silent[self._loaded[silent]]
        ends = self._model.end_bus[:, silent]
        # Branches inside a dead island are silent too, as are those of a PMU that sends zeros.
        live = (self._zero[:, silent] & ~(magnitude[ends] < LIVE_VOLTAGE_PU)).any(axis=0)
        suspicious = live & ~((status[silent] == 1) & self._may_idle(silent))
        self._interrupted = silent[suspicious]
        self._loaded[silent[~suspicious]] = False
        self._silent_frames[self._interrupted] += 1
        self._silent_frames[flowing] = 0
        strong = self._flowing & (self._current > LOADED_CURRENT_PU)
        self._loaded = (strong[0] | strong[1]) | (self._loaded & ~flowing)

    def _may_idle(self, branches: Ints) -> Bools:
        """A branch to a lone bus falls silent when whatever is there trips, but for charging."""
        if not len(branches):
            return np.zeros(0, bool)
        end_bus = self._model.end_bus
        lone = np.bincount(end_bus[:, self.closed].ravel())[end_bus[:, branches]] == 1
        uncharged = self._charging[branches] < ZERO_CURRENT_PU
        return np.asarray(lone.any(axis=0) & uncharged)

    def interrupted(self, frames: int = 1) -> Ints:
        """Closed branches whose current fell to zero at once and stayed so for these frames."""
        branches = self._interrupted[self.closed[self._interrupted]]
        return branches[self._silent_frames[branches] >= frames]

    def switchable(self) -> Bools:
        """The branches whose currents, even inaccurate ones, do not rule out the other state."""
        silent = self._zero[0] | self._zero[1]
        allowed = np.where(self.closed, ~self._carries(self._current, self._charging), ~silent)
        return np.asarray(allowed & self._model.closable)

    def lone_zero_that_lies(self, branch: int, opened: Fit, last: Fit | None) -> int | None:
        """The row of the one current that says a branch is open, if the voltages deny it.

        Opening a loaded branch changes the voltage across it. A failed current circuit does not.
        """
        zero, rows = self._zero[:, branch], self._model.rows_of_branch(branch)
        ends = self._model.end_bus[:, branch]
        if last is None or zero.sum() != 1 or self.reported[branch] == 0:
            return None
        now, before = (self._power(fit, ends[0], rows[0]) for fit in (opened, last))
        return int(rows[zero][0]) if abs(now - before) < _UNMOVED * abs(before) else None

    @staticmethod
    def _power(fit: Fit, bus: int, row: int) -> complex:
        return complex(fit.voltage_pu[bus] * np.conj(fit.fitted[row]))

    def switch(self, branches: Ints) -> None:
        self.closed = self.closed.copy()
        self.closed[branches] ^= True

    def accept_idle(self, branch: int) -> None:
        """Its zero current is genuine: it is closed, and has nothing to carry."""
        self._loaded[branch] = False
        self._interrupted = self._interrupted[self._interrupted != branch]

    def distrust(self, usable: Bools) -> None:
        """Forget this frame's evidence from currents that have since been found bad."""
        heard = self._model.ends(usable)
        self._flowing, self._zero = self._flowing & heard, self._zero & heard
        self._interrupted = self._interrupted[self._zero[:, self._interrupted].any(axis=0)]
