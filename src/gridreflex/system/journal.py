"""The sink's journal: JSON lines, each written before its effect, and read back after a restart."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from gridreflex.errors import InputError
from gridreflex_msgs import Action, Group

FORMAT_VERSION = 1
_FORMAT = "gridreflex-journal"
_MAX_LINE_BYTES = 2**25
_RESERVE_BYTES = 2**21


class GrantEntry(BaseModel):
    kind: Literal["grant"] = "grant"
    time_s: float
    group: Group
    epoch: int
    holder: str
    cause: str


class CommandEntry(BaseModel):
    kind: Literal["command"] = "command"
    time_s: float  # of the verdict
    measured_s: float
    expires_at_s: float
    group: Group
    epoch: int
    id: int
    sender: str
    status: str
    reason: str
    actions: tuple[Action, ...]
    serial: int  # of the first action, as the plant knows it


Entry = GrantEntry | CommandEntry
_ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="kind")])


class Journal:
    """Call `recover` once, then `append`. One sink at a time can hold the file."""

    def __init__(self, path: Path, case: str) -> None:
        self._path, self._case = path, case
        # Space that is given up when the disk is full, so that the loop outlasts the recording.
        self._reserve = path.with_name(f".{path.name}.reserve")
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o644)
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{path}: another sink is writing this journal; name another"
            ) from None
        except OSError as error:
            raise InputError(f"{path}: cannot open the journal: {error.strerror}") from None
        with contextlib.suppress(OSError):
            self._reserve.write_bytes(bytes(_RESERVE_BYTES))

    def recover(self) -> Iterator[Entry]:
        """Every entry. A last line that a crash cut short had no effect, and is dropped."""
        kept = 0
        with self._path.open("rb") as file:
            for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_BYTES), b""), 1):
                if number == 1:
                    self._check_header(line)
                elif line.strip():
                    try:
                        entry = _ENTRY.validate_json(line)
                    except ValidationError as error:
                        if not line.endswith(b"\n") and not file.read(1):
                            break
                        raise InputError(
                            f"{self._path}:{number}: damaged entry ({error.errors()[0]['msg']}); "
                            "mend the line, or move the journal away to start afresh"
                        ) from None
                    yield entry
                kept += len(line)
        os.ftruncate(self._file, kept)
        if not kept:
            header = {"format": _FORMAT, "version": FORMAT_VERSION, "case": self._case}
            self._write(json.dumps(header).encode() + b"\n")
        elif os.pread(self._file, 1, kept - 1) != b"\n":
            self._write(b"\n")

    def _check_header(self, line: bytes) -> None:
        header: Any = None
        with contextlib.suppress(ValueError):
            header = json.loads(line)
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise InputError(f"{self._path}:1: this is not a journal; name another file")
        if header.get("version") != FORMAT_VERSION:
            raise InputError(
                f"{self._path}:1: journal version {header.get('version')}, but this release reads "
                f"version {FORMAT_VERSION}; upgrade gridreflex"
            )
        if header.get("case") != self._case:
            raise InputError(
                f"{self._path}:1: it is the journal of {header.get('case')}, not of {self._case}; "
                "name another file"
            )

    def append(self, entry: Entry) -> None:
        """Hand the entry to the operating system, whole or not at all. Raises OSError."""
        line = entry.model_dump_json().encode() + b"\n"
        try:
            self._write(line)
        except OSError:
            self._reserve.unlink(missing_ok=True)
            self._write(line)

    def _write(self, data: bytes) -> None:
        written = os.write(self._file, data)
        if written < len(data):
            os.ftruncate(self._file, os.fstat(self._file).st_size - written)
            raise OSError(28, "No space left on device")

    def sync(self) -> None:
        """Wait for the disk, so that what was appended also survives a loss of power."""
        with contextlib.suppress(OSError):
            os.fsync(self._file)

    def close(self) -> None:
        self.sync()
        self._reserve.unlink(missing_ok=True)
        os.close(self._file)
