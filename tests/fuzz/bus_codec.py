"""Fuzzes the bus codec: `python tests/fuzz/bus_codec.py [LIBFUZZER OPTIONS]`. Needs atheris."""

import contextlib
import sys

import atheris

with atheris.instrument_imports(include=["gridreflex_msgs"]):
    import numpy as np

    from gridreflex_msgs import Action, Command, Header, MalformedMessageError, Ratings, codec

SEEDS = [
    Ratings(time_s=0.0, rating_mva=np.ones(3)),
    Command(
        time_s=0.0, group="damping", epoch=1, id=1, expires_at_s=1.0, actions=(Action("a", "b"),)
    ),
]


def one_input(data):
    """The bytes as they are, and laid over a good message so that they get past the envelope."""
    for seed in SEEDS:
        good = codec.encode(seed, Header("node", 1, 1, 0, 0))
        at = data[0] if data else 0
        for payload in data, good[:at] + data[1:] + good[at + len(data) - 1 :]:
            with contextlib.suppress(MalformedMessageError):
                codec.decode(payload, type(seed))


if __name__ == "__main__":
    atheris.Setup(sys.argv, one_input)
    atheris.Fuzz()
