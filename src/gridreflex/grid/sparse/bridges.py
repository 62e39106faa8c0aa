"""The branches that lie on no loop, and the buses that hang on each."""

import numpy as np

from gridreflex.grid.network import Network
from gridreflex.grid.tables import Ints


def bridges(network: Network, roots: Ints) -> dict[int, Ints]:
    """For each branch whose loss cuts buses off from their root, the rows of those buses.

    `roots` holds one bus of each island. In a depth-first search, a branch is a bridge if nothing
    below it links to anything above.
    """
    starts, ends = network.branches.from_bus.tolist(), network.branches.to_bus.tolist()
    links: list[list[tuple[int, int]]] = [[] for _ in range(len(network.buses))]
    for row in np.flatnonzero(network.active_branches).tolist():
        links[starts[row]].append((ends[row], row))
        links[ends[row]].append((starts[row], row))
    visited: list[int] = []
    turn, earliest, spans = [-1] * len(links), [-1] * len(links), {}
    for root in roots.tolist():
        path = [(root, -1)]
        while path:
            bus, entered_by = path[-1]
            if turn[bus] < 0:
                turn[bus] = earliest[bus] = len(visited)
                visited.append(bus)
            if links[bus]:
                other, row = links[bus].pop()
                if turn[other] < 0:
                    path.append((other, row))
                elif row != entered_by:
                    earliest[bus] = min(earliest[bus], turn[other])
                continue
            path.pop()
            if path:
                parent = path[-1][0]
                earliest[parent] = min(earliest[parent], earliest[bus])
                if earliest[bus] == turn[bus]:
                    spans[entered_by] = slice(turn[bus], len(visited))
    order = np.array(visited, np.int64)
    return {row: order[span] for row, span in spans.items()}
