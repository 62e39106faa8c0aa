"""Builds the bundled RTS-96 cases: `python tools/build_rts96.py [FOLDER]`."""

import sys
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from gridreflex.control.acopf import AcGrid, Problem
from gridreflex.control.iv.limits import with_margins
from gridreflex.formats import load_case, write_matpower
from gridreflex.grid import Branches, Buses, BusKind, Network, solve_power_flow

CREDIT = """\
% Three copies of MATPOWER's case24_ieee_rts (IEEE RTS-79), as buses 101-124, 201-224 and 301-324,
% with bus 325 and the ties of: IEEE RTS Task Force, "The IEEE Reliability Test System - 1996",
% IEEE Transactions on Power Systems 14(3), 1999. The ties' figures are those of pglib-opf's
% case73_ieee_rts (CC BY 4.0). The optional DC link is left out.
% The dispatch is the cheapest that keeps 0.002 pu and 1% of each rating in hand.
% Built by tools/build_rts96.py.
"""
# From, to, r, x and b in per unit, and the continuous, long-term and short-term ratings in MVA.
TIES = np.array(
    [
        [107, 203, 0.042, 0.161, 0.044, 175, 208, 220],
        [113, 215, 0.010, 0.075, 0.158, 500, 600, 625],
        [123, 217, 0.010, 0.074, 0.155, 500, 600, 625],
        [325, 121, 0.012, 0.097, 0.203, 500, 600, 625],
        [318, 223, 0.013, 0.104, 0.218, 500, 600, 625],
        [323, 325, 0.000, 0.009, 0.000, 722, 893, 893],
    ]
)
LOAD_SCALES = {"rts96": 1.0, "rts96-stressed": 1.15}


def stacked(tables: list[Any]) -> Any:
    names = [item.name for item in fields(tables[0]) if getattr(tables[0], item.name) is not None]
    columns = {name: np.concatenate([getattr(table, name) for table in tables]) for name in names}
    return replace(tables[0], **columns)


def three_areas() -> Network:
    one = load_case("matpower:case24_ieee_rts")
    buses, units, branches = [], [], []
    for area in (1, 2, 3):
        first_row = (area - 1) * len(one.buses)
        kind = one.buses.kind if area == 1 else np.minimum(one.buses.kind, BusKind.PV)
        buses.append(replace(one.buses, id=one.buses.id + 100 * area, kind=kind, area=area))
        units.append(replace(one.generators, bus=one.generators.bus + first_row))
        start, end = one.branches.from_bus + first_row, one.branches.to_bus + first_row
        branches.append(replace(one.branches, from_bus=start, to_bus=end))
    bus_325 = Buses([325], BusKind.PQ, base_kv=230.0, vmin_pu=0.95, vmax_pu=1.05, area=3)
    all_buses = stacked([*buses, bus_325])
    start, end = np.searchsorted(all_buses.id, TIES[:, :2].T)
    r_pu, x_pu, b_pu, rating, long_term, short_term = TIES[:, 2:].T
    ties = Branches(
        start, end, r_pu, x_pu, b_pu, rating, rating_b_mva=long_term, rating_c_mva=short_term
    )
    return Network("rts96", one.base_mva, all_buses, stacked(units), stacked([*branches, ties]))


def dispatched(network: Network) -> Network:
    """At the AC optimal power flow of the case's quadratic costs."""
    problem, units = Problem(), network.generators
    grid = AcGrid(problem, with_margins(network, voltage_pu=0.002, flow_pct=1.0))
    p_pu, q_pu = grid.add_generators()
    grid.add_balance(grid.at_buses(units.bus, p_pu), grid.at_buses(units.bus, q_pu))
    grid.add_flow_limits()
    p_mw, (quadratic, linear) = p_pu * network.base_mva, units.cost[:, 4:6].T
    solution = problem.minimise(casadi.sum1(p_mw**2 * quadratic + p_mw * linear))
    voltage_pu = grid.voltage_pu(solution)
    network = network.with_generators(
        p_mw=solution.value(p_mw).round(6), v_set_pu=np.abs(voltage_pu)[units.bus].round(9)
    )
    return solve_power_flow(network, start=voltage_pu).applied_to(network)


def main(folder: Path) -> None:
    for name, scale in LOAD_SCALES.items():
        network = replace(three_areas().scale_load(scale), name=f"RTS-96 at {scale:.0%} load")
        path = folder / f"{name}.m"
        write_matpower(dispatched(network), path)
        heading, title, rest = path.read_text().split("\n", 2)
        path.write_text(f"{heading}\n{title}\n{CREDIT}{rest}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "launch" / "systems")
