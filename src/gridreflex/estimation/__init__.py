"""State estimation from phasors, with bad data and topology, and the placement of PMUs."""

from gridreflex.estimation.estimator import StateEstimator
from gridreflex.estimation.placement import Coverage, Placement, coverage, place_pmus

__all__ = ["Coverage", "Placement", "StateEstimator", "coverage", "place_pmus"]
