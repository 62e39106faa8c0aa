"""Point maps: the Modbus register or coil of each set-point and trip."""

import csv
import difflib
import io
import logging
import math
import re
import struct
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from gridreflex.errors import InputError
from gridreflex.formats.text import read_text
from gridreflex.grid import Element, ElementKind, Network

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MAX_BYTES = 2**24
_ADDRESSES = 2**16
_COARSEST_STEP_PU = 0.01
_GEN, _LOAD, _BRANCH = ElementKind.GEN, ElementKind.LOAD, ElementKind.BRANCH
_KINDS = {
    "p_mw": (_GEN,),
    "v_pu": (_GEN,),
    "shed_mw": (_LOAD,),
    "shift_deg": (_BRANCH,),
    "damping_pu": (_GEN, _BRANCH),
    "trip": (_BRANCH, _GEN, _LOAD),
}
_CODES = {"float32": "f", "float64": "d", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
_KEYS = ("element", "quantity", "register", "coil", "type", "scale", "word_order", "read_back")
_REMARKS = ("comment", "description", "name", "note", "notes", "remark", "remarks")
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# Kind, quantity, first address and the most elements that fit.
_DEFAULT_BLOCKS = (
    (_GEN, "p_mw", 0, 5_000),
    (_GEN, "v_pu", 10_000, 5_000),
    (_LOAD, "shed_mw", 20_000, 20_000),
    (_BRANCH, "trip", 0, 40_000),
    (_GEN, "trip", 40_000, 5_000),
    (_LOAD, "trip", 45_000, 20_000),
)


@dataclass(frozen=True)
class Point:
    """The quantity is `scale` times the number that the registers hold. A trip is a 1."""

    element: str
    quantity: str
    address: int  # as sent on the wire, from 0
    is_coil: bool = False
    type: str = "float32"
    scale: float = 1.0
    word_order: str = "big"
    read_back: bool = True

    def __str__(self) -> str:
        table = "coil" if self.is_coil else "register"
        return f"{self.quantity} of {self.element} ({table} {self.address})"

    @property
    def width(self) -> int:
        return 1 if self.is_coil else struct.calcsize(">" + _CODES[self.type]) // 2

    def encode(self, value: float) -> tuple[int, ...]:
        """The words to write. Raises InputError if the value does not fit."""
        if self.is_coil:
            return (1,)
        number, code = 1.0 if self.quantity == "trip" else value / self.scale, _CODES[self.type]
        try:
            if not math.isfinite(number):
                raise OverflowError
            packed = struct.pack(">" + code, number if code in "fd" else round(number))
        except (OverflowError, struct.error):
            raise InputError(
                f"{value:g} does not fit {self}, of type {self.type} and scale {self.scale:g}"
            ) from None
        return self._ordered(struct.unpack(f">{self.width}H", packed))

    def decode(self, words: Sequence[int]) -> float:
        if self.is_coil:
            return float(words[0])
        packed = struct.pack(f">{self.width}H", *self._ordered(words))
        return float(struct.unpack(">" + _CODES[self.type], packed)[0] * self.scale)

    def _ordered(self, words: Sequence[int]) -> tuple[int, ...]:
        return tuple(words if self.word_order == "big" else reversed(words))


PointMap: TypeAlias = Mapping[tuple[str, str], Point]  # by element and quantity
_Row: TypeAlias = tuple[str, dict[str, Any]]  # the place in the file, and the cells


def default_point_map(network: Network) -> PointMap:
    """A point for every set-point and trip, in the order of the case's tables."""
    tables = {_GEN: network.generators, _LOAD: network.buses, _BRANCH: network.branches}
    points = {}
    for kind, quantity, first, most in _DEFAULT_BLOCKS:
        if len(tables[kind]) > most:
            raise InputError(
                f"{network.name} has {len(tables[kind]):,} {kind} rows, and the default Modbus "
                f"layout has room for {most:,}; give a point_map"
            )
        is_coil = quantity == "trip"
        for row in range(len(tables[kind])):
            name = network.name_of(Element(kind, row))
            address = first + row * (1 if is_coil else 2)
            points[name, quantity] = Point(name, quantity, address, is_coil)
    return points


def read_point_map(path: Path, network: Network) -> PointMap:
    """Read a `.toml` file, or a table of delimited text under any other name."""
    text = read_text(path, _MAX_BYTES)
    rows = _toml_rows(text, path) if path.suffix.lower() == ".toml" else _csv_rows(text, path)
    points: dict[tuple[str, str], Point] = {}
    owners: dict[tuple[bool, int], Point] = {}
    for place, cells in rows:
        try:
            point = _point(cells, network)
            if earlier := points.get((point.element, point.quantity)):
                raise InputError(f"{earlier} is mapped already; remove one of the two")
            for address in range(point.address, point.address + point.width):
                if (owner := owners.setdefault((point.is_coil, address), point)) is not point:
                    raise InputError(f"{point} overlaps {owner}; move one of them")
        except InputError as error:
            raise InputError(f"{path}, {place}: {error}") from None
        points[point.element, point.quantity] = point
    if not points:
        raise InputError(f"{path}: the map has no points; add one for each set-point and trip")
    registers = [address for is_coil, address in owners if not is_coil]
    if registers and min(registers) > 40_000 and max(registers) < 50_000:
        log.warning(
            "%s: registers are sent as written; if the device's manual calls its first one 40001, "
            "subtract 40001 from each",
            path,
        )
    return points


def _check_version(version: object, path: Path) -> None:
    if str(version) != str(FORMAT_VERSION):
        raise InputError(
            f"{path}: point map version {version}, but this release reads version "
            f"{FORMAT_VERSION}; upgrade gridreflex or correct the version"
        )


def _key(text: str) -> str:
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def _toml_rows(text: str, path: Path) -> Iterator[_Row]:
    try:
        document = {_key(key): value for key, value in tomllib.loads(text).items()}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    _check_version(document.pop("version", FORMAT_VERSION), path)
    points = document.pop("points", [])
    if document or not (isinstance(points, list) and all(isinstance(p, dict) for p in points)):
        fault = f"unknown key {next(iter(document))!r}" if document else "bad `points`"
        raise InputError(f"{path}: {fault}; a map holds `version` and [[points]] tables")
    for number, point in enumerate(points, 1):
        cells = {_key(key): value for key, value in point.items()}
        if len(cells) < len(point):
            raise InputError(f"{path}, point {number}: a key is given twice; remove one")
        yield f"point {number}", cells


def _header(lines: list[str], path: Path) -> tuple[int, str]:
    """The header's line, from 0, and the separator. Titles and remarks may stand above it."""
    for number, line in enumerate(lines[:100]):
        for separator in ",;\t|":
            if {"element", "quantity"} <= {_key(c.strip(' "')) for c in line.split(separator)}:
                return number, separator
        if stated := re.match(r"\W*version\W+(\w+)", line, re.IGNORECASE):
            _check_version(stated[1], path)
    raise InputError(f"{path}: there is no header; start with the line {','.join(_KEYS[:7])}")


def _csv_rows(text: str, path: Path) -> Iterator[_Row]:
    lines = text.split("\n")
    above, separator = _header(lines, path)
    body = io.StringIO("\n".join(lines[above:]))
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    try:
        keys = [_key(cell) for cell in next(reader)]
        if repeated := [key for key in _KEYS if keys.count(key) > 1]:
            raise InputError(f"{path}, line {above + 1}: two columns are called {repeated[0]}")
        for row in reader:
            place, cells = f"line {above + reader.line_num}", [cell.strip() for cell in row]
            if not any(cells) or cells[0].startswith("#") or list(map(_key, cells)) == keys:
                continue
            if any(cells[len(keys) :]):
                raise InputError(
                    f"{path}, {place}: more cells than the header has; "
                    "write a decimal point, or put a cell with a separator in quotes"
                )
            yield place, {key: cell for key, cell in zip(keys, cells, strict=False) if cell}
    except csv.Error as error:
        raise InputError(f"{path}, line {above + reader.line_num}: {error}") from None


def _point(cells: dict[str, Any], network: Network) -> Point:
    for key in sorted(cells.keys() - {*_KEYS, *_REMARKS}):
        close = difflib.get_close_matches(key, _KEYS, 1) or [*_KEYS, "comment"]
        raise InputError(f"unknown column or key {key!r}; use {', '.join(close)}")
    element = network.find(str(cells.get("element", "")))
    quantity = _choice(
        cells, "quantity", [q for q, kinds in _KINDS.items() if element.kind in kinds]
    )
    if ("register" in cells) == ("coil" in cells):
        raise InputError("give either a register or a coil")
    is_coil = "coil" in cells
    if is_coil and quantity != "trip":
        raise InputError(f"a coil cannot hold {quantity}; give a register")
    point = Point(
        element=network.name_of(element),
        quantity=quantity,
        address=_address(str(cells["coil" if is_coil else "register"])),
        is_coil=is_coil,
        read_back=_TRUTH[_choice(cells, "read_back", list(_TRUTH), "true")],
        **({} if is_coil else _encoding(cells, quantity)),
    )
    if point.address + point.width > _ADDRESSES:
        raise InputError(f"{point} ends beyond 65535; give the address on the wire, from 0")
    if quantity.endswith("_pu") and "int" in point.type and abs(point.scale) > _COARSEST_STEP_PU:
        raise InputError(f"{point} would move in steps of {point.scale:g} pu; give a finer scale")
    return point


def _encoding(cells: dict[str, Any], quantity: str) -> dict[str, Any]:
    is_trip = quantity == "trip"
    return {
        "type": _choice(cells, "type", list(_CODES), "uint16" if is_trip else "float32"),
        "scale": 1.0 if is_trip else _scale(cells.get("scale", 1)),
        "word_order": _choice(cells, "word_order", ["big", "little"], "big"),
    }


def _choice(cells: dict[str, Any], key: str, choices: list[str], default: str = "") -> str:
    value = _key(str(cells.get(key, default)))
    if value not in choices:
        mend = f"use {', '.join(choices)}" if choices else "name a gen, a load or a branch"
        raise InputError(f"{key} cannot be {value!r:.40} here; {mend}")
    return value


def _address(text: str) -> int:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text, re.IGNORECASE):
        return int(text, 16)
    # Spreadsheets add ".0" or ",00". Three zeros could be thousands.
    if whole := re.fullmatch(r"\+?([0-9]{1,9})([.,]0{1,2})?", text):
        return int(whole[1])
    raise InputError(
        f"{text!r:.40} is not an address; give a whole number from 0, with no thousands separator"
    )


def _scale(cell: object) -> float:
    text = str(cell)
    if isinstance(cell, str) and re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", text):
        raise InputError(
            f"scale {text} is ambiguous; leave out a thousands separator, "
            "or write more or fewer than three decimals"
        )
    try:
        scale = float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        scale = math.nan
    if not math.isfinite(scale) or scale == 0:
        raise InputError(f"scale cannot be {text!r:.40}; give a number other than 0, such as 0.1")
    return scale
