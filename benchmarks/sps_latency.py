"""From a PMU frame to the SPS command at the sink, through real processes, on 118 buses.

A feed opens a line whenever the bank is armed, and closes it again. Frames come at 60 a second, and
the bank is refreshed every 0.1 s. The clock starts as the confirming frame is published, one
period after the first that shows the outage. These are wall-clock times: use a quiet machine.
"""

import argparse
import itertools
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from bus_hop import bare_pyzmq
from harness import Live, recorded

from gridreflex import Node
from gridreflex.cli.output import print_table
from gridreflex.grid import solve_power_flow
from gridreflex.simulation.pmu import PmuFleet
from gridreflex_msgs import PlantState, topics
from gridreflex_nodes.actuator_sink import ActuatorSink

OUTAGES = ["branch:23-25", "branch:27-28", "branch:5-11"]
OPEN_FRAMES, WARM_UP = 6, 60
HOPS = 3  # feed, estimator, sps_arming, sink
LAUNCH = """
[grid]
case = "matpower:case118"
voltage_band_pu = 0.06
unrated_branches = {{ flow_multiple = 1.5, min_mva = 50 }}
[run]
frames_per_s = 60
unrecorded = ["pmu/frames"]
[nodes]
feed.type = "sps_latency:Feed"
estimator.type = "estimator"
sps_arming = {{ type = "sps_arming", outages = {outages}, period_s = 0.1 }}
sink = {{ type = "sps_latency:TimedSink", count = {count} }}
"""


def state_of(network):
    flow = solve_power_flow(network, enforce_q_limits=True)
    return PlantState(
        time_s=0.0,
        voltage_pu=flow.voltage_pu,
        frequency_hz=np.full(len(network.buses), network.frequency_hz),
        load_mw=network.buses.load_mw,
        load_mvar=network.buses.load_mvar,
        gen_p_mw=flow.gen_p_mw,
        gen_q_mvar=flow.gen_q_mvar,
        gen_in_service=network.generators.in_service,
        branch_in_service=network.branches.in_service,
    )


class Feed(Node):
    def start(self):
        self.frames = self.publisher(topics.FRAMES)
        self.bank = self.subscribe(topics.SCHEME_BANK)
        self.timer(1 / self.frames_per_s, self.tick)

    def open(self):
        network = self.network
        self.fleet = PmuFleet(network, self.rng)
        self.intact, self.script = state_of(network), []
        self.outages = itertools.cycle([state_of(network.without(name)) for name in OUTAGES])

    def tick(self):
        if not self.script and self.bank.latest and self.bank.latest.schemes:
            wait = [self.intact] * self.rng.integers(1, 12)
            self.script = wait + [next(self.outages)] * OPEN_FRAMES + wait
        state = self.script.pop(0) if self.script else self.intact
        self.frames.publish(self.fleet.measure(replace(state, time_s=self.now_s)))


class TimedSink(ActuatorSink):
    class Settings(ActuatorSink.Settings):
        count: int

    def start(self):
        super().start()
        self.arrivals_ns = {}

    def on_command(self, command):
        arrived_ns = time.time_ns()
        super().on_command(command)
        if command.epoch:
            self.arrivals_ns[command.id] = arrived_ns
        if len(self.arrivals_ns) == self.settings.count:
            (self.out_dir / "arrivals.json").write_text(json.dumps(self.arrivals_ns))
            self.finish("enough")


def ours(folder, count):
    """For each command, the nanoseconds from the frame to each stage."""
    (folder / "sps.toml").write_text(LAUNCH.format(outages=json.dumps(OUTAGES), count=count))
    with Live(out := folder / "out", folder / "sps.toml") as live:
        live.process.wait(60 + 20 * count)
        assert live.summary()["commands"]["refused"] == 0, live.terminal
    arrivals_ns = json.loads((out / "arrivals.json").read_text())
    estimates = {state.time_s: header for header, state in recorded(out, topics.STATE)}
    acks = {ack.id: header for header, ack in recorded(out, topics.ACKS)}
    return [
        np.subtract(
            [estimates[c.time_s].sent_ns, h.sent_ns, arrivals_ns[str(c.id)], acks[c.id].sent_ns],
            h.origin_ns,
        )
        for h, c in recorded(out, topics.COMMANDS)
        if c.id in acks and c.time_s in estimates
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    rounds, count = (1, 15) if parser.parse_args().quick else (4, 30)
    stages_ns, bare_ns, multipart_ns = [], [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            stages_ns += ours(Path(folder), count)
            for spans, multipart in (bare_ns, False), (multipart_ns, True):
                paced = {"multipart": multipart, "period_s": 1 / 60}
                spans += bare_pyzmq(Path(folder), WARM_UP + 400, HOPS, **paced)[WARM_UP:]
    stages = "estimate sent", "command sent", "command at the sink", "checked, journalled and acked"
    spans_ns = dict(zip(stages, np.transpose(stages_ns), strict=True))
    spans_ns[f"{HOPS} bare pyzmq hops"] = bare_ns
    spans_ns["the same, with multipart calls"] = multipart_ns
    ms = {name: np.percentile(spans, [50, 99]) / 1e6 for name, spans in spans_ns.items()}
    floor_ms = np.median(bare_ns) / 1e6
    print_table(
        ["from the confirming frame to", "p50 ms", "p99 ms", "p50 / bare pyzmq"],
        [(k, f"{p50:.3f}", f"{p99:.3f}", f"{p50 / floor_ms:.2f}") for k, (p50, p99) in ms.items()],
        f"{len(stages_ns)} commands. Targets at the sink: p50 within 4x, p99 within 16.7 ms",
    )
    print("Confirmation comes on top: one frame, 16.7 ms.")


if __name__ == "__main__":
    main()
