"""The entries of the table of methods."""

from functools import partial

from gridreflex.control.iv import formulations
from gridreflex.control.iv.formulations import solve_robust, solve_taylor
from gridreflex.control.iv.iterated import solve_iterated
from gridreflex.control.remedy.islands import island_by_island

iterated = partial(island_by_island, method=solve_iterated)
convex_taylor, linear_taylor = (
    partial(island_by_island, method=partial(solve_taylor, formulation))
    for formulation in (formulations.convex_taylor, formulations.linear_taylor)
)
convex_robust, linear_robust = (
    partial(island_by_island, method=partial(solve_robust, formulation))
    for formulation in (formulations.convex_robust, formulations.linear_robust)
)
