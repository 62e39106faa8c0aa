"""Fuzzes the C37.118 and capture readers: `python tests/fuzz/c37118.py [-runs=N] [OPTIONS]`.

With atheris it is guided by coverage and takes libFuzzer's options. Without, it mutates at random.
"""

import contextlib
import io
import logging
import os
import random
import sys
import tempfile

if __name__ == "__main__":  # the compiled decoder then checks its indices too
    os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": tempfile.mkdtemp()}

import dpkt

from gridreflex.errors import InputError
from gridreflex.formats import capture
from gridreflex.formats.c37118 import configuration, data, frames, stream

STATION = configuration.Station(
    "S", 1, (configuration.PhasorChannel("V"),), (configuration.AnalogChannel("A"),), ("bit",) * 16
)
CONFIGURATION = configuration.Configuration(1, (STATION, STATION))
SEEDS = [
    frames.Frame.unpack(configuration.configuration_frames(CONFIGURATION, kind)[0])
    for kind in (frames.FrameType.CFG2, frames.FrameType.CFG3)
]


def seed_capture(module):
    file = io.BytesIO()
    writer = module.Writer(file)
    for kind, protocol in (dpkt.tcp.TCP, 6), (dpkt.udp.UDP, 17):
        packet = dpkt.ip.IP(p=protocol, data=kind(data=b"\xaa\x01"))
        writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), 0)
    return file.getvalue()


CAPTURES = [seed_capture(dpkt.pcap), seed_capture(dpkt.pcapng)]


def laid_over(good, raw, keep=0):
    at = keep + int.from_bytes(raw[:2]) % (len(good) - keep)
    return good[:at] + raw[2:] + good[at + len(raw[2:]) :]


def one_input(raw):
    """Checksums would stop nearly every input, so the bytes are also sealed into sound frames."""
    raw, decoder, samples = raw[:4096], stream.Decoder(), 0

    def feed(piece, final=False):
        events = decoder.feed(piece, final=final)
        return sum(len(run.samples()) for run in events if isinstance(run, data.DataFrames))

    for seed in SEEDS:
        feed(frames.Frame(seed.type, 1, laid_over(seed.body, raw), 2).pack())
        if plan := decoder.streams[1].plan:
            size = plan.configuration.body_bytes
            body = (raw * (size // max(len(raw), 1) + 1))[:size].ljust(size)
            samples += feed(frames.Frame(frames.FrameType.DATA, 1, body).pack())
        feed(raw[: len(raw) // 2])
        feed(raw[len(raw) // 2 :], final=True)
    for good in CAPTURES:
        with contextlib.suppress(InputError):
            list(capture.read_capture(io.BytesIO(laid_over(good, raw, keep=4)), "fuzz"))
    return samples


def run_without_atheris(runs):
    """Returns how many data frames were decoded on the way."""
    rng = random.Random(0)
    words = [b"\0", b"\0\0", b"\1", b"\xff", b"\xff\xff", b"\xaa\x01", b"\xaa\x52", b"\x7f\xc0"]
    return sum(
        one_input(
            rng.randbytes(2)
            + b"".join(
                rng.choice([*words, rng.randbytes(rng.randint(1, 20))])
                for _ in range(rng.randint(0, 6))
            )
        )
        for _ in range(runs)
    )


if __name__ == "__main__":
    logging.disable()
    data.warm_up()
    try:
        import atheris
    except ImportError:
        counts = [int(option[6:]) for option in sys.argv if option.startswith("-runs=")]
        print(run_without_atheris(counts[0] if counts else 100_000), "frames decoded, no fault")
    else:
        for module in capture, configuration, data, frames, stream:
            for owner in module, *(v for v in vars(module).values() if isinstance(v, type)):
                for member in vars(owner).values():
                    if getattr(member, "__module__", "") == module.__name__ and hasattr(
                        member, "__code__"
                    ):
                        atheris.instrument_func(member)
        atheris.Setup(sys.argv, one_input)
        atheris.Fuzz()
