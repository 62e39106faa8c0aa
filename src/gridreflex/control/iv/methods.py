"""The entries of the table of methods. Each imports its own solver."""

from gridreflex.control.remedy.check import Remedy
from gridreflex.control.remedy.emergency import Emergency
from gridreflex.control.remedy.islands import island_by_island


def nonconvex(emergency: Emergency) -> Remedy:
    from gridreflex.control.iv.nonconvex import solve_nonconvex

    return island_by_island(emergency, solve_nonconvex)
