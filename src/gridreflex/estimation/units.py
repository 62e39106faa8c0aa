"""The units in which channels come, and how their names are compared."""

import math
import re
import unicodedata

from gridreflex.estimation.samples import Quantity

_LINE_TO_LINE = 1 / math.sqrt(3)

#: To volts (phase to neutral), amperes and hertz. Per unit stays as it is.
UNITS = {
    Quantity.VOLTAGE: {
        "v": 1.0,
        "kv": 1e3,
        "v-ll": _LINE_TO_LINE,
        "kv-ll": 1e3 * _LINE_TO_LINE,
        "pu": 1.0,
    },
    Quantity.CURRENT: {"a": 1.0, "ka": 1e3, "pu": 1.0},
    Quantity.FREQUENCY: {"hz": 1.0, "": 1.0},
}
ANGLE_UNITS = {"deg": math.pi / 180, "rad": 1.0, "": math.pi / 180}

_SPELLINGS = {
    **dict.fromkeys(("volt", "volts", "vln"), "v"),
    **dict.fromkeys(("kilovolt", "kilovolts", "kvln"), "kv"),
    **dict.fromkeys(("amp", "amps", "ampere", "amperes"), "a"),
    **dict.fromkeys(("°", "degree", "degrees", "degs"), "deg"),
    **dict.fromkeys(("radian", "radians", "rads"), "rad"),
    "vll": "v-ll",
    "kvll": "kv-ll",
    "perunit": "pu",
    "hertz": "hz",
}


def fold(name: str) -> str:
    """Names match whatever their letter case, padding and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def unit_key(unit: str) -> str:
    """A unit as the tables here spell it: `Vrms` is `v`, and `kV L-L` is `kv-ll`."""
    bare = re.sub(r"rms|[\s._()\[\]-]", "", fold(unit.replace("º", "°")))
    return _SPELLINGS.get(bare, bare)
