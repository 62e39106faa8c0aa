"""The distance to every operating limit, and actions that restore or widen the margins.

After Johnson, Tinoco De Rubira and Wigington, "Identification of Critical Operating Boundaries and
Recommended Actions for Power Systems Subject to Constrained Perturbations".
"""

from gridreflex.assessment.boundaries.actions import Recommendation, least_action, widest_margins
from gridreflex.assessment.boundaries.model import LinearModel, linearise
from gridreflex.assessment.boundaries.search import Ranking, nearest_boundaries

__all__ = [
    "LinearModel",
    "Ranking",
    "Recommendation",
    "least_action",
    "linearise",
    "nearest_boundaries",
    "widest_margins",
]
