"""Which bus voltages a set of measurements determines."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from gridreflex.estimation.model import MeasurementModel
from gridreflex.grid.tables import Bools, Complexes, Ints


def observable_buses(
    model: MeasurementModel, coefficients: Complexes, rows: Bools, barred: Bools | None = None
) -> tuple[Bools, Ints]:
    """Start from the measured voltages and solve for one bus after another.

    When no row has just one unknown left, injection rows that determine their unknowns together
    are found by matching. Line charging alone never counts as determining a voltage. `barred`
    buses stay unobservable. Also lists the buses that are observable only through injections.
    """
    unknown = ~rows[model.voltages]
    if np.count_nonzero(unknown) in (0, len(unknown)):
        return ~unknown, np.zeros(0, np.int64)
    entries = model.entries_at(rows, unknown)
    entries = entries[coefficients[entries] != 0]
    row, bus = model.entry_row[entries], model.entry_bus[entries]
    if barred is not None:
        free = ~np.isin(row, row[barred[bus]])
        row, bus = row[free], bus[free]
    indirect = [np.zeros(0, np.int64)]
    while len(row):
        changes, injection = row[1:] != row[:-1], row >= model.injections.start
        alone = np.append(changes, True) & np.append(True, changes)
        solved = bus[alone & ~injection]
        direct = len(solved) > 0
        if not direct:
            solved = (
                bus[alone] if alone.any() else _jointly_determined(row[injection], bus[injection])
            )
        if not len(solved):
            break
        if not direct or len(indirect) > 1:
            indirect.append(solved)
        unknown[solved] = False
        row, bus = row[unknown[bus]], bus[unknown[bus]]
    return ~unknown, np.concatenate(indirect)


def _jointly_determined(row: Ints, bus: Ints) -> Ints:
    """The unknowns outside the underdetermined block of the Dulmage-Mendelsohn decomposition."""
    if not len(row):
        return bus
    (_, row), (buses, column) = (np.unique(side, return_inverse=True) for side in (row, bus))
    pattern = sparse.csr_array((np.ones(len(row)), (row, column)))
    solves = maximum_bipartite_matching(pattern, perm_type="column")
    loose = np.ones(len(buses), bool)
    loose[solves[solves >= 0]] = False
    while not loose[tainted := solves[row[loose[column]]]].all():
        loose[tainted] = True
    return np.asarray(buses[~loose])


def unsupplied_buses(model: MeasurementModel, closed: Bools, sources: Ints) -> Bools:
    """The buses with no path through closed branches to any of the given buses."""
    n = len(model.shunt)
    start, end = model.end_bus[:, closed]
    graph = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(n, n))
    count, component = connected_components(graph, directed=False)
    supplied = np.zeros(count, bool)
    supplied[component[sources]] = True
    return np.asarray(~supplied[component])
