"""The entries of W = V V^H that a problem needs, as real variables.

W is positive semidefinite for some choice of its other entries if and only if its blocks on the
maximal cliques of a chordal pattern are. So only those blocks exist, and nothing is dense.
"""

import heapq
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order

from gridreflex.grid.tables import Complexes, Floats, Ints

Rows = Any  # a sparse matrix: times the variables, it gives an expression in each row


def chordal_cliques(groups: Iterable[Iterable[int]]) -> list[Ints]:
    """The maximal cliques of a chordal graph that joins each group, by minimum degree."""
    neighbours: dict[int, set[int]] = {}
    for group in map(set, groups):
        for node in group:
            neighbours.setdefault(node, set()).update(group - {node})
    queue = sorted((len(others), node) for node, others in neighbours.items())
    cliques: list[set[int]] = []
    holding: dict[int, list[set[int]]] = {node: [] for node in neighbours}
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        others = neighbours.pop(node)
        clique = others | {node}
        maximal = not any(clique <= earlier for earlier in holding[node])
        cliques += [clique] * maximal
        for other in others:
            neighbours[other] = (neighbours[other] | others) - {other, node}
            holding[other] += [clique] * maximal
            heapq.heappush(queue, (len(neighbours[other]), other))
    return [np.array(sorted(clique), np.int64) for clique in cliques]


class Lifting:
    """The variables are Re W[i, j] for the pattern's i <= j, then Im W[i, j] for its i < j.

    An expression is a sparse complex matrix of `width` columns: these variables come first.
    """

    def __init__(self, nodes: int, groups: Iterable[Iterable[int]], further: int) -> None:
        self.nodes, self.cliques = nodes, chordal_cliques(groups)
        pairs = np.concatenate([np.add.outer(c * nodes, c).ravel() for c in self.cliques])
        self._keys = np.unique(pairs[pairs // nodes <= pairs % nodes])
        self.first, self.second = np.divmod(self._keys, nodes)
        self.crossed = self.first < self.second
        self._imaginary = len(self._keys) + np.cumsum(self.crossed) - 1
        self.size = len(self._keys) + int(self.crossed.sum())
        self.width = self.size + further

    def entries(self, i: NDArray[np.integer], j: NDArray[np.integer]) -> Rows:
        """W[i, j] = V[i] conj(V[j]), pair by pair."""
        keys = np.minimum(i, j).astype(np.int64) * self.nodes + np.maximum(i, j)
        place, rows = np.searchsorted(self._keys, keys), np.arange(len(keys))
        assert (self._keys[place] == keys).all(), "an entry is outside the pattern"
        off = i != j
        values = np.concatenate([np.ones(len(keys)), 1j * np.sign(j - i)[off]])
        at = np.concatenate([rows, rows[off]]), np.concatenate([place, self._imaginary[place[off]]])
        return csr_array((values, at), shape=(len(keys), self.width))

    def product(self, left: Rows, right: Rows) -> Rows:
        """(left V) conj(right V), row by row."""
        a = coo_array(left)
        b = coo_array(right[a.row])
        terms = a.data[b.row] * b.data.conj(), (a.row[b.row], np.arange(b.nnz))
        weights = csr_array(terms, shape=(left.shape[0], b.nnz))
        return csr_array(weights @ self.entries(a.col[b.row], b.col))

    def power(self, admittance: Rows, node: Ints) -> Rows:
        """P + jQ of the currents that the rows of `admittance` give, each at its `node`."""
        ones = np.ones(len(node), np.complex128), (np.arange(len(node)), node)
        admittance = admittance.copy()
        admittance.eliminate_zeros()
        return self.product(csr_array(ones, shape=admittance.shape), admittance)

    def block(self, clique: Ints) -> Rows:
        """W on a clique, row after row."""
        return self.entries(np.repeat(clique, len(clique)), np.tile(clique, len(clique)))

    def spectrum(self, x: Floats) -> Floats:
        """The blocks' eigenvalues in falling order, each at its largest against the first."""
        worst = np.zeros(max(map(len, self.cliques)))
        for clique in self.cliques:
            values = np.linalg.eigvalsh((self.block(clique) @ x).reshape(len(clique), -1))[::-1]
            worst[: len(clique)] = np.maximum(worst[: len(clique)], values / values[0])
        return worst

    def voltages(self, x: Floats, graph: Rows, roots: Ints, start: Complexes) -> Complexes:
        """Read V off W along a tree of `graph`: exact at rank one. Roots keep their angle."""
        voltage = np.zeros(self.nodes, np.complex128)
        for root in roots:
            order, parent = breadth_first_order(abs(graph), root, directed=False)
            angle = np.full(self.nodes, np.angle(start[root]))
            steps = np.angle(self.entries(order[1:], parent[order[1:]]) @ x)
            for node, step in zip(order[1:], steps, strict=True):
                angle[node] = angle[parent[node]] + step
            squared = (self.entries(order, order) @ x).real
            voltage[order] = np.sqrt(squared.clip(1e-12)) * np.exp(1j * angle[order])
        return voltage
