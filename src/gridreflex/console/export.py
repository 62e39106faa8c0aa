"""A recorded topic as CSV: one row for each message, and one column for each value in it."""

import contextlib
import csv
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from gridreflex.errors import InputError
from gridreflex.formats.spreadsheet import as_text
from gridreflex.grid import Element, ElementKind
from gridreflex.mends import suggest
from gridreflex.runtime.recording import read_recording
from gridreflex.system.grid import network_of
from gridreflex.system.results import open_run
from gridreflex_msgs import codec, topics
from gridreflex_msgs.base import is_packed_array, unpack_array


def _messages(folder: Path, topic: str) -> Iterator[dict[str, Any]]:
    for packet in read_recording(folder / "run.mcap", [topic]):
        with contextlib.suppress(ValueError):
            header, envelope = codec.open_envelope(packet.payload)
            fields = {"time_s": envelope["time_s"], "source": header.source, "seq": header.seq}
            for name, value in envelope["body"].items():
                if not is_packed_array(value):
                    fields[str(name)] = value
                elif (array := unpack_array(value).ravel()).dtype.kind == "c":
                    fields[str(name)] = np.abs(array)
                    fields[f"{str(name).removesuffix('_pu')}_deg"] = np.angle(array, deg=True)
                else:
                    fields[str(name)] = array
            yield fields


def _cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, default=repr)
    if isinstance(value, float):
        return "" if value != value else value
    return (
        as_text(value)
        if isinstance(value, str)
        else int(value)
        if isinstance(value, bool)
        else value
    )


def export_csv(folder: Path, topic: str, file: IO[str]) -> int:
    """Write the rows and return their number. A phasor becomes a magnitude and an angle."""
    network = network_of(open_run(folder))
    sizes: dict[str, int | None] = {}  # of each array; None for a single value
    for fields in _messages(folder, topic):
        for name, value in fields.items():
            size = len(value) if isinstance(value, np.ndarray) else None
            sizes[name] = max(sizes.get(name) or 0, size) if size is not None else sizes.get(name)
    if not sizes:
        recorded = sorted({packet.topic for packet in read_recording(folder / "run.mcap")})
        raise InputError(f"{folder}: nothing was recorded on {topic!r}; {suggest(topic, recorded)}")
    rows = topics.BY_NAME[topic].message.rows if topic in topics.BY_NAME else {}
    kinds = {name: ElementKind(table) for table, names in rows.items() for name in names}
    kinds = {f"{name.removesuffix('_pu')}_deg": kind for name, kind in kinds.items()} | kinds
    counts = {
        "bus": len(network.buses),
        "gen": len(network.generators),
        "branch": len(network.branches),
    }
    headings = []
    for name, size in sizes.items():
        if size is None:
            headings.append(name)
        elif name in kinds and size == counts[kinds[name]]:
            headings += [
                f"{network.name_of(Element(kinds[name], row))} {name}" for row in range(size)
            ]
        else:
            headings += [f"{name} {index}" for index in range(1, size + 1)]
    writer, count = csv.writer(file), 0
    writer.writerow(map(as_text, headings))
    for count, fields in enumerate(_messages(folder, topic), 1):  # noqa: B007
        cells: list[Any] = []
        for name, size in sizes.items():
            value = fields.get(name)
            items = value.tolist() if isinstance(value, np.ndarray) else [value]
            width = 1 if size is None else size
            cells += (items + [None] * width)[:width]
        writer.writerow(map(_cell, cells))
    return count
