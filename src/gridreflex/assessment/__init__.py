"""What the estimated state means for the grid's security."""

from gridreflex.assessment.monitor import GridMonitor

__all__ = ["GridMonitor"]
