"""Recommended actions, each checked by AC power flow before it is offered."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridreflex.assessment.boundaries.barrier import barrier_ascent
from gridreflex.assessment.boundaries.derivatives import OperatingPoint
from gridreflex.assessment.boundaries.least import LeastAction, severity
from gridreflex.assessment.boundaries.limits import Limits, Quantity
from gridreflex.assessment.boundaries.model import LinearModel
from gridreflex.assessment.boundaries.search import ALL_KINDS
from gridreflex.errors import InputError
from gridreflex.grid import Network, Violation, violations
from gridreflex.grid.tables import Floats, Ints
from gridreflex_msgs.boundaries import BoundaryKind, Move

_AC_ROUNDS = 5
_BUFFER_PU = 1e-4  # aimed for inside a limit, so that the AC solution need not land exactly
_SMALLEST_MOVE_MW = 1e-3


@dataclass(frozen=True, eq=False)
class Recommendation:
    """An action, and the AC power flow with it taken."""

    method: Literal["least", "widest"]
    actions: tuple[Move, ...]
    slack_mw: float  # what the slack generators add in response
    violations_after: list[Violation]
    network_after: Network  # solved
    change: Floats  # of the linear model's variables


@dataclass(frozen=True, eq=False)
class _Trial:
    change: Floats
    point: OperatingPoint
    margin_pu: Floats  # of the guarded limits
    shortfall: float


def guarded_limits(model: LinearModel, kinds: Collection[BoundaryKind] = ALL_KINDS) -> Ints:
    """What actions look after.

    A unit at a reactive limit only stops holding its voltage, and no action moves a set-point.
    """
    limits = model.limits
    spared = (limits.quantity == Quantity.Q_MVAR) | limits.is_set_point
    return np.flatnonzero(limits.of_kinds(kinds) & ~spared)


def is_secure(model: LinearModel, kinds: Collection[BoundaryKind] = ALL_KINDS) -> bool:
    """Whether no limit that actions look after is broken."""
    return bool((model.limits.margin_pu[guarded_limits(model, kinds)] >= 0).all())


def least_action(
    model: LinearModel,
    *,
    max_moves: int | None = None,
    kinds: Collection[BoundaryKind] = ALL_KINDS,
) -> Recommendation:
    """The smallest action that mends the broken limits, or as much of them as it can.

    Each round corrects the linear model's margins by the error that the AC power flow shows.
    """
    if max_moves is not None and max_moves < 1:
        raise InputError(f"an action cannot have at most {max_moves} moves; allow 1 or more")
    limits = guarded_limits(model, kinds)
    margin = model.limits.margin_pu[limits]
    target = np.where(margin < 0, _BUFFER_PU, np.minimum(margin, _BUFFER_PU))
    program = LeastAction(model, limits, model.variables.controls(shed_load=True), max_moves)
    best = last = _as_it_is(model, limits)
    for _ in range(_AC_ROUNDS):
        if best.shortfall == 0:
            break
        # A limit that has stopped applying has an infinite margin, and so needs nothing.
        needed = np.maximum(target - last.margin_pu + model.q.effect(last.change)[limits], -1e6)
        change = program.solve(needed)
        if np.allclose(change, last.change, atol=1e-6):
            break
        trial = _converging(model, limits, change, worst_shortfall=np.inf)
        if trial is None:
            break
        last = trial
        best = min(best, trial, key=lambda each: each.shortfall)
    return _recommendation("least", model, best)


def widest_margins(
    model: LinearModel, *, kinds: Collection[BoundaryKind] = ALL_KINDS
) -> Recommendation:
    """The paper's Procedure 2, which moves nearly every control. It sheds load only if insecure.

    The action is halved until the AC power flow is no further beyond its limits than at present.
    """
    limits = guarded_limits(model, kinds)
    present = _as_it_is(model, limits)
    change = barrier_ascent(
        model, limits, model.variables.controls(shed_load=present.shortfall > 0)
    )
    change[np.abs(change) * model.point.network.base_mva < _SMALLEST_MOVE_MW] = 0.0
    trial = _converging(model, limits, change, present.shortfall)
    return _recommendation("widest", model, trial or present)


def _trial(
    model: LinearModel, limits: Ints, change: Floats, point: OperatingPoint, found: Limits
) -> _Trial:
    margin = found.margin_pu[limits]
    return _Trial(change, point, margin, float(np.maximum(-margin, 0) @ severity(model, limits)))


def _as_it_is(model: LinearModel, limits: Ints) -> _Trial:
    return _trial(model, limits, np.zeros(len(model.variables)), model.point, model.limits)


def _converging(
    model: LinearModel, limits: Ints, change: Floats, worst_shortfall: float
) -> _Trial | None:
    """The change, or its half, quarter and so on: the first with an acceptable AC power flow."""
    for _ in range(_AC_ROUNDS):
        if point := model.solve_after(change):
            trial = _trial(model, limits, change, point, Limits(point))
            if trial.shortfall <= worst_shortfall:
                return trial
        change = change / 2
    return None


def _recommendation(
    method: Literal["least", "widest"], model: LinearModel, trial: _Trial
) -> Recommendation:
    before, after = model.point, trial.point
    return Recommendation(
        method=method,
        actions=model.variables.moves(trial.change),
        slack_mw=float((after.flow.gen_p_mw - before.flow.gen_p_mw)[before.slack_gens].sum()),
        violations_after=violations(after.network, after.flow.voltage_pu, after.admittances),
        network_after=after.network,
        change=trial.change,
    )
