"""The paper's Procedure 2: projected gradient ascent on a shifted logarithmic barrier."""

import numpy as np

from gridreflex.assessment.boundaries.model import LinearModel
from gridreflex.assessment.boundaries.variables import Box
from gridreflex.grid.tables import Floats, Ints

# The paper's mu, epsilon, K and M, with power in per unit.
_STEP, _FLOOR_PU, _SHIFTS, _STEPS = 1e-3, 1e-5, 10, 80
_MAX_HALVINGS = 40


def barrier_ascent(model: LinearModel, limits: Ints, box: Box) -> Floats:
    """A change within the box that raises the sum of the logarithms of these limits' margins."""
    change, margin = np.zeros(len(model.variables)), model.limits.margin_pu[limits]
    q = model.q.only(limits)
    for _ in range(_SHIFTS):
        shift = np.max(_FLOOR_PU - margin, initial=0.0)
        for step in range(1, _STEPS + 1):
            inverse = 1 / (margin + shift)
            target = change + _STEP / step * q.gradient(inverse)
            direction = np.clip(target, box.lower, box.upper) - change
            effect = q.effect(direction)
            length = _step_length(effect * inverse)
            if length == 0:
                break
            change += length * direction
            margin += length * effect
    return change


def _step_length(relative: Floats) -> float:
    """Halve until every margin stays positive, as the paper does, and until the barrier rises.

    Next to a limit the gradient is huge, and a step that is merely feasible overshoots.
    """
    length, worst = 1.0, relative.min(initial=0.0)
    # log(1 + x) >= x - x^2 for x >= -1/2, which settles most steps without any logarithm.
    slope, curvature = relative.sum(), relative @ relative
    if slope <= 0:
        return 0.0
    for _ in range(_MAX_HALVINGS):
        if length * worst >= -0.5 and slope > length * curvature:
            return length
        if length * worst > -1 and np.log1p(length * relative).sum() > 0:
            return length
        length /= 2
    return 0.0
