"""One step of the thermal MPC, against the paper's full form and at 2,000 buses."""

import argparse
import statistics
import time

import numpy as np

from gridreflex.cli.output import print_table
from gridreflex.control.thermal_mpc.full import solve_full
from gridreflex.control.thermal_mpc.horizon import Tuning
from gridreflex.control.thermal_mpc.pilot import Pilot
from gridreflex.control.thermal_mpc.solvers import Solver
from gridreflex.simulation.events import ScriptedEvent
from gridreflex.studies.almassalkhi.trial import STEP_S, Loop, System, TwoLevels, system
from gridreflex.system.grid import network_of
from gridreflex.system.launch_file import load_launch
from gridreflex.system.resources import resources_of

SOLVERS = ("piqp", "clarabel", "osqp")


def timed(work, *args):
    start = time.process_time()
    result = work(*args)
    return time.process_time() - start, result


def first_move_gap_mw(one, other):
    pairs = (one.gen_p_mw, other.gen_p_mw), (one.shed_mw, other.shed_mw)
    return max(np.nanmax(np.abs(a[0] - b[0])) for a, b in pairs)


def against_the_full_form(minutes):
    """Every solver plans each minute after the outage. Its first plan has no warm start."""
    grid = system()
    loop, leader = Loop(grid), TwoLevels(Pilot(grid.resources, Tuning()))
    solvers = {name: Solver(name) for name in SOLVERS}
    pilots = {name: Pilot(grid.resources, Tuning(), solver) for name, solver in solvers.items()}
    cpu_s, gaps_mw = {name: [] for name in ("full", *SOLVERS)}, {name: [] for name in SOLVERS}
    unaided = dict.fromkeys(SOLVERS, 0)
    for minute in range(1, minutes + 1):
        actions, point = leader(loop), loop.point()
        horizon = leader.pilot.horizon(point, leader.schedule)
        spent_s, full = timed(solve_full, horizon, Solver("clarabel"))
        cpu_s["full"].append(spent_s)
        for name, pilot in pilots.items():
            cpu_s[name].append(timed(pilot.decide, point, leader.schedule)[0])
            gaps_mw[name].append(first_move_gap_mw(pilot.plan, full.plan))
            unaided[name] += solvers[name].used == name
        loop.apply(actions)
        loop.plant.advance(minute * STEP_S)
    median_s = {name: statistics.median(values) for name, values in cpu_s.items()}
    rows = [
        [f"full ({full.variables} variables), clarabel", f"{median_s['full']:.2f}", *[None] * 4]
    ]
    rows += [
        [
            f"reduced, {name}",
            f"{median_s[name]:.2f}",
            f"{cpu_s[name][0]:.2f}",
            f"{median_s['full'] / median_s[name]:.0f}",
            f"{max(gaps_mw[name]):.5f}",
            f"{unaided[name]} of {minutes}",
        ]
        for name in SOLVERS
    ]
    headings = ["form", "CPU s", "first step", "times faster", "first move off, MW", "unaided"]
    print_table(headings, rows, "RTS-96, horizon 20")


def at_2000_buses(minutes):
    launch = load_launch("activsg2000-overload")
    network = network_of(launch)
    outage = ScriptedEvent(**launch.sections["events"][0]).resolve(network)
    grid = System(network, resources_of(launch, network), outage)
    loop, pilot, rows = Loop(grid), Pilot(grid.resources, Tuning()), []
    for minute in range(1, minutes + 1):
        spent_s, decision = timed(lambda: pilot.decide(loop.point(), None))
        rows.append([minute, f"{spent_s:.2f}", decision.failure or decision.reason])
        loop.apply(decision.actions)
        loop.plant.advance(minute * STEP_S)
    print_table(["step", "CPU s", "decision"], rows, "ACTIVSg2000 after its outage, horizon 20")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one step of each")
    steps = 1 if parser.parse_args().quick else 3
    against_the_full_form(steps)
    at_2000_buses(steps)
