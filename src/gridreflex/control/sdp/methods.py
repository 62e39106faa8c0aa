"""The entries of the table of methods. Each takes the fields of `Goal` as further keywords."""

from functools import partial
from typing import Any

from gridreflex.control.remedy import Emergency, Remedy
from gridreflex.control.sdp.goal import CAPS, Goal
from gridreflex.control.sdp.solve import stable_remedy


def _with_goal(emergency: Emergency, **goal: Any) -> Remedy:
    return stable_remedy(emergency, Goal(**goal))


min_l = partial(_with_goal, minimise_l=True)
l_cap = partial(_with_goal, l_cap=CAPS.l_index)
utilisation_cap = partial(_with_goal, utilisation_cap_pct=CAPS.utilisation_pct)
