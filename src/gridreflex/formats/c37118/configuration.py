"""Configuration frames, CFG-1, CFG-2 and CFG-3: what a stream's data frames hold."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gridreflex.formats.c37118.frames import (
    MAX_BODY_BYTES,
    Frame,
    FrameError,
    FrameType,
)

NAME_BYTES = 16  # in CFG-1 and CFG-2; CFG-3 allows 255
LAST_FRAGMENT = 0xFFFF
POSITIVE_SEQUENCE = 1

_PHUNIT_STEP = 1e-5  # volts or amperes for each count
_CFG3_CURRENT = 0x08
_CFG3_SITE = struct.Struct(">fffcii")  # latitude, longitude, height, class, window, group delay


@dataclass(frozen=True)
class PhasorChannel:
    name: str
    is_current: bool = False
    scale: float = 1.0  # volts or amperes for each unit sent
    angle_offset_rad: float = 0.0  # CFG-3 only; it is subtracted
    component: int | None = None  # CFG-3 only: 0, 1, 2 are the sequences, 4, 5, 6 the phases


@dataclass(frozen=True)
class AnalogChannel:
    """The scale of CFG-1 and CFG-2 has no standard meaning, so only that of CFG-3 is kept."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    phasors: tuple[PhasorChannel, ...] = ()
    analogs: tuple[AnalogChannel, ...] = ()
    digitals: tuple[str, ...] = ()  # 16 for each word, least significant bit first
    nominal_hz: int = 60
    polar: bool = False
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True
    change_count: int = 0

    @property
    def digital_words(self) -> int:
        return len(self.digitals) // 16

    @property
    def data_bytes(self) -> int:
        return (
            2
            + len(self.phasors) * (8 if self.float_phasors else 4)
            + (8 if self.float_frequency else 4)
            + len(self.analogs) * (4 if self.float_analogs else 2)
            + 2 * self.digital_words
        )


@dataclass(frozen=True)
class Configuration:
    idcode: int
    stations: tuple[Station, ...]
    data_rate: int = 30  # frames a second; if negative, seconds a frame
    time_base: int = 1_000_000
    version: int = 2

    @property
    def frames_per_s(self) -> float:
        return float(self.data_rate) if self.data_rate >= 0 else -1 / self.data_rate

    @cached_property
    def body_bytes(self) -> int:
        """Of a data frame."""
        return sum(station.data_bytes for station in self.stations)


class _Fields:
    """Reads a body from front to back, and never past its end."""

    def __init__(self, body: bytes, long_names: bool) -> None:
        self._body, self._at, self.long_names = body, 0, long_names

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise FrameError("a configuration frame is shorter than its channel counts require")
        self._at += size
        return self._body[self._at - size : self._at]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def name(self) -> str:
        return decode_text(self.take(self.take(1)[0] if self.long_names else NAME_BYTES))


def decode_text(raw: bytes) -> str:
    """The standard asks for ASCII or UTF-8. Devices also end text with NUL, and use Latin-1."""
    raw = raw.partition(b"\0")[0].strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def parse_configuration(frame: Frame) -> Configuration:
    """Read a configuration. The body of a CFG-3 is that of its fragments, less their indices."""
    fields = _Fields(frame.body, long_names=frame.type is FrameType.CFG3)
    time_base, count = fields.numbers(">IH")
    stations = tuple(_parse_station(fields) for _ in range(count))
    (data_rate,) = fields.numbers(">h")
    if fields.left:
        raise FrameError("a configuration frame is longer than its channel counts allow")
    if not time_base & 0xFFFFFF:
        raise FrameError("a configuration frame has a TIME_BASE of 0")
    parsed = Configuration(frame.idcode, stations, data_rate, time_base & 0xFFFFFF, frame.version)
    if parsed.body_bytes > MAX_BODY_BYTES:
        raise FrameError("a configuration frame lists more channels than a data frame can hold")
    return parsed


def _parse_station(fields: _Fields) -> Station:
    name = fields.name()
    idcode, form, *counts = fields.numbers(">H16xHHHH" if fields.long_names else ">HHHHH")
    phasor_names, analog_names, digitals = (
        [fields.name() for _ in range(count)] for count in (counts[0], counts[1], 16 * counts[2])
    )
    float_phasors = bool(form & 2)
    phasors = tuple(_parse_phasor(fields, name, float_phasors) for name in phasor_names)
    analogs = tuple(_parse_analog(fields, name) for name in analog_names)
    fields.take(4 * counts[2] + (_CFG3_SITE.size if fields.long_names else 0))
    nominal, change_count = fields.numbers(">HH")
    return Station(
        name,
        idcode,
        phasors,
        analogs,
        tuple(digitals),
        nominal_hz=50 if nominal & 1 else 60,
        polar=bool(form & 1),
        float_phasors=float_phasors,
        float_analogs=bool(form & 4),
        float_frequency=bool(form & 8),
        change_count=change_count,
    )


def _parse_phasor(fields: _Fields, name: str, is_float: bool) -> PhasorChannel:
    if not fields.long_names:
        (unit,) = fields.numbers(">I")
        scale = 1.0 if is_float else (unit & 0xFFFFFF) * _PHUNIT_STEP
        return PhasorChannel(name, bool(unit >> 24 & 1), scale)
    kind, scale, offset_rad = fields.numbers(">2xBxff")
    if not (math.isfinite(scale) and math.isfinite(offset_rad)):
        raise FrameError(f"the scale of phasor {name!r} is not a number")
    if is_float and scale == 0:  # left unset by a device that sends primary values
        scale = 1.0
    return PhasorChannel(name, bool(kind & _CFG3_CURRENT), scale, offset_rad, kind & 7)


def _parse_analog(fields: _Fields, name: str) -> AnalogChannel:
    if not fields.long_names:
        fields.take(4)
        return AnalogChannel(name)
    scale, offset = fields.numbers(">ff")
    if not (math.isfinite(scale) and math.isfinite(offset)):
        raise FrameError(f"the scale of analog {name!r} is not a number")
    return AnalogChannel(name, scale or 1.0, offset)


def configuration_frames(
    configuration: Configuration, kind: FrameType = FrameType.CFG2, soc: int = 0
) -> list[bytes]:
    """The frame that states a configuration; for CFG-3, as many fragments as it takes."""
    long_names = kind is FrameType.CFG3
    body = b"".join(
        [
            struct.pack(">IH", configuration.time_base, len(configuration.stations)),
            *(pack_station(station, long_names) for station in configuration.stations),
            struct.pack(">h", configuration.data_rate),
        ]
    )
    if not long_names:
        return [Frame(kind, configuration.idcode, body, configuration.version, soc).pack()]
    room = MAX_BODY_BYTES - 2
    pieces = [body[at : at + room] for at in range(0, len(body), room)]
    indices = [*range(1, len(pieces)), LAST_FRAGMENT] if len(pieces) > 1 else [0]
    return [
        Frame(kind, configuration.idcode, index.to_bytes(2) + piece, 2, soc).pack()
        for index, piece in zip(indices, pieces, strict=True)
    ]


def pack_station(station: Station, long_names: bool) -> bytes:
    """A station's part of a configuration frame."""
    flags = (station.polar, station.float_phasors, station.float_analogs, station.float_frequency)
    form = sum(flag << bit for bit, flag in enumerate(flags))
    counts = len(station.phasors), len(station.analogs), station.digital_words
    names = [*(p.name for p in station.phasors), *(a.name for a in station.analogs)]
    parts = [
        _pack_name(station.name, long_names),
        struct.pack(">H16xHHHH" if long_names else ">HHHHH", station.idcode, form, *counts),
        *(_pack_name(name, long_names) for name in (*names, *station.digitals)),
        *(_pack_phasor(phasor, long_names) for phasor in station.phasors),
        *(
            struct.pack(">ff", analog.scale, analog.offset) if long_names else (1).to_bytes(4)
            for analog in station.analogs
        ),
    ]
    for word in range(station.digital_words):
        in_use = sum(bool(station.digitals[16 * word + bit]) << bit for bit in range(16))
        parts.append(struct.pack(">HH", in_use, in_use))  # normal state, and valid inputs
    if long_names:  # infinity is the standard's mark of an unknown place
        parts.append(_CFG3_SITE.pack(math.inf, math.inf, math.inf, b"P", 0, 0))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.change_count))
    return b"".join(parts)


def _pack_name(name: str, long_names: bool) -> bytes:
    raw, limit = name.encode(), 255 if long_names else NAME_BYTES
    if len(raw) > limit:
        raise FrameError(f"the name {name!r} is longer than the {limit} bytes that the frame has")
    return bytes([len(raw)]) + raw if long_names else raw.ljust(NAME_BYTES)


def _pack_phasor(phasor: PhasorChannel, long_names: bool) -> bytes:
    if not long_names:
        return bytes([phasor.is_current]) + round(phasor.scale / _PHUNIT_STEP).to_bytes(3)
    component = POSITIVE_SEQUENCE if phasor.component is None else phasor.component
    kind = component | _CFG3_CURRENT * phasor.is_current
    return struct.pack(">2xBxff", kind, phasor.scale, phasor.angle_offset_rad)
