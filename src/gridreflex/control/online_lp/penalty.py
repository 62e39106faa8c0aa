"""Soft limits: the smooth penalty of eq. 2, and its chords for a linear program."""

from dataclasses import dataclass

import numpy as np

from gridreflex.grid.tables import Floats, Ints

_CHORDS = 6
_KNOTS = np.linspace(-2 / 3, 1 / 3, _CHORDS + 1)  # excess, in widths
#: On each side of a quantity: the chords, the straight part, and the part that does harm.
SEGMENTS = _CHORDS + 2


def smooth_penalty(excess: Floats, width: Floats | float) -> Floats:
    """Eq. 2: nothing up to two thirds of a width inside the limit, then a cubic, then linear."""
    depth = np.clip(excess / width + 2 / 3, 0.0, 1.0)
    return np.asarray(width * depth**3 / 3 + np.maximum(excess - width / 3, 0.0))


_SLOPES = np.append(np.diff(smooth_penalty(_KNOTS, 1.0)) * _CHORDS, 1.0)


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

    def excess(self, change: Floats | float = 0.0) -> Floats:
        value = self.value + change
        return np.asarray(np.fmax(np.maximum(value - self.high, self.low - value), -np.inf))

    def penalty(self) -> float:
        return float(self.weight @ smooth_penalty(self.excess(), self.width))

    def in_zone(self, change: Floats | float = 0.0) -> Ints:
        """The quantities that are penalised after this change, the worst first."""
        excess = self.excess(change)
        depth = excess + np.maximum(2 / 3 * self.width, self.margin)
        rows = np.flatnonzero(depth > 1e-9)
        return rows[np.argsort(-excess[rows] / self.width[rows], kind="stable")]

    def segments(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """For the upper side, then the lower: the free room, and segments' lengths and costs.

        The shapes are (2, rows), (2, rows, SEGMENTS) and (rows, SEGMENTS).
        """
        value, width = self.value[rows], self.width[rows]
        excess = np.stack([value - self.high[rows], self.low[rows] - value])
        harm_from = np.maximum(excess, -self.margin[rows])[..., None]
        knots = np.minimum(np.append(_KNOTS, np.inf) * width[:, None], harm_from)
        lengths = np.diff(knots, append=np.inf)
        slopes = np.column_stack([np.tile(_SLOPES, (len(rows), 1)), self.harm_slope[rows]])
        return knots[..., 0] - excess, lengths, slopes * self.weight[rows, None]
