"""10,000 buses at 60 frames/s through the estimator and the detector, as real processes.

Target: no frame skipped in a minute, and each node under 500 MB. Every bus has a PMU. The frames
are drawn beforehand, so that making them does not take the cores from the nodes under test.
They hold no fault, and neither they nor the estimates are recorded.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from estimator import plant_of
from harness import Live

from gridreflex import Node
from gridreflex.cli.output import print_table
from gridreflex.simulation.pmu import PmuFleet
from gridreflex_msgs import topics

LAUNCH = """
grid.case = "matpower:case_ACTIVSg10k"
run = {{ frames_per_s = 60, duration_s = {}, unrecorded = ["pmu/frames", "grid/state"] }}
nodes.source.type = "stream:Source"
nodes.estimator.type = "estimator"
nodes.detector.type = "detector"
"""
DRAWN = 600


class Source(Node):
    def start(self):
        self.frames = self.publisher(topics.FRAMES)
        self.timer(1 / self.frames_per_s, self.tick)

    def open(self):
        fleet, plant = PmuFleet(self.network, np.random.default_rng(1)), plant_of(self.network)
        self.drawn = [fleet.measure(plant) for _ in range(DRAWN)]

    def tick(self):
        frame = self.drawn[round(self.now_s * self.frames_per_s) % DRAWN]
        self.frames.publish(replace(frame, time_s=self.now_s))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    span_s = 15 if parser.parse_args().quick else 60
    with tempfile.TemporaryDirectory() as folder:
        (plan := Path(folder, "stream.toml")).write_text(LAUNCH.format(span_s + 10))
        with Live(Path(folder, "out"), plan) as live:
            nodes = {
                name: psutil.Process(live.node(name)["pid"]) for name in ("estimator", "detector")
            }
            for process in nodes.values():
                process.cpu_percent()
            next(found for found in live.client.listen(topics.FINDINGS) if found.time_s >= span_s)
            rows = [
                (
                    name,
                    sum(item["skipped"] for item in live.node(name)["inputs"].values()),
                    f"{process.cpu_percent():.0f}",
                    f"{process.memory_info().rss / 1e6:.0f}",
                )
                for name, process in nodes.items()
            ]
            summary = live.stop()
    print_table(["node", "frames skipped", "% of a core", "MB"], rows)
    print(f"frames: {summary['frames']}; frame to estimate, ms: {summary['latency_ms']}")


if __name__ == "__main__":
    main()
