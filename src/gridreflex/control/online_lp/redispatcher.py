"""The algorithm in a loop: from estimates to set-points, and a verdict when they do not help."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridreflex.control.online_lp.algorithm import OnlineLp, Step, Tuning
from gridreflex.control.online_lp.measurement import Measurement, measure
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Element, ElementKind, Network, admittances
from gridreflex_msgs import Action, Detection, GridState

_PATIENCE_STEPS, _PROGRESS = 15, 0.01
_NEW_TROUBLE = 1.25  # a rise of the violation by this factor starts the count afresh
_LEAST_MOVE_MW, _LEAST_MOVE_PU = 1e-4, 1e-7
_ROUND_IN = 0.003  # of the value, or of 1 pu
_MAX_NAMED = 3


@dataclass(frozen=True)
class Decision:
    actions: Sequence[Action] = ()
    reason: str = ""
    stalled: bool = False


class Redispatcher:
    """Its actions follow from its arguments alone, so that a fresh instance can take over."""

    def __init__(self, network: Network, tuning: Tuning) -> None:
        self.network = network
        self._algorithm = OnlineLp(network, tuning)
        self._admittances = admittances(network)
        self._history: deque[float] = deque(maxlen=_PATIENCE_STEPS + 1)
        self._stalled = False

    def decide(
        self,
        recent: Sequence[GridState],
        violations: Sequence[Detection],
        set_points: Mapping[tuple[str, str], float],
        *,
        in_control: bool = True,
    ) -> Decision:
        """Call once a period. Progress is expected only of a controller that is `in_control`."""
        if not (violations and in_control):
            self._history.clear()
            self._stalled = False
        if not violations:
            return Decision()
        named = _named(violations)
        measured = measure(self.network, self._admittances, recent, set_points)
        elements = [self.network.find(violation.element) for violation in violations]
        if not any(self._observable(element, recent[-1]) for element in elements):
            return Decision(reason=f"holding, as {named} cannot be observed", stalled=True)
        buses = [element.row for element in elements if element.kind == ElementKind.BUS]
        try:
            step = self._algorithm.step(measured, buses)
        except NoSolutionError as error:
            return Decision(reason=f"no step was found for {named}: {error}", stalled=True)
        helps = step.helps
        actions = actions_of(self.network, measured, step) if helps else []
        if not self._has_stalled(self._algorithm.violation(measured), helps):
            return Decision(actions, f"relieving {named}")
        cause = "its steps bring no relief" if helps else "no move within the units' limits helps"
        return Decision(actions, f"redispatch cannot clear {named}: {cause}", stalled=True)

    def _observable(self, element: Element, state: GridState) -> bool:
        branches, buses = self.network.branches, [element.row]
        if element.kind == ElementKind.BRANCH:
            buses = [branches.from_bus[element.row], branches.to_bus[element.row]]
        return bool(np.isfinite(state.voltage_pu[buses]).all())

    def _has_stalled(self, violation: float, helps: bool) -> bool:
        """The model sees no way on, or the grid does not answer as the model says."""
        history = self._history
        if not helps or (history and violation > _NEW_TROUBLE * max(history)):
            history.clear()
        history.append(violation)
        overdue = self._stalled or len(history) == history.maxlen
        stuck = not helps or (overdue and violation > (1 - _PROGRESS) * history[0])
        self._stalled = violation > 0 and stuck
        return self._stalled


def actions_of(network: Network, measured: Measurement, step: Step) -> list[Action]:
    """Algorithm 2, lines 5 and 6. All running units of a bus get its voltage set-point."""
    units, buses, actions = network.generators, network.buses, []
    for row in np.flatnonzero(np.abs(step.delta_p_mw) > _LEAST_MOVE_MW).tolist():
        p_mw = measured.gen_p_mw[row] + step.delta_p_mw[row]
        p_mw = _rounded_in(p_mw, units.pmin_mw[row], units.pmax_mw[row], network.base_mva)
        actions.append(Action(network.name_of(Element(ElementKind.GEN, row)), "p_mw", p_mw))
    moved = network.active_generators & (np.abs(step.delta_v_pu[units.bus]) > _LEAST_MOVE_PU)
    for row in np.flatnonzero(moved).tolist():
        bus = units.bus[row]
        v_pu = measured.vm_pu[bus] + step.delta_v_pu[bus]
        v_pu = _rounded_in(v_pu, buses.vmin_pu[bus], buses.vmax_pu[bus], 1.0)
        actions.append(Action(network.name_of(Element(ElementKind.GEN, row)), "v_pu", v_pu))
    return actions


def _rounded_in(value: float, low: float, high: float, one_pu: float) -> float:
    """Noise can put equipment that is at a limit just beyond it, where the sink refuses."""
    inside = min(max(value, low), high)
    return float(inside if abs(inside - value) <= _ROUND_IN * max(abs(value), one_pu) else value)


def _named(violations: Sequence[Detection]) -> str:
    names = [f"the {item.kind} of {item.element}" for item in violations[:_MAX_NAMED]]
    if len(violations) > _MAX_NAMED:
        names.append(f"{len(violations) - _MAX_NAMED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
