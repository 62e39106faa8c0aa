"""Soft limits: the smooth penalty of eq. 2, and its chords for a linear program.

The loops are compiled, since on a small grid a numpy call costs far more than its arithmetic.
"""

from dataclasses import dataclass

import numpy as np

from gridreflex.compiled import kernel, reads, writes
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

# A step aims at least this far inside each limit, so that noise leaves the true value inside too.
_FLOW_MARGIN = 0.002  # of the rating
VOLTAGE_MARGIN_PU = 2e-4
_MIN_SHARE = 0.1  # of a rating, for its active or its reactive part
_MIN_HALF_BAND_PU, _MAX_HALF_BAND_PU = 1e-6, 0.5

_CHORDS = 6
_KNOTS = np.linspace(-2 / 3, 1 / 3, _CHORDS + 1)  # excess, in widths
#: On each side of a quantity: the chords, the straight part, and the part that does harm.
SEGMENTS = _CHORDS + 2
#: The rows of a table of limits. WIDTH is the paper's epsilon. To end further out than both the
#: present value and MARGIN inside a limit is to do harm, at HARM_SLOPE.
VALUE, LOW, HIGH, WIDTH, WEIGHT, MARGIN, HARM_SLOPE = FIELDS = range(7)


@kernel(float, float)
def smooth_penalty(excess: float, width: float) -> float:
    """Eq. 2: nothing up to two thirds of a width inside the limit, then a cubic, then linear."""
    depth = min(max(excess / width + 2 / 3, 0.0), 1.0)
    return width * depth * depth * depth / 3 + max(excess - width / 3, 0.0)


_SLOPES = np.append(np.diff([smooth_penalty(knot, 1.0) for knot in _KNOTS]) * _CHORDS, 1.0)
_NO_CHANGE = np.zeros(0)


@dataclass(frozen=True, eq=False)
class SoftLimits:
    """Quantities and their limits. One whose value is NaN is left out of everything."""

    table: Floats  # by field and quantity

    @property
    def value(self) -> Floats:
        value: Floats = self.table[VALUE]
        return value

    def penalty(self) -> float:
        return _penalty(self.table)

    def in_zone(self, change: Floats = _NO_CHANGE) -> Ints:
        """The quantities that are penalised, now or after this change, the worst first."""
        rows, depth = _in_zone(self.table, change)
        return rows[depth.argsort(kind="stable")] if len(rows) > 1 else rows

    def segments(self, rows: Ints) -> tuple[Floats, Floats, Floats]:
        """For the upper side, then the lower: the free room, and segments' lengths and costs.

        The shapes are (2, rows), (2, rows, SEGMENTS) and (rows, SEGMENTS).
        """
        return _segments(self.table, rows)


@kernel(writes(float, 2), reads(complex), reads(float), bool, float, float, float, bool)
def set_flow_limits(
    table: Floats,
    flow_mva: Complexes,
    rating_mva: Floats,
    reactive: bool,
    unit_mva: float,
    smoothing: float,
    harm_slope: float,
    by_share: bool,
) -> None:
    """Eqs. 19 and 20, in the last columns: the active or the reactive part's share of each rating.

    With `by_share`, a part counts only for what it adds to the apparent flow.
    """
    for branch in range(len(flow_mva)):
        i, flow = table.shape[1] - len(flow_mva) + branch, flow_mva[branch]
        part = flow.imag if reactive else flow.real
        share = abs(part) / max(np.sqrt(flow.real**2 + flow.imag**2), 1e-9)
        share = share if share > _MIN_SHARE else _MIN_SHARE
        limit = rating_mva[branch] * share / unit_mva
        table[VALUE, i] = part / unit_mva if limit > 0 else np.nan
        table[LOW, i], table[HIGH, i] = -limit, limit
        table[WIDTH, i], table[MARGIN, i] = smoothing * limit, _FLOW_MARGIN * limit
        table[WEIGHT, i], table[HARM_SLOPE, i] = share if by_share else 1.0, harm_slope


@kernel(writes(float, 2), reads(float), reads(bool), *[reads(float)] * 2, float, float, float)
def set_voltage_limits(
    table: Floats,
    vm_pu: Floats,
    watched: Bools,
    vmin_pu: Floats,
    vmax_pu: Floats,
    smoothing: float,
    harm_slope: float,
    weight: float,
) -> None:
    """In the first columns."""
    for i in range(len(vm_pu)):
        half_band_pu = (vmax_pu[i] - vmin_pu[i]) / 2
        lacking_pu = max(_MIN_HALF_BAND_PU - half_band_pu, 0.0)  # a case may pin a bus's voltage
        half_band_pu = min(half_band_pu + lacking_pu, _MAX_HALF_BAND_PU)
        table[VALUE, i] = vm_pu[i] if watched[i] else np.nan
        table[LOW, i], table[HIGH, i] = vmin_pu[i] - lacking_pu, vmax_pu[i] + lacking_pu
        table[WIDTH, i] = smoothing * half_band_pu
        table[MARGIN, i] = min(VOLTAGE_MARGIN_PU, half_band_pu / 2)
        table[WEIGHT, i], table[HARM_SLOPE, i] = weight, harm_slope


@kernel(reads(complex), reads(float), float, *[reads(float)] * 3, float, float)
def excesses(
    flow_mva: Complexes,
    rating_mva: Floats,
    base_mva: float,
    vm_pu: Floats,
    vmin_pu: Floats,
    vmax_pu: Floats,
    voltage_weight: float,
    margins: float,
) -> Floats:
    """The terms of eq. 1, by bus then by branch, with each limit drawn in by this many margins."""
    terms = np.empty(len(vm_pu) + len(flow_mva))
    for i in range(len(vm_pu)):
        beyond = max(vm_pu[i] - vmax_pu[i], vmin_pu[i] - vm_pu[i]) + margins * VOLTAGE_MARGIN_PU
        terms[i] = voltage_weight * beyond if beyond > 0 else 0.0
    for i in range(len(flow_mva)):
        size_mva = np.sqrt(flow_mva[i].real ** 2 + flow_mva[i].imag ** 2)
        beyond = size_mva - rating_mva[i] * (1 - margins * _FLOW_MARGIN)
        terms[len(vm_pu) + i] = beyond / base_mva if beyond > 0 else 0.0
    return terms


@kernel(reads(float, 2))
def _penalty(table: Floats) -> float:
    total = 0.0
    for i in range(table.shape[1]):
        excess = max(table[VALUE, i] - table[HIGH, i], table[LOW, i] - table[VALUE, i])
        if excess > -table[WIDTH, i]:
            total += table[WEIGHT, i] * smooth_penalty(excess, table[WIDTH, i])
    return total


@kernel(reads(float, 2), reads(float))
def _in_zone(table: Floats, change: Floats) -> tuple[Ints, Floats]:
    """Also gives how many widths each lies inside its limit."""
    rows, depth, count = np.empty(table.shape[1], np.int64), np.empty(table.shape[1]), 0
    for i in range(len(rows)):
        value = table[VALUE, i] + (change[i] if len(change) else 0.0)
        excess = max(value - table[HIGH, i], table[LOW, i] - value)
        if excess > 1e-9 - max(2 / 3 * table[WIDTH, i], table[MARGIN, i]):
            rows[count], depth[count] = i, -excess / table[WIDTH, i]
            count += 1
    return rows[:count], depth[:count]


@kernel(reads(float, 2), reads(int))
def _segments(table: Floats, rows: Ints) -> tuple[Floats, Floats, Floats]:
    room, lengths = np.empty((2, len(rows))), np.empty((2, len(rows), SEGMENTS))
    slopes = np.empty((len(rows), SEGMENTS))
    for k in range(len(rows)):
        i = rows[k]
        value, width = table[VALUE, i], table[WIDTH, i]
        for side in range(2):
            excess = table[LOW, i] - value if side else value - table[HIGH, i]
            harm_from = max(excess, -table[MARGIN, i])
            start = min(_KNOTS[0] * width, harm_from)
            room[side, k] = start - excess
            for s in range(SEGMENTS - 1):
                end = min(_KNOTS[s + 1] * width, harm_from) if s < _CHORDS else harm_from
                lengths[side, k, s], slopes[k, s] = end - start, _SLOPES[s] * table[WEIGHT, i]
                start = end
            lengths[side, k, -1], slopes[k, -1] = np.inf, table[HARM_SLOPE, i] * table[WEIGHT, i]
    return room, lengths, slopes
