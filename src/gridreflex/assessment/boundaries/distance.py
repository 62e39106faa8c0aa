"""The paper's Procedure 1: the smallest bounded change that brings one margin to zero."""

import numpy as np

from gridreflex.assessment.boundaries.variables import Box
from gridreflex.grid.tables import Floats

_ROUNDING = 1e-12


def smallest_change(row: Floats, margin: float, box: Box) -> Floats | None:
    """Minimise |z|_1 subject to margin + row . z = 0 and the box. None if there is no such z.

    The most effective variables go to their bounds in turn, and the last stops part of the way.
    """
    change, needed = np.zeros(len(row)), abs(margin)
    if needed == 0:
        return change
    bound = np.where(row * margin < 0, box.upper, box.lower)
    gain = np.abs(row * bound)
    if gain.sum() < needed * (1 - _ROUNDING):
        return None
    useful = np.flatnonzero(gain)
    order = useful[np.argsort(-np.abs(row[useful]))]
    reached = np.cumsum(gain[order])
    last = min(int(np.searchsorted(reached, needed)), len(order) - 1)
    change[order[: last + 1]] = bound[order[: last + 1]]
    left = needed - (reached[last - 1] if last else 0.0)
    change[order[last]] *= min(left / gain[order[last]], 1.0)
    return change


def signed_distance(row: Floats, margin: float, box: Box) -> float:
    """The size of the smallest change, or infinity, with the sign of the margin."""
    change = smallest_change(row, margin, box)
    size = np.inf if change is None else float(np.abs(change).sum())
    return -size if margin < 0 else size
