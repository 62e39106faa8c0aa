"""Soft limits: the smooth penalty of eq. 2, and its chords for a linear program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridreflex.grid.tables import Floats, Ints

_CHORDS = 6
_KNOTS = np.linspace(-2 / 3, 1 / 3, _CHORDS + 1)  # excess, in widths
#: On each side of a quantity: the chords, the straight part, and the part that does harm.
SEGMENTS = _CHORDS + 2


def smooth_penalty(excess: Floats, width: Floats | float) -> Floats:
    """Eq. 2: nothing up to two thirds of a width inside the limit, then a cubic, then linear."""
    depth = np.minimum(np.maximum(excess / width + 2 / 3, 0.0), 1.0)
    return np.asarray(width * depth * depth * depth / 3 + np.maximum(excess - width / 3, 0.0))


_STARTS = np.append(_KNOTS, np.inf)
_SLOPES = np.append(np.diff(smooth_penalty(_KNOTS, 1.0)) * _CHORDS, [1.0, np.nan])  # then harm


@dataclass(frozen=True, eq=False)
class SoftLimits:
    """Quantities and their limits. One whose value is NaN is left out of everything."""

    value: Floats
    low: Floats
    high: Floats
    width: Floats  # the paper's epsilon
    weight: Floats
    #: To end further out than both the present value and this far inside a limit is to do harm.
    margin: Floats
    harm_slope: Floats

    @cached_property
    def _excesses(self) -> Floats:
        """Beyond the upper limit, then beyond the lower."""
        return np.asarray(np.fmax((self.value - self.high, self.low - self.value), -np.inf))

    @cached_property
    def _zone_edge(self) -> Floats:
        return np.asarray(1e-9 - np.maximum(2 / 3 * self.width, self.margin))

    def penalty(self) -> float:
        return float(self.weight @ smooth_penalty(np.maximum(*self._excesses), self.width))

    def in_zone(self, change: Floats | None = None) -> Ints:
        """The quantities that are penalised, now or after this change, the worst first."""
        above, below = self._excesses
        if change is not None:
            above, below = above + change, below - change
        excess = np.maximum(above, below)
        rows: Ints = (excess > self._zone_edge).nonzero()[0]
        if len(rows) > 1:
            rows = rows[(-excess[rows] / self.width[rows]).argsort(kind="stable")]
        return rows

    def segments(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """For the upper side, then the lower: the free room, and segments' lengths and costs.

        The shapes are (2, rows), (2, rows, SEGMENTS) and (rows, SEGMENTS).
        """
        excess, weight = self._excesses[:, rows], self.weight[rows]
        harm_from = np.maximum(excess, -self.margin[rows])[..., None]
        knots = np.minimum(_STARTS * self.width[rows][:, None], harm_from)
        lengths = np.empty(knots.shape)
        lengths[..., :-1], lengths[..., -1] = knots[..., 1:] - knots[..., :-1], np.inf
        slopes = _SLOPES * weight[:, None]
        slopes[:, -1] = self.harm_slope[rows] * weight
        return knots[..., 0] - excess, lengths, slopes
