"""Every controller over many seeds, and what the runs have in common."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gridreflex.simulation.tripping import draw_endurance
from gridreflex.studies.almassalkhi.trial import STEP_S, Outcome, policy, run, system

CONTROLLERS = ("none", "operator", "lp", "mpc-10", "mpc-20", "mpc-40")
PAPER = {
    "operator": "2 trips (minutes 9 and 11), 16.5 C, an island blacked out, up to 12% shed",
    **dict.fromkeys(CONTROLLERS[3:], "no trip, at most 4% shed, limits regained near minute 40"),
}
_HOURS_A_STEP = STEP_S / 3600


def outcomes(name: str, seeds: int, minutes: int) -> list[Outcome]:
    """One for each seed, from 0.

    A seed decides only which lines trip. So those whose lines all outlast the run without trips
    share that run, and only the others are simulated.
    """
    grid = system()
    branches = len(grid.network.branches)
    unbroken = run(grid, policy(name, grid.resources), minutes, np.full(branches, np.inf))
    results = []
    for seed in range(seeds):
        endurance = draw_endurance(np.random.default_rng(seed), branches)
        if (unbroken.exposure > endurance).any():
            results.append(run(grid, policy(name, grid.resources), minutes, endurance))
        else:
            results.append(unbroken)
    return results


def summary(name: str, runs: Sequence[Outcome]) -> dict[str, Any]:
    """Means over the seeds. Cost is over the runs that do not collapse."""
    standing = [each for each in runs if not each.collapsed]
    regained = [each.regained_min for each in runs if each.regained_min is not None]
    first = Counter(each.trips[0][1] for each in runs if each.trips)

    def mean(values: Sequence[float]) -> float | None:
        return float(np.mean(values)) if len(values) else None

    return {
        "controller": name,
        "runs_with_trips": sum(bool(each.trips) for each in runs),
        "collapses": len(runs) - len(standing),
        "trips": mean([len(each.trips) for each in runs]),
        "first_to_trip": dict(first.most_common()),
        "peak_excess_c": mean([each.excess_c.max() for each in runs]),
        "peak_shed_pct": mean([100 * (each.lost_mw / each.demand_mw).max() for each in runs]),
        "energy_shed_mwh": mean([each.lost_mw.sum() * _HOURS_A_STEP for each in runs]),
        "cost": mean([each.cost_per_h.sum() * _HOURS_A_STEP for each in standing]),
        "runs_regained": len(regained),
        "regained_min": mean(regained),
        "paper": PAPER.get(name),
    }


def _summarised(name: str, seeds: int, minutes: int) -> dict[str, Any]:
    return summary(name, outcomes(name, seeds, minutes))


def compare(
    seeds: int, minutes: int, mapper: Callable[..., Iterator[Any]] = map
) -> Iterator[dict[str, Any]]:
    return mapper(partial(_summarised, seeds=seeds, minutes=minutes), CONTROLLERS)
