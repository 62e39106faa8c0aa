"""One-shot remedies: the emergency, the methods by name, and the AC check of what they propose."""

from gridreflex.control.remedy.check import Checker, Plan, Remedy, RemedyAction
from gridreflex.control.remedy.emergency import Costs, Emergency, Shedding, emergency_of
from gridreflex.control.remedy.methods import METHODS, find_remedy

__all__ = [
    "METHODS",
    "Checker",
    "Costs",
    "Emergency",
    "Plan",
    "Remedy",
    "RemedyAction",
    "Shedding",
    "emergency_of",
    "find_remedy",
]
