"""State estimation from phasors, with bad data and topology, and the placement of PMUs."""

from typing import TYPE_CHECKING, Any

from gridreflex.estimation.placement import Coverage, Placement, coverage, place_pmus

if TYPE_CHECKING:
    from gridreflex.estimation.estimator import StateEstimator

__all__ = ["Coverage", "Placement", "StateEstimator", "coverage", "place_pmus"]


def __getattr__(name: str) -> Any:
    """The estimator loads numba, which most users of this package have no need to wait for."""
    if name != "StateEstimator":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from gridreflex.estimation.estimator import StateEstimator

    return StateEstimator
