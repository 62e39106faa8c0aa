"""The remedy in a loop (Algorithm 4): await a trigger, plan, carry it out, and let it settle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridreflex.assessment.stability.excitation import ExcitationReports
from gridreflex.assessment.stability.indices import Levels, stability_indices
from gridreflex.control.iv.observed import Observed, observe
from gridreflex.control.iv.pilot import Decision
from gridreflex.control.sdp.certificate import Certificate
from gridreflex.control.sdp.planner import Planner, SetPoints, Target
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network
from gridreflex.grid.tables import Bools, Ints
from gridreflex_msgs import Action, GridState

_PATIENCE_PLANS = 3  # carried out with no cure
_NEAR_ENOUGH = 0.25  # of the way from the caps to the triggers
_SWING = 0.01  # of an output or of the base power: the sink would refuse a step much further off


@dataclass(frozen=True)
class Timing:
    period_s: float
    confirm_s: float
    settle_s: float


@dataclass
class _Plan:
    """What is not yet in force. With nothing left, it is a wait."""

    targets: Sequence[Target]
    reason: str
    switches: Bools  # the branches and units that were in service
    made_s: float
    worked_s: float  # when it last had something to send
    failed: bool = False
    sent: Sequence[Action] = ()


class Corrector:
    """Starts from what is measured and what is in force, so that it can take over at any time."""

    def __init__(
        self, planner: Planner, reports: ExcitationReports, trigger: Levels, timing: Timing
    ) -> None:
        self._planner, self._reports, self._trigger, self._timing = (
            planner,
            reports,
            trigger,
            timing,
        )
        self._near_enough = planner.terms.caps.towards(trigger, _NEAR_ENOUGH)
        self._plan: _Plan | None = None
        self._troubled_since_s: float | None = None
        self._stepped_s = 0.0
        self._plans = 0  # since the grid was last in no trouble
        self.certificate: Certificate | None = None

    def interrupt(self) -> None:
        """A gap in the data confirms nothing, and leaves no plan worth keeping."""
        self._troubled_since_s = self._plan = None

    def decide(
        self,
        model: Network,
        recent: Sequence[GridState],
        set_points: SetPoints,
        *,
        alarmed: bool,
        in_control: bool = True,
    ) -> Decision:
        """Call once a period, with estimates that leave no bus unobservable."""
        state, now, machines = recent[-1], observe(model, recent), self._planner.machines
        excitation = self._reports.status(now.network, machines, state.time_s)
        try:
            indices = stability_indices(now.network, machines, excitation)
        except NoSolutionError as error:
            return Decision(reason=f"holding: {error}", stalled=True)
        urgent = " and ".join(indices.beyond(self._trigger)) or "a limit is broken" * alarmed
        # A plan made in a swing may fall short of the caps, so the work is finished.
        finishing = in_control and 0 < self._plans < _PATIENCE_PLANS
        cause = urgent or " and ".join(indices.beyond(self._near_enough) if finishing else ())

        switches = np.concatenate([model.branches.in_service, model.generators.in_service])
        # A shadow's plan must not lie in wait for the lease.
        if not (self._plan and (cause or in_control) and self._stands(self._plan, switches, state)):
            self._plan = None
        if self._confirms(bool(cause), state.time_s) and self._plan is None:
            self._plan = _Plan((), cause, switches, state.time_s, state.time_s)
            self._make(self._plan, now, excitation, set_points)
            self._plans += in_control
        if self._plan is None:
            return Decision()
        regulating = self._planner.regulating(now.network, excitation)
        actions = self._step(self._plan, model, state, regulating, set_points)
        stalled = bool(urgent) and (self._plan.failed or self._plans > _PATIENCE_PLANS)
        return Decision(actions, self._plan.reason, stalled)

    def _confirms(self, troubled: bool, time_s: float) -> bool:
        # No step is taken on stale data, so a gap shows only in the time.
        unbroken = 0 <= time_s - self._stepped_s < 2 * self._timing.period_s
        self._stepped_s = time_s
        if not troubled:
            self._troubled_since_s = None
            self._plans *= self._plan is not None
            return False
        if self._troubled_since_s is None or not unbroken:
            self._troubled_since_s = time_s
        return time_s - self._troubled_since_s >= self._timing.confirm_s - 1e-6

    def _stands(self, plan: _Plan, switches: Bools, state: GridState) -> bool:
        """Until a breaker moves, it has had time to settle, or its time is up."""
        timing, horizon_s = self._timing, self._planner.terms.horizon_s
        wait_s = min(timing.settle_s, 2 * timing.period_s) if plan.failed else timing.settle_s
        return (
            np.array_equal(switches, plan.switches)
            and state.time_s - plan.worked_s < wait_s + timing.period_s - 1e-6
            and 0 <= state.time_s - plan.made_s < horizon_s + timing.settle_s
        )

    def _make(
        self, plan: _Plan, now: Observed, excitation: Ints | None, set_points: SetPoints
    ) -> None:
        try:
            plan.targets, found = self._planner.plan(now, excitation, set_points)
        except NoSolutionError as error:
            plan.reason, plan.failed = f"{plan.reason}, and there is no remedy: {error}", True
            return
        self.certificate = found
        plan.reason += f"; rank {found.rank}, gap {found.gap_pct:.1f}%" if found.rank else ""

    def _step(
        self,
        plan: _Plan,
        model: Network,
        state: GridState,
        regulating: Bools,
        set_points: SetPoints,
    ) -> list[Action]:
        """Load and voltage set-points go at once, and outputs by one period's ramp."""
        plan.targets = _remaining(plan, set_points)
        actions = []
        for target in plan.targets:
            row, value = model.find(target.element).row, target.end
            if target.quantity == "v_pu" and not regulating[row]:
                continue
            if target.quantity == "p_mw":
                reach_mw = model.generators.ramp_mw_per_s[row] * self._timing.period_s
                value = float(np.clip(value, target.start - reach_mw, target.start + reach_mw))
                measured_mw = state.gen_p_mw[row]
                swing_mw = _SWING * max(abs(measured_mw), model.base_mva)
                if not abs(value - measured_mw) <= reach_mw + swing_mw:
                    continue
            actions.append(Action(target.element, target.quantity, value))
        plan.sent = actions
        if actions:
            plan.worked_s = state.time_s
        return actions


def _remaining(plan: _Plan, set_points: SetPoints) -> list[Target]:
    """A step counts once it is in force: its command may have been late, refused or a shadow's."""
    sent, left = {(action.element, action.quantity): action.value for action in plan.sent}, []
    for target in plan.targets:
        key = target.element, target.quantity
        in_force = set_points.get(key, np.nan)
        reached = in_force if in_force == sent.get(key) else target.start
        overtaken = target.quantity == "shed_mw" and in_force >= target.end
        if reached != target.end and not overtaken:
            left.append(replace(target, start=reached))
    return left
