"""CPU time of `iv-iterated` beside IPOPT on the same emergencies.

Each case loses its most loaded branches, short of splitting, until one is 5% overloaded. Times run
from the emergency to an action that the AC power flow has checked. The first action is that of
the first pass, which may leave part of the violation; the first secure one leaves none.
"""

import argparse
import statistics
import time

import numpy as np

from gridreflex.cli.output import print_table
from gridreflex.control.iv.iterated import passes
from gridreflex.control.remedy import Checker, Emergency, emergency_of
from gridreflex.control.remedy.methods import method_named
from gridreflex.formats import load_case
from gridreflex.grid import (
    Element,
    ElementKind,
    Network,
    islands,
    loading_mva,
    loading_pct,
    solve_power_flow,
)

REPEATS = {"case118": 5, "case_ACTIVSg2000": 3, "case_ACTIVSg10k": 1}


def worst_loading_pct(network: Network) -> float:
    return float(loading_pct(network, network.buses.voltage_pu).max())


def stricken(case: str) -> Emergency:
    before = load_case(f"matpower:{case}")
    flow_mva = loading_mva(before, solve_power_flow(before).voltage_pu)
    if np.isinf(before.branches.rating_mva).all():
        before = before.with_branches(rating_mva=np.maximum(1.5 * flow_mva, 50))
    network = before
    for row in np.argsort(-flow_mva).tolist():
        weaker = network.without(Element(ElementKind.BRANCH, row))
        if not (islands(weaker).of_bus == 0).all():
            continue
        network, emergency = weaker, emergency_of(weaker, before)
        if emergency.has_flow and worst_loading_pct(emergency.network) > 105:
            return emergency
    raise RuntimeError(f"no outages overload {case}")


def timed(emergency: Emergency) -> dict[str, float]:
    figures = {}
    began_s = time.process_time()
    for remedy in passes(Checker(emergency)):
        figures.setdefault("first_s", time.process_time() - began_s)
        figures.setdefault("first_pct", worst_loading_pct(remedy.network))
        if remedy.secure:
            figures["secure_s"] = time.process_time() - began_s
            break
    for name in ("iv-iterated", "iv-nonconvex"):
        method = method_named(name)
        began_s = time.process_time()
        remedy = method(emergency)
        figures[f"{name}_s"] = time.process_time() - began_s
        figures[f"{name}_cost"] = remedy.cost if remedy.secure else np.nan
    return figures


def row_of(case: str, repeats: int) -> list[str]:
    emergency = stricken(case)
    runs = [timed(emergency) for _ in range(repeats)]
    median = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
    peer_s = median["iv-nonconvex_s"]
    ours_s = (median.get(key, np.nan) for key in ("first_s", "secure_s", "iv-iterated_s"))
    return [
        str(len(emergency.network.buses)),
        f"{worst_loading_pct(emergency.network):.1f} -> {median['first_pct']:.1f}",
        f"{peer_s:.2f}",
        *(f"{seconds:.2f} ({seconds / peer_s:.2f})" for seconds in ours_s),
        f"{median['iv-iterated_cost'] / median['iv-nonconvex_cost']:.4f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="118 buses only")
    parser.add_argument("--case", action="append", choices=REPEATS, help="only this; repeatable")
    options = parser.parse_args()
    cases = options.case or (["case118"] if options.quick else REPEATS)
    headings = ["buses", "loading % -> after first", "IPOPT s"]
    headings += ["first action s", "first secure s", "final s", "cost / IPOPT's"]
    rows = [row_of(case, REPEATS[case]) for case in cases]
    print_table(headings, rows, "iv-iterated, with each time's ratio to IPOPT's in brackets")


if __name__ == "__main__":
    main()
