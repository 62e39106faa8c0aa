"""TESCA's verdicts on the Nordic system, and the schemes that follow, against time simulation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gridreflex.assessment.tesca import Tesca
from gridreflex.control.sps.design import Planner
from gridreflex.control.sps.plans import Snapshot, describe, outages_of
from gridreflex.control.sps.policy import Policy
from gridreflex.grid import Network, solve_power_flow
from gridreflex.grid.machines import Machines
from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant
from gridreflex.simulation.events import Trip
from gridreflex.system.grid import machines_of, network_of
from gridreflex.system.launch_file import load_launch
from gridreflex_msgs import Action
from gridreflex_msgs.machines import Excitation

#: Point A is not secure against single outages. The other is that of the `nordic-sps` scenario.
SYSTEMS = {"A": "nordic-grid", "B": "nordic-sps"}
MANUAL_UNIT = "gen:104"
ACTION_DELAY_S = 0.1
_SAMPLE_EVERY = 6
# A run ends early if no limiter is counting and no voltage moves for longer than a tap waits.
_WINDOW_S, _STILL_PU = 35.0, 5e-4


@dataclass(frozen=True)
class Comparison:
    system: str
    outage: str
    verdict: str  # the instability, or "stable"
    location: str
    margin_pct: float  # the least
    collapse_s: float | None  # from the outage
    cause: str
    scheme: str | None
    collapse_with_scheme_s: float | None

    @property
    def result(self) -> str:
        if self.collapse_s is None:
            return "stable" if self.verdict == "stable" else "false_alarm"
        return "miss" if self.verdict == "stable" else "caught"


@cache
def system(name: str) -> tuple[Network, Machines]:
    """Solved, and with the unit behind bus 1021 manually excited."""
    launch = load_launch(SYSTEMS[name])
    network, machines = network_of(launch), machines_of(launch)
    automatic = np.array(machines.units.has_avr)
    automatic[network.find(MANUAL_UNIT).row] = False
    flow = solve_power_flow(network, enforce_q_limits=True)
    return flow.applied_to(network), machines.with_units(has_avr=automatic)


def collapse(trial: tuple[str, str, Sequence[Action], float]) -> tuple[float | None, str]:
    """When and how a system falls over after an outage and these actions, within the horizon."""
    name, outage, actions, horizon_s = trial
    network, machines = system(name)
    plant = ElectromechanicalPlant(network, machines)
    plant.apply_event(Trip(network.find(outage)))
    events = plant.advance(ACTION_DELAY_S)
    for action in actions:
        plant.apply_action(action)
    while plant.time_s < horizon_s - 1e-6 and not plant.state().collapsed:
        before_pu = np.abs(plant.state().voltage_pu)
        events += plant.advance(min(plant.time_s + _WINDOW_S, horizon_s))
        inside = plant.machine_state()
        counting = inside.field_current_pu > machines.units.limiter_field_pu
        still = np.abs(np.abs(plant.state().voltage_pu) - before_pu).max() < _STILL_PU
        if still and not (counting & (inside.excitation == Excitation.AUTOMATIC)).any():
            break
    found = [(event.time_s, event.text) for event in events if event.kind == "collapse"]
    return found[0] if found else (None, "")


def compare(
    name: str, horizon_s: float, *, sample: bool = False, mapper: Callable[..., Iterator[Any]] = map
) -> Iterator[Comparison]:
    """For each line. Those that are found unstable get a scheme, by the default policy."""
    network, machines = system(name)
    outages = outages_of(network, "lines")[:: _SAMPLE_EVERY if sample else 1]
    verdicts = list(Tesca(network, machines).assess(outages))
    unstable = [verdict.contingency for verdict in verdicts if verdict.instability]
    plans = Planner(network, machines, unstable, Policy()).refresh(Snapshot(0.0, network))
    schemes = {plan.scheme.threat.trigger: plan.scheme for plan in plans.by_trigger.values()}
    trials = []
    for outage in outages:
        trials.append((name, outage.name, tuple[Action, ...](), horizon_s))
        if outage.name in schemes:
            trials.append((name, outage.name, schemes[outage.name].actions, horizon_s))
    results = mapper(collapse, trials)
    for verdict in verdicts:
        (at_s, cause), scheme = next(results), schemes.get(verdict.contingency.name)
        yield Comparison(
            system=name,
            outage=verdict.contingency.name,
            verdict=str(verdict.instability or "stable"),
            location=network.name_of(verdict.location) if verdict.location else "",
            margin_pct=float(np.nanmin(verdict.margin_pct)),
            collapse_s=at_s,
            cause=cause.removeprefix("the grid collapsed: "),
            scheme=describe(scheme) if scheme else None,
            collapse_with_scheme_s=next(results)[0] if scheme else None,
        )


def counts(comparisons: Sequence[Comparison]) -> dict[str, int]:
    results = [comparison.result for comparison in comparisons]
    armed = [comparison for comparison in comparisons if comparison.scheme]
    return {
        "outages": len(results),
        "stable": results.count("stable"),
        "caught": results.count("caught"),
        "misses": results.count("miss"),
        "false_alarms": results.count("false_alarm"),
        "schemes": len(armed),
        "schemes_that_hold": sum(c.collapse_with_scheme_s is None for c in armed),
    }
