"""Remedial actions with stability margins, by semidefinite relaxation (Pedersen, chapter 3)."""

from gridreflex.control.sdp.certificate import Certificate, CertifiedRemedy
from gridreflex.control.sdp.goal import Goal
from gridreflex.control.sdp.solve import stable_remedy

__all__ = ["Certificate", "CertifiedRemedy", "Goal", "stable_remedy"]
