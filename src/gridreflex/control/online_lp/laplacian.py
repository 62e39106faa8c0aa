"""Compiled L D L* factors of a network of susceptances, on a pattern that is found once.

Buses that are not free keep their places, with empty columns, so another set of free buses costs
only the arithmetic.
"""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridreflex.compiled import INTS, REALS, kernel, writes
from gridreflex.grid import Network
from gridreflex.grid.tables import Bools, Floats, Ints

#: Each branch's from bus, to bus and weight.
Graph: TypeAlias = tuple[Ints, Ints, Floats]
#: Each bus's place in the order of elimination, where each column of L starts, and its rows.
Pattern: TypeAlias = tuple[Ints, Ints, Ints]
#: A pattern, then its values. Each column starts with the inverse of its pivot.
Factors: TypeAlias = tuple[Ints, Ints, Ints, Floats]

_GRAPH, _FACTORS = (INTS, INTS, REALS), (INTS, INTS, INTS, REALS)
_LARGEST_MULTIPLIER = 1e3  # only a negative weight can give one above 1


def pattern_of(network: Network) -> Pattern:
    """It covers branches in and out of service, so one found before a trip serves after it."""
    ends = np.array([network.branches.from_bus, network.branches.to_bus])
    return _minimum_degree(ends.tobytes(), len(network.buses))


@lru_cache(maxsize=1)
def _minimum_degree(packed_ends: bytes, n: int) -> Pattern:
    """From a harmless matrix with an entry for every branch."""
    ends = tuple(np.frombuffer(packed_ends, np.int64).reshape(2, -1))
    links: Any = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(n, n))
    links = links + links.T
    dominant = (sparse.diags_array(links.sum(axis=0) + 1e-3) - links).tocsc()
    options = {"SymmetricMode": True}
    lu = splu(dominant, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)
    lower = lu.L.tocsc().sorted_indices()
    return lu.perm_c.astype(np.int64), lower.indptr.astype(np.int64), lower.indices.astype(np.int64)


@kernel(_GRAPH, _FACTORS, writes(bool), float)
def factorise(graph: Graph, factors: Factors, free: Bools, leak: float) -> bool:
    """Fill in the values, which come zeroed. False if the fixed order of pivots is unsafe."""
    (from_bus, to_bus, weight), (place, start, row, value) = graph, factors
    for branch in range(len(weight)):
        a, b = from_bus[branch], to_bus[branch]
        if a != b:
            value[start[place[a]]] += weight[branch]
            value[start[place[b]]] += weight[branch]
        if a != b and free[a] and free[b]:
            p = start[min(place[a], place[b])]
            while row[p] != max(place[a], place[b]):
                p += 1
            value[p] -= weight[branch]
    for bus in range(len(place)):
        value[start[place[bus]]] += leak if free[bus] else np.inf
    for j in range(len(place)):
        inverse = value[start[j]] = 1 / value[start[j]]
        for p in range(start[j] + 1, start[j + 1]):
            multiplier, target = value[p] * inverse, start[row[p]]
            if not abs(multiplier) <= _LARGEST_MULTIPLIER:
                return False
            for q in range(p, start[j + 1] if multiplier else p):
                while row[target] != row[q]:
                    target += 1
                value[target] -= multiplier * value[q]
            value[p] = multiplier
    return True


@kernel(_FACTORS, REALS)
def potentials(factors: Factors, injected: Floats) -> Floats:
    """By bus. Zero where a bus is not free."""
    place, start, row, value = factors
    x, result = np.empty(len(place)), np.empty(len(place))
    for bus in range(len(place)):
        x[place[bus]] = injected[bus]
    for j in range(len(x)):
        known = x[j]
        for p in range(start[j] + 1, start[j + 1] if known else 0):
            x[row[p]] -= value[p] * known
    for j in range(len(x) - 1, -1, -1):
        total = x[j] * value[start[j]]
        for p in range(start[j] + 1, start[j + 1]):
            total -= value[p] * x[row[p]]
        x[j] = total
    for bus in range(len(place)):
        result[bus] = x[place[bus]]
    return result


@kernel(_GRAPH, REALS)
def _injections(graph: Graph, potential: Floats) -> Floats:
    (from_bus, to_bus, weight), injected = graph, np.zeros(len(potential))
    for branch in range(len(weight)):
        flow = weight[branch] * (potential[from_bus[branch]] - potential[to_bus[branch]])
        injected[from_bus[branch]] += flow
        injected[to_bus[branch]] -= flow
    return injected


@kernel(_GRAPH, _FACTORS, INTS, REALS, bool)
def effect(graph: Graph, factors: Factors, buses: Ints, moves: Floats, held: bool) -> Floats:
    """Every potential, then every flow, for injections at the buses or potentials `held` there."""
    (from_bus, to_bus, weight), n = graph, len(factors[0])
    given, result = np.zeros(n), np.empty(n + len(weight))
    for k in range(len(buses)):
        given[buses[k]] += moves[k]
    found = potentials(factors, _injections(graph, given) if held else given)
    for bus in range(n):
        result[bus] = given[bus] - found[bus] if held else found[bus]
    for branch in range(len(weight)):
        result[n + branch] = weight[branch] * (result[from_bus[branch]] - result[to_bus[branch]])
    return result


@kernel(_GRAPH, _FACTORS, INTS, INTS, bool)
def rows(graph: Graph, factors: Factors, buses: Ints, quantities: Ints, held: bool) -> Floats:
    """For these entries of `effect`, the change with each move."""
    (from_bus, to_bus, weight), n = graph, len(factors[0])
    result = np.empty((len(quantities), len(buses)))
    for i in range(len(quantities)):
        given, branch = np.zeros(n), quantities[i] - n
        if branch < 0:
            given[quantities[i]] = 1.0
        else:
            given[from_bus[branch]] += weight[branch]
            given[to_bus[branch]] -= weight[branch]
        found = potentials(factors, given)
        if held:
            found = _injections(graph, found)
        for k in range(len(buses)):
            result[i, k] = given[buses[k]] - found[buses[k]] if held else found[buses[k]]
    return result
