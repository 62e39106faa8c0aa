"""Thevenin-equivalent static contingency assessment (Pedersen, paper E)."""

from gridreflex.assessment.tesca.verdicts import Instability, Tesca, Verdict

__all__ = ["Instability", "Tesca", "Verdict"]
