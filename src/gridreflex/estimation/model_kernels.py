"""Compiled loops of the measurement model, whose docstrings say what each gives."""

import numpy as np

from gridreflex.compiled import kernel, reads, writes
from gridreflex.grid.tables import Bools, Complexes, Ints


@kernel(writes(int), writes(int), writes(complex), reads(bool), writes(complex))
def coefficients(
    start: Ints, branch: Ints, term: Complexes, closed: Bools, result: Complexes
) -> None:
    for entry in range(len(result)):
        total = 0j
        for p in range(start[entry], start[entry + 1]):
            if branch[p] == len(closed) or closed[branch[p]]:
                total += term[p]
        result[entry] = total


@kernel(*[reads(complex)] * 4, writes(bool), writes(int), writes(complex))
def measurements(
    voltage: Complexes,
    from_current: Complexes,
    to_current: Complexes,
    gen_current: Complexes,
    gen_running: Bools,
    gen_row: Ints,
    result: Complexes,
) -> None:
    n, b = len(voltage), len(from_current)
    for bus in range(n):
        result[bus] = voltage[bus]
    for branch in range(b):
        result[n + branch], result[n + b + branch] = from_current[branch], to_current[branch]
    for row in range(n + 2 * b, len(result)):
        result[row] = 0
    for unit in range(len(gen_row)):
        if gen_row[unit] >= 0 and (gen_running[unit] or np.isfinite(gen_current[unit])):
            result[gen_row[unit]] += gen_current[unit]


@kernel(reads(bool), reads(bool), writes(int, 2), writes(int), writes(bool))
def applicable(
    usable: Bools, closed: Bools, end_bus: Ints, injection_row: Ints, result: Bools
) -> None:
    n, b = len(injection_row), len(closed)
    for row in range(len(result)):
        result[row] = row < n and usable[row]
    for end in range(2):
        for branch in range(b):
            row = n + end * b + branch
            result[row] = usable[row] and closed[branch]
            if closed[branch] and not usable[row]:
                injection = injection_row[end_bus[end, branch]]
                if injection >= 0:
                    result[injection] = usable[injection]


@kernel(writes(int), writes(int), writes(bool), writes(bool))
def entries_at(entry_row: Ints, entry_bus: Ints, rows: Bools, buses: Bools) -> Ints:
    found, count = np.empty(len(entry_row), np.int64), 0
    for entry in range(len(found)):
        if buses[np.uint64(entry_bus[entry])] and rows[entry_row[entry]]:
            found[count] = entry
            count += 1
    return found[:count]
