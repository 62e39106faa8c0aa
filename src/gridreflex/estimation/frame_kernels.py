"""Compiled passes over a frame and over its estimate.

Between frames the caches go cold, and each numpy call then costs far more than a small grid's sums.
"""

import numpy as np

from gridreflex.compiled import COMPLEXES, FLAGS, REALS, kernel, reads, writes
from gridreflex.grid.tables import Bools, Complexes, Floats, Ints

_DEAD_VOLTAGE_PU = 0.02
_INCREDIBLE_PU = 1.5
_FREQUENCY_BAND = 0.2  # of nominal; a reading outside it is a dropout
_FREQUENCY_SAMPLE = 500  # readings, which are plenty for a median


@kernel(COMPLEXES, REALS, REALS, FLAGS)
def screen(measured: Complexes, plausible: Floats, magnitude: Floats, heard: Bools) -> None:
    """Fill in which rows are heard, and their magnitudes. The others get NaN."""
    for row in range(len(measured)):
        size = np.sqrt(measured[row].real ** 2 + measured[row].imag ** 2)
        heard[row] = size <= plausible[row]
        magnitude[row] = size if heard[row] else np.nan


@kernel(COMPLEXES, FLAGS, FLAGS, FLAGS, COMPLEXES)
def survey(
    estimate: Complexes, used: Bools, observable: Bools, in_service: Bools, voltage: Complexes
) -> tuple[int, bool]:
    """Fill in the voltages, with zero at buses that are out or estimated near zero.

    Returns how many buses are observable, and whether an unmeasured one is impossibly high.
    """
    count, incredible = 0, False
    for bus in range(len(estimate)):
        vm = np.sqrt(estimate[bus].real ** 2 + estimate[bus].imag ** 2)
        voltage[bus] = 0j if vm < _DEAD_VOLTAGE_PU or not in_service[bus] else estimate[bus]
        count += observable[bus]
        incredible |= vm > _INCREDIBLE_PU and not used[bus]
    return count, incredible


@kernel(reads(float), float)
def median_frequency_hz(readings: Floats, nominal_hz: float) -> float:
    """Of an even sample of the credible readings, by Hoare's selection. NaN if there are none."""
    kept, count = np.empty(len(readings)), 0
    for i in range(len(readings)):
        if abs(readings[i] - nominal_hz) < _FREQUENCY_BAND * nominal_hz:
            kept[count] = readings[i]
            count += 1
    sample = kept[: count : 1 + count // _FREQUENCY_SAMPLE]
    low, middle, high = 0, len(sample) // 2, len(sample) - 1
    while low < high:
        pivot, i, j = sample[middle], low, high
        while i <= j:
            while sample[i] < pivot:
                i += 1
            while sample[j] > pivot:
                j -= 1
            if i <= j:
                sample[i], sample[j] = sample[j], sample[i]
                i, j = i + 1, j - 1
        low, high = i if j < middle else low, j if middle < i else high
    return float(sample[middle]) if count else np.nan


@kernel(writes(int), FLAGS)
def contradicts(status: Ints, believed: Bools) -> bool:
    found = False
    for i in range(len(status)):
        found |= status[i] == 1 - believed[i]
    return found
