"""Contingency screening: one full AC power flow for each outage."""

from gridreflex.assessment.screening.contingencies import (
    Contingency,
    branch_outages,
    generator_outages,
)
from gridreflex.assessment.screening.outcomes import Outcome, Status, Stress
from gridreflex.assessment.screening.screener import Screener, screen

__all__ = [
    "Contingency",
    "Outcome",
    "Screener",
    "Status",
    "Stress",
    "branch_outages",
    "generator_outages",
    "screen",
]
