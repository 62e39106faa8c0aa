"""Contingency screening: one full AC power flow for each outage."""

from gridreflex.assessment.screening.contingencies import (
    Contingency,
    branch_outages,
    generator_outages,
)
from gridreflex.assessment.screening.outcomes import Outcome, Status
from gridreflex.assessment.screening.screener import Screener, screen

__all__ = [
    "Contingency",
    "Outcome",
    "Screener",
    "Status",
    "branch_outages",
    "generator_outages",
    "screen",
]
