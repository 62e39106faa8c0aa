"""`ieee118-redundant` on a quiet grid for 20 minutes, with one subscriber frozen throughout.

Memory must be flat, and there must be no takeover.
"""

import argparse
import signal
import tempfile
import time

import psutil
from harness import Live, wait_for

from gridreflex.cli.output import print_table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one minute")
    parser.add_argument("--frames-per-s", type=int, default=30)
    options = parser.parse_args()
    duration_s = 60 if options.quick else 1200
    settings = ["run.duration_s=1e6", "events.1.at_s=1e6", "run.watchdog_s=1e6"]
    settings.append(f"run.frames_per_s={options.frames_per_s}")
    words = [
        word for item in [*settings, "nodes.stalled.type=detector"] for word in ("--set", item)
    ]
    with tempfile.TemporaryDirectory() as out, Live(out, "ieee118-redundant", *words) as live:
        wait_for(live.healthy)
        live.send("stalled", signal.SIGSTOP)
        pids = {name: node["pid"] for name, node in live.nodes().items() if name != "stalled"}
        pids["supervisor"] = live.process.pid
        samples = []
        for _ in range(4):
            time.sleep(duration_s / 4)
            samples.append([psutil.Process(pid).memory_info().rss / 1e6 for pid in pids.values()])
        summary = live.stop()
    print_table(
        ["process", *(f"MB at {duration_s * quarter // 4} s" for quarter in range(1, 5))],
        [(name, *(f"{mb:.1f}" for mb in row)) for name, *row in zip(pids, *samples, strict=True)],
    )
    for key in "handovers", "alarms", "detections", "commands", "frames", "latency_ms":
        print(f"{key}: {summary[key]}")


if __name__ == "__main__":
    main()
