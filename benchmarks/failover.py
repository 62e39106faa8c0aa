"""The takeover gap of `ieee118-redundant`, from the signal to the sink's grant, at 30 frames/s.

Targets: 250 ms for a kill and 500 ms for a freeze.
"""

import argparse
import os
import random
import signal
import statistics
import tempfile
import time

from harness import Live, audit, journal_of, recorded, wait_for

from gridreflex.cli.output import print_table
from gridreflex_msgs import topics

FAULTS = {"kill": (signal.SIGKILL, 250), "freeze": (signal.SIGSTOP, 500)}


def strike(live, number):
    """Signal the active controller, wait until all is well again, and return the signal's time."""
    wait_for(live.healthy)
    (name,) = wait_for(live.active)
    pid = live.node(name)["pid"]
    time.sleep(random.uniform(0.3, 0.4))  # at any phase of the heartbeat
    struck_ns = time.time_ns()
    os.kill(pid, number)
    wait_for(lambda: set(live.active()) - {name})
    if number == signal.SIGSTOP:
        os.kill(pid, signal.SIGCONT)
    wait_for(lambda: live.node(name)["role"] == "shadow")
    return struck_ns


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    faults = list(FAULTS) * (3 if parser.parse_args().quick else 15)
    random.seed(1)
    settings = (
        "run.duration_s=3600",
        "run.max_restarts=100",
        "events.1.at_s=2",
        "grid.ramp_mw_per_s=0.03",
    )
    words = [word for setting in settings for word in ("--set", setting)]
    with tempfile.TemporaryDirectory() as out, Live(out, "ieee118-redundant", *words) as live:
        struck_ns = [strike(live, FAULTS[fault][0]) for fault in faults]
        live.stop()
        audit(journal_of(out))
        granted_ns = [header.sent_ns for header, _ in recorded(out, topics.HANDOVERS)]
    gaps_ms = {fault: [] for fault in FAULTS}
    for fault, at_ns in zip(faults, struck_ns, strict=True):
        gaps_ms[fault].append(min(ns - at_ns for ns in granted_ns if ns > at_ns) / 1e6)
    print_table(
        ["fault", "times", "median ms", "worst ms", "target ms"],
        [
            (
                fault,
                len(gaps),
                f"{statistics.median(gaps):.0f}",
                f"{max(gaps):.0f}",
                FAULTS[fault][1],
            )
            for fault, gaps in gaps_ms.items()
        ],
    )
    print(f"{len(granted_ns) - len(faults)} other handovers")


if __name__ == "__main__":
    main()
