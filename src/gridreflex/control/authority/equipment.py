"""The check of each kind of action against the equipment's limits and its measured state."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gridreflex.errors import InputError
from gridreflex.grid import Element, ElementKind, Network
from gridreflex_msgs import Action, GridState, Group

_ROUNDING = 1e-6

#: The largest `damping_pu`: of an AVR's reference voltage, and of the reactance of a TCSC's line.
MAX_DAMPING_PU = {ElementKind.GEN: 0.1, ElementKind.BRANCH: 0.5}
#: The widest phase shift of a branch whose own range is not known.
MAX_SHIFT_DEG = 30.0


class RefusalError(Exception):
    """A command is not to be carried out. The text says why."""


@dataclass(frozen=True)
class Context:
    network: Network
    state: GridState
    ramp_s: float  # the time allowed for reaching a set-point
    tolerance_pct: float  # for the error of a measured output
    max_voltage_step_pu: float
    shift_range_deg: Mapping[int, float] = field(default_factory=dict)  # by branch row


def _within_or_nearer(
    action: Action, measured: float, low: float, high: float, slack: float
) -> None:
    """Equipment that is outside its limits already may be moved towards them."""
    low = min(low, measured - slack) if measured < low else low
    high = max(high, measured + slack) if measured > high else high
    if not low - _ROUNDING <= action.value <= high + _ROUNDING:
        raise RefusalError(
            f"{action.element}: {action.quantity} = {action.value:.6g} is outside its limits, "
            f"{low:.6g} to {high:.6g}"
        )


def _running(action: Action, row: int, measured: float, context: Context) -> float:
    if not context.state.gen_in_service[row]:
        raise RefusalError(f"{action.element} is out of service")
    if not math.isfinite(measured):
        raise RefusalError(f"{action.element} is unobservable")
    return float(measured)


def _check_power(action: Action, row: int, context: Context) -> None:
    units = context.network.generators
    measured = _running(action, row, context.state.gen_p_mw[row], context)
    slack = context.tolerance_pct / 100 * max(abs(measured), context.network.base_mva)
    _within_or_nearer(action, measured, units.pmin_mw[row], units.pmax_mw[row], slack)
    reach = units.ramp_mw_per_s[row] * context.ramp_s
    if abs(action.value - measured) > reach + slack:
        raise RefusalError(
            f"{action.element}: from {measured:.1f} to {action.value:.1f} MW is beyond its ramp, "
            f"{reach:.3g} MW in {context.ramp_s:g} s"
        )


def _check_voltage(action: Action, row: int, context: Context) -> None:
    buses, bus = context.network.buses, context.network.generators.bus[row]
    measured = _running(action, row, abs(context.state.voltage_pu[bus]), context)
    slack = context.tolerance_pct / 100
    _within_or_nearer(action, measured, buses.vmin_pu[bus], buses.vmax_pu[bus], slack)
    if abs(action.value - measured) > context.max_voltage_step_pu:
        raise RefusalError(
            f"{action.element}: from {measured:.3f} to {action.value:.3f} pu is a step of more "
            f"than {context.max_voltage_step_pu:g} pu"
        )


def _check_shed(action: Action, row: int, context: Context) -> None:
    if action.value < 0:
        raise RefusalError(f"{action.element}: shed_mw cannot be negative")
    if not math.isfinite(abs(context.state.voltage_pu[row])):
        raise RefusalError(f"{action.element} is unobservable")


def _check_damping(action: Action, row: int, context: Context) -> None:
    kind, state = context.network.find(action.element).kind, context.state
    if abs(action.value) > MAX_DAMPING_PU[kind] + _ROUNDING:
        raise RefusalError(
            f"{action.element}: damping_pu = {action.value:.6g} is beyond its limit, "
            f"{MAX_DAMPING_PU[kind]:g} either way"
        )
    in_service = state.gen_in_service if kind == ElementKind.GEN else state.branch_in_service
    if action.value and not in_service[row]:
        raise RefusalError(f"{action.element} is out of service")


def _check_shift(action: Action, row: int, context: Context) -> None:
    state = context.state
    if not state.branch_in_service[row]:
        raise RefusalError(f"{action.element} is out of service")
    if state.shift_deg is None or not math.isfinite(state.shift_deg[row]):
        raise RefusalError(f"{action.element} reports no phase shift")
    range_deg = context.shift_range_deg.get(row, MAX_SHIFT_DEG)
    _within_or_nearer(action, state.shift_deg[row], -range_deg, range_deg, 0.0)


@dataclass(frozen=True)
class _Rule:
    kinds: tuple[ElementKind, ...]
    groups: tuple[Group, ...]
    check: Callable[[Action, int, Context], None] | None


_GEN, _LOAD, _BRANCH = ElementKind.GEN, ElementKind.LOAD, ElementKind.BRANCH
_RULES = {
    "p_mw": _Rule((_GEN,), ("redispatch", "protection"), _check_power),
    "v_pu": _Rule((_GEN,), ("redispatch", "protection"), _check_voltage),
    "shed_mw": _Rule((_LOAD,), ("redispatch", "protection"), _check_shed),
    "shift_deg": _Rule((_BRANCH,), ("redispatch",), _check_shift),
    "damping_pu": _Rule((_GEN, _BRANCH), ("damping",), _check_damping),
    "trip": _Rule((_BRANCH, _GEN, _LOAD), ("protection",), None),
}


def check_action(action: Action, group: Group, context: Context) -> tuple[Element, Action]:
    """The element, and the action under the element's own name. Raises RefusalError."""
    rule = _RULES.get(action.quantity)
    if rule is None or group not in rule.groups:
        raise RefusalError(f"the {group} group cannot set {action.quantity!r:.40}")
    try:
        element = context.network.find(action.element)
    except InputError as error:
        raise RefusalError(str(error)[:300]) from None
    if element.kind not in rule.kinds:
        raise RefusalError(f"{action.element} has no {action.quantity}")
    if not math.isfinite(action.value):
        raise RefusalError(f"{action.element}: {action.quantity} is not a finite number")
    if rule.check:
        rule.check(action, element.row, context)
    return element, Action(context.network.name_of(element), action.quantity, action.value)
