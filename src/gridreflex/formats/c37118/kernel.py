"""The compiled loop that checks and decodes data frames, from tables of a configuration.

It does not check bounds: `DataPlan` builds the tables, and passes only frames that are there whole.
"""

import math
from binascii import crc_hqx
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridreflex.compiled import compiled
from gridreflex.formats.c37118 import frames

Array = NDArray[Any]

# How a channel is sent. A row of the channel table is this, its byte offset, and a bit's place.
FLOAT_RECT, FLOAT_POLAR, INT_RECT, INT_POLAR, FLOAT, INT, FLOAT_FREQUENCY, BIT = range(8)
# The columns of `words`; the stations' STAT words follow.
SOC, FRACSEC, TIME_QUALITY, ANY_STAT, FIRST_STAT = range(5)

_ABSENT = -0x8000
_RAD_PER_COUNT = 1e-4
_LARGEST_DEVIATION_HZ = 10.0
# Clock errors of up to 10 us are accepted: 26 us alone make a total vector error of 1% at 60 Hz.
_WORST_CLOCK_CODE = 5
_WORST_TIME_ERROR = 3 << 6
_CLOCK_CODE, _TIME_ERROR = frames.CLOCK_CODE, frames.STAT_TIME_ERROR
_UNTIMED = frames.STAT_UNSYNCHRONISED | frames.STAT_SORTED_BY_ARRIVAL
_DATA_ERROR = frames.STAT_DATA_ERROR
# Row k holds the CRC of each byte followed by k zeros, so that eight bytes are taken at a step.
_CRC = np.array(
    [[crc_hqx(bytes([byte]) + bytes(zeros), 0) for byte in range(256)] for zeros in range(8)],
    np.uint16,
)


@compiled
def _word(raw: Array, at: int) -> Any:
    place = np.uint64(at)  # unsigned, which spares the test for a negative index
    return np.int64(raw[place]) << 8 | np.int64(raw[place + np.uint64(1)])


@compiled
def _signed(raw: Array, at: int) -> float:
    count = (_word(raw, at) ^ 0x8000) - 0x8000
    return math.nan if count == _ABSENT else float(count)


@compiled
def _float(raw: Array, at: int) -> Any:
    return np.float64(np.uint32(_word(raw, at) << 16 | _word(raw, at + 2)).view(np.float32))


@compiled
def _checks_out(frame: Array) -> bool:
    crc: Any = np.uint16(0xFFFF)
    for step in range(len(frame) // 8):
        at = 8 * step
        rest = _CRC[5, frame[at + 2]] ^ _CRC[4, frame[at + 3]] ^ _CRC[3, frame[at + 4]]
        rest ^= _CRC[2, frame[at + 5]] ^ _CRC[1, frame[at + 6]] ^ _CRC[0, frame[at + 7]]
        high, low = np.uint8(crc >> 8) ^ frame[at], np.uint8(crc) ^ frame[at + 1]
        crc = np.uint16(rest ^ _CRC[7, high] ^ _CRC[6, low])
    for at in range(len(frame) // 8 * 8, len(frame)):
        crc = np.uint16(crc << 8) ^ _CRC[0, np.uint8(crc >> 8) ^ frame[at]]
    return bool(crc == 0)


@compiled
def _decode_channels(frame: Array, channels: Array, scales: Array, values: Array) -> None:
    for k in range(len(channels)):
        form, at, scale, shift = channels[k, 0], channels[k, 1], scales[k, 0], scales[k, 1]
        if form == BIT:
            values[k] = _word(frame, at) >> channels[k, 2] & 1
        elif form <= INT_POLAR:
            if form <= FLOAT_POLAR:
                a, b = _float(frame, at), _float(frame, at + 4)
            elif form == INT_RECT:
                a, b = _signed(frame, at), _signed(frame, at + 2)
            else:
                a, b = float(_word(frame, at)), _signed(frame, at + 2) * _RAD_PER_COUNT
            if not math.isfinite(a + b):
                values[k] = complex(math.nan, math.nan)
            elif form in (FLOAT_POLAR, INT_POLAR):
                a, b = scale * a, b - shift
                values[k] = complex(a * math.cos(b), a * math.sin(b))
            elif shift:
                values[k] = scale * complex(a, b) * complex(math.cos(shift), -math.sin(shift))
            else:
                values[k] = complex(scale * a, scale * b)
        else:
            a = _signed(frame, at) if form == INT else _float(frame, at)
            if form == FLOAT_FREQUENCY and (a == 0 or abs(a) > _LARGEST_DEVIATION_HZ):
                shift = 0.0  # most devices send the frequency itself, and a few its deviation
            values[k] = scale * a + shift if math.isfinite(a) else math.nan


@compiled
def decode_frames(
    raw: Array,
    start: int,
    size: int,
    channels: Array,
    scales: Array,
    stations: Array,
    values: Array,
    words: Array,
    trust: Array,
) -> int:
    """Fill a row for each frame, until one fails its checksum or begins unlike the first.

    A row of `stations` is the offset of its STAT, its range of phasors, its frequency's channel
    and its nominal frequency. `trust` says by station whether it is valid, and synchronised.
    """
    for row in range(len(values)):
        frame = raw[start + row * size : start + (row + 1) * size]
        for at in range(6):
            if frame[at] != raw[start + at]:
                return row
        if not _checks_out(frame):
            return row
        _decode_channels(frame, channels, scales, values[row])
        words[row, SOC] = _word(frame, 6) << 16 | _word(frame, 8)
        words[row, FRACSEC] = (_word(frame, 10) & 0xFF) << 16 | _word(frame, 12)
        words[row, TIME_QUALITY], words[row, ANY_STAT] = frame[10], 0
        clock_is_good = frame[10] & _CLOCK_CODE <= _WORST_CLOCK_CODE
        time_error = _TIME_ERROR if frame[1] & 15 > 1 else 0  # these bits were the user's in 2005
        for s in range(len(stations)):
            stat = _word(frame, stations[s, 0])
            words[row, FIRST_STAT + s] = stat
            words[row, ANY_STAT] |= stat
            # Some concentrators fill in an absent station with zeros and a wild frequency.
            blank = abs(values[row, stations[s, 3]].real - stations[s, 4]) > _LARGEST_DEVIATION_HZ
            for k in range(stations[s, 1], stations[s, 2] if blank else 0):
                blank = blank and values[row, k] == 0
            trust[row, 0, s] = not (stat & _DATA_ERROR or blank)
            trust[row, 1, s] = (
                clock_is_good and not stat & _UNTIMED and stat & time_error <= _WORST_TIME_ERROR
            )
    return len(values)
