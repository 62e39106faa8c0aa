"""C37.118 decoding, from bytes to checked values, beside pyPMU and a plain `struct` decoder.

Ours is `Decoder.feed`, as the client node and `gridreflex decode` call it: "live" gets one frame a
call, "file" 64 kB. It also has to find the frames, which the peers are given ready cut.
"samples" goes on to the timed values that a node uses, and pyPMU to its `get_measurements`.
pyPMU is the package `synchrophasor`; without it only the plain decoder is measured.
"""

import argparse
import cmath
import collections.abc
import random
import statistics
import struct
import time
from binascii import crc_hqx
from functools import partial
from pathlib import Path

import numpy as np

from gridreflex.cli.output import print_table
from gridreflex.formats.c37118.configuration import (
    Configuration,
    PhasorChannel,
    Station,
    configuration_frames,
)
from gridreflex.formats.c37118.frames import Frame, FrameType
from gridreflex.formats.c37118.stream import Decoder

CAPTURES = Path(__file__).resolve().parents[2] / "shared" / "data" / "c37118"


def captured(path):
    """The first CFG-2 of a file, and its data frames."""
    raw, frames = path.read_bytes(), []
    while raw:
        size = int.from_bytes(raw[2:4])
        frames.append(raw[:size])
        raw = raw[size:]
    head = next(frame for frame in frames if frame[1] >> 4 == FrameType.CFG2)
    return head, [frame for frame in frames if frame[1] >> 4 == FrameType.DATA]


def hundred_stations(polar):
    """Ten float phasors a station."""
    rng = random.Random(1)
    phasors = tuple(PhasorChannel(f"V{number}") for number in range(10))
    stations = tuple(
        Station(f"S{n}", n, phasors, polar=polar, float_frequency=False) for n in range(1, 101)
    )

    def block():
        parts = [part for _ in phasors for part in (rng.uniform(1, 1e5), rng.uniform(-3.1, 3.1))]
        return struct.pack(">H20fhh", 0, *parts, 12, 3)

    bodies = [b"".join(block() for _ in stations) for _ in range(20)]
    frames = [Frame(FrameType.DATA, 1, body, 1, 1_700_000_000).pack() for body in bodies]
    return configuration_frames(Configuration(1, stations, version=1), soc=1)[0], frames


def plain(configuration, raw):
    """One `struct` call for each field, and the checksum in C."""
    if crc_hqx(raw, 0xFFFF):
        raise ValueError("bad checksum")
    (soc,), (fraction,) = struct.unpack_from(">I", raw, 6), struct.unpack_from(">I", raw, 10)
    at, stations = 14, []
    for station in configuration.stations:
        (stat,) = struct.unpack_from(">H", raw, at)
        at += 2
        phasors, analogs, digitals = [], [], []
        for _ in station.phasors:  # every stream here has float phasors
            (a,), (b,) = struct.unpack_from(">f", raw, at), struct.unpack_from(">f", raw, at + 4)
            phasors.append(cmath.rect(a, b) if station.polar else complex(a, b))
            at += 8
        code, size = (">f", 4) if station.float_frequency else (">h", 2)
        (hertz,), (rocof,) = (
            struct.unpack_from(code, raw, at),
            struct.unpack_from(code, raw, at + size),
        )
        if not station.float_frequency:
            hertz, rocof = station.nominal_hz + hertz / 1000, rocof / 100
        at += 2 * size
        code, size = (">f", 4) if station.float_analogs else (">h", 2)
        for _ in station.analogs:
            analogs += struct.unpack_from(code, raw, at)
            at += size
        for _ in range(station.digital_words):
            digitals += struct.unpack_from(">H", raw, at)
            at += 2
        stations.append((stat, phasors, hertz, rocof, analogs, digitals))
    return soc + (fraction & 0xFFFFFF) / configuration.time_base, stations


def pypmu(head, frame):
    """Its decoder for the stream, or None if it is not installed or cannot read the stream."""
    collections.Sequence = collections.abc.Sequence  # where pyPMU still looks for it
    try:
        from synchrophasor.frame import CommonFrame, FrameError
    except ImportError:
        return None
    try:
        decode = partial(CommonFrame.convert2frame, cfg=CommonFrame.convert2frame(head))
        decode(frame)
    except FrameError:
        return None
    return decode


def measure(head, frames, rounds):
    """Median CPU microseconds a frame, by contender."""
    decoder = Decoder()
    runs = [*decoder.feed(head + frames[0])]
    configuration, whole = runs[-1].plan.configuration, b"".join(frames)
    for frame in frames:
        (run,), (time_s, stations) = decoder.feed(frame), plain(configuration, frame)
        phasors = [phasor for station in stations for phasor in station[1]]
        np.testing.assert_allclose(run.values[0, run.plan.is_phasor], phasors, rtol=1e-6)
        assert run.time_s[0] == time_s
    chunks = [whole[at : at + 65_536] for at in range(0, len(whole), 65_536)]
    few = frames[: max(3, 30_000 // len(frames[0]))]
    contenders = {
        "live": (lambda piece: list(decoder.feed(piece)), frames, len(frames)),
        "file": (lambda piece: list(decoder.feed(piece)), chunks, len(frames)),
        "samples": (lambda piece: [r.samples() for r in decoder.feed(piece)], frames, len(frames)),
        "struct": (partial(plain, configuration), frames, len(frames)),
    }
    if peer := pypmu(head, frames[0]):
        contenders["pyPMU"] = peer, few, len(few)
    if peer and len(configuration.stations) < 100:  # there, it takes a second a frame
        contenders["pyPMU samples"] = lambda piece: peer(piece).get_measurements(), few, len(few)
    spans = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, (decode, pieces, count) in contenders.items():
            start = time.process_time()
            for piece in pieces:
                decode(piece)
            spans[name].append((time.process_time() - start) / count * 1e6)
    return {name: statistics.median(values) for name, values in spans.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--captures", type=Path, default=CAPTURES, help="a folder of .bin streams")
    options = parser.parse_args()
    streams = {path.stem: captured(path) for path in sorted(options.captures.glob("[tu]*.bin"))}
    streams["100 stations, rectangular"] = hundred_stations(polar=False)
    streams["100 stations, polar"] = hundred_stations(polar=True)
    rows = []
    for name, (head, frames) in streams.items():
        us = measure(head, frames, 3 if options.quick else 15)
        peers = us.get("pyPMU"), us["struct"]
        times = [span and f"{span:.2f}" for span in (us["live"], us["file"], *peers)]
        ratios = [peer and f"{peer / us[way]:.1f}" for peer in peers for way in ("live", "file")]
        further = f"{us['pyPMU samples'] / us['samples']:.1f}" if "pyPMU samples" in us else None
        rows.append([name, len(frames[0]), *times, *ratios, f"{us['samples']:.2f}", further])
    headings = ["stream", "bytes", "live", "file", "pyPMU", "struct"]
    headings += [f"{peer}/{way}" for peer in ("pyPMU", "struct") for way in ("live", "file")]
    print_table(
        [*headings, "samples", "pyPMU/samples"],
        rows,
        "CPU microseconds a frame, and how many times faster ours is",
    )


if __name__ == "__main__":
    main()
