"""A two-dimensional cut through the space of changes, on which every limit is a straight line."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gridreflex.assessment.boundaries.actions import Recommendation
from gridreflex.assessment.boundaries.limits import Limits, Quantity
from gridreflex.assessment.boundaries.model import LinearModel
from gridreflex.assessment.boundaries.search import nearest_boundaries, perturbation
from gridreflex.grid.tables import Bools, Floats, Ints
from gridreflex_msgs.boundaries import BoundaryKind

_CANDIDATES = 12
_PARALLEL = 0.999  # the cosine above which two directions span no useful plane


@dataclass(frozen=True, eq=False)
class Axis:
    """A change, of which a point's coordinate says how many MW are made."""

    direction: Floats  # per unit for each MW
    length_mw: float  # of the change itself
    towards: str | None  # the element whose limit it reaches; None for the action


@dataclass(frozen=True, eq=False)
class HalfPlanes:
    """The points at which offset + x_slope x + y_slope y >= 0 in every row."""

    offset: Floats
    x_slope: Floats
    y_slope: Floats

    def __getitem__(self, rows: Ints) -> "HalfPlanes":
        return HalfPlanes(self.offset[rows], self.x_slope[rows], self.y_slope[rows])

    def at(self, points: Floats) -> Floats:
        """Each row's value at each of these (x, y)."""
        slopes = np.column_stack([self.x_slope, self.y_slope])
        return np.asarray(self.offset[:, None] + slopes @ points.T)

    def fails_in(self, polygon: Floats) -> Bools:
        return np.asarray((self.at(polygon) < 0).any(axis=1))

    def holds_in(self, polygon: Floats) -> Bools:
        return np.asarray((self.at(polygon) >= 0).any(axis=1))

    def clip(self, polygon: Floats) -> Floats:
        """The corners of what is left of a convex polygon."""
        for row in np.flatnonzero(self.fails_in(polygon)):
            value = self[np.array([row])].at(polygon)[0]
            if (value < 0).any():
                polygon = _cut(polygon, value)
        return polygon


@dataclass(frozen=True, eq=False)
class Plane:
    x: Axis
    y: Axis
    margins: HalfPlanes  # a row for each of the model's limits
    ranges: HalfPlanes  # of the variables
    by_kind: dict[BoundaryKind, Ints]  # rows of `margins`, without the reactive limits
    reactive: Ints  # beyond these a unit stops holding its voltage, which is no violation


def plane_of(
    model: LinearModel,
    action: Recommendation | None,
    kinds: Collection[BoundaryKind],
) -> Plane | None:
    """The plane of the action and of the way to the nearest limit that still holds.

    Thermal and voltage limits are preferred. With no action, two limits span the plane. None if
    there are no two directions to be had.
    """
    base_mva = model.point.network.base_mva

    def axis(change: Floats, towards: str | None) -> Axis:
        length_mw = float(np.abs(change).sum() * base_mva)
        return Axis(change / length_mw, length_mw, towards)

    axes = [axis(action.change, None)] if action and action.change.any() else []
    for preferred in ([kind for kind in kinds if kind != "generator"], kinds):
        if len(axes) < 2:
            ranking = nearest_boundaries(model, _CANDIDATES, kinds=preferred)
            ranked = zip(ranking.limits.tolist(), ranking.boundaries, strict=True)
            for limit, boundary in sorted(ranked, key=lambda pair: pair[1].violated):
                if len(axes) < 2 and boundary.perturbation:
                    candidate = axis(perturbation(model, limit), boundary.element)
                    if not (axes and _are_parallel(axes[0].direction, candidate.direction)):
                        axes.append(candidate)
    if len(axes) < 2:
        return None
    x, y = (each.direction for each in axes)
    may_happen, may_do = model.variables.perturbations(), model.variables.controls(shed_load=True)
    room = np.maximum(may_happen.upper, may_do.upper), -np.minimum(may_happen.lower, may_do.lower)
    limits = model.limits
    reactive = limits.quantity == Quantity.Q_MVAR
    return Plane(
        axes[0],
        axes[1],
        margins=HalfPlanes(limits.margin_pu, _slopes(model, axes[0]), _slopes(model, axes[1])),
        ranges=HalfPlanes(np.concatenate(room), np.append(-x, x), np.append(-y, y)),
        by_kind={kind: np.flatnonzero(limits.of_kinds([kind]) & ~reactive) for kind in kinds},
        reactive=np.flatnonzero(limits.of_kinds(kinds) & reactive),
    )


def _slopes(model: LinearModel, axis: Axis) -> Floats:
    """Along the action, secants through its AC power flow: the arrow ends where the grid would."""
    slopes = model.q.effect(axis.direction)
    if axis.towards is None and (point := model.solve_after(axis.direction * axis.length_mw)):
        before, after = model.limits.margin_pu, Limits(point).margin_pu
        both = np.isfinite(before) & np.isfinite(after)
        slopes[both] = (after[both] - before[both]) / axis.length_mw
    return slopes


def _are_parallel(one: Floats, other: Floats) -> bool:
    return bool(abs(one @ other) > _PARALLEL * np.linalg.norm(one) * np.linalg.norm(other))


def _cut(polygon: Floats, value: Floats) -> Floats:
    """Keep the part of the polygon in which a linear function, given at its corners, is >= 0."""
    corners = []
    for here in range(len(polygon)):
        ahead = (here + 1) % len(polygon)
        if value[here] >= 0:
            corners.append(polygon[here])
        if (value[here] < 0) != (value[ahead] < 0):
            share = value[here] / (value[here] - value[ahead])
            corners.append(polygon[here] + share * (polygon[ahead] - polygon[here]))
    return np.array(corners).reshape(-1, 2)
