"""Frequency, damping and shape of oscillations, from measurements alone."""

from gridreflex.assessment.modes.estimate import Mode, ModeEstimate, estimate_modes

__all__ = ["Mode", "ModeEstimate", "estimate_modes"]
