"""Newton's method on compiled sparse kernels. Importing this package does not import numba."""

from gridreflex.grid.network import Network

_LARGE_BUSES = 1000


def is_large(network: Network) -> bool:
    """A solver that is kept for many solves repays the time that loading numba takes."""
    return len(network.buses) >= _LARGE_BUSES


def warm_up(network: Network | None = None) -> None:
    """Load every kernel, compiling it if it is not cached. Nothing is compiled after this.

    Given a network, it does so only if a `PowerFlowSolver` for it would.
    """
    if network is None or is_large(network):
        from gridreflex.grid.sparse import newton  # noqa: F401
