"""Splits a raw file into sections, records and fields."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from gridreflex.errors import InputError
from gridreflex.formats.psse import layouts
from gridreflex.formats.psse.table import QUOTES, Line, Table
from gridreflex.formats.text import read_text
from gridreflex.grid.tables import Ints

# A quote closes a text only before a separator, since names such as 'O'HARE' do occur.
_FIELD = re.compile(r"""((?:'.{0,200}?'|".{0,200}?")(?![^\s,/])|[^\s,/]+)\s*,?|,|(/.*)""")
_END_OF = re.compile(r"END OF (?:SYSTEM |NON-?TRANSFORMER )?([A-Z ]+?) DATA")
_MAX_LINE = 10_000
_MAX_LISTED = 5
_MODELLED = (
    *("bus", "load", "fixed shunt", "generator", "branch"),
    *("switching device", "transformer", "switched shunt"),
)


class RawFile:
    """The lines of each section, and the notes on what the model leaves out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._notes: dict[str, set[int]] = {}
        self.sections: dict[str, list[Line]] = defaultdict(list)
        self.transformers: list[list[Line]] = []
        texts = (
            (number, text)
            for number, text in enumerate(read_text(path).split("\n"), 1)
            if not text.lstrip().startswith("@!")
        )
        self._lines = (line for item in texts if (line := self._split(*item)).cells)
        self._read_header()
        for _ in range(2):  # the title, which is free text and may be blank
            next(texts, None)
        self._read_sections()

    def table(self, kind: str, lines: Sequence[Line] | None = None, version: int = 0) -> Table:
        names = layouts.fields(kind, version or self.version)
        return Table(self.path, kind, names, self.sections[kind] if lines is None else lines)

    def note(self, text: str, buses: Ints | None = None) -> None:
        """Name something that is not modelled, unless the buses where it occurs are none."""
        if buses is None or len(buses):
            self._notes.setdefault(text, set()).update(() if buses is None else buses.tolist())

    def notes(self) -> Iterator[str]:
        for text, ids in self._notes.items():
            more = f" and {len(ids) - _MAX_LISTED} more" if len(ids) > _MAX_LISTED else ""
            listed = ", ".join(map(str, sorted(ids)[:_MAX_LISTED]))
            yield f"{text} (bus{'es' * (len(ids) > 1)} {listed}{more})" if ids else text

    def _split(self, number: int, text: str) -> Line:
        if len(text) > _MAX_LINE:
            raise InputError(
                f"{self.path}, line {number}: longer than {_MAX_LINE:,} characters, "
                "so this is not a raw file; export the case from PSS/E again"
            )
        found = _FIELD.findall(text)
        cells = [cell for cell, _ in found]
        while cells and not cells[-1]:
            cells.pop()
        return Line(number, cells, found[-1][1].upper() if found else "")

    def _read_header(self) -> None:
        line = next(self._lines, None)
        if line is None:
            raise InputError(f"{self.path}: the file is empty; give a whole PSS/E raw case")
        stated = "".join(line.cells[2:3]).strip('"')
        if not re.fullmatch(r"3[2-5](\.[0-9]*)?", stated):
            found = f"version {stated}" if re.fullmatch("[1-9][0-9]", stated) else "no version"
            raise InputError(
                f"{self.path}, line {line.number}: it states {found}, and PSS/E raw versions 32 "
                "to 35 are read; save the case as one of those, with commas between fields and "
                "decimal points, so that it starts like `0, 100.0, 33, 0, 0, 60.0`"
            )
        self.version = int(stated[:2])
        self.header = header = self.table("header", [line])
        header.refuse(header.whole("IC") != 0, "IC", "it changes another case, so save the whole")
        self.base_mva = float(header.positive("SBASE", 100.0)[0])
        self.frequency_hz = float(header.positive("BASFRQ", 60.0)[0])

    def _read_sections(self) -> None:
        ahead = layouts.sections(self.version)
        for line in self._lines:
            first = line.cells[0].strip('"').upper()
            if first == "Q" and len(line.cells) == 1:
                return
            if ahead[0] == "system-wide" and first.isdecimal() and first != "0":
                ahead.pop(0)  # some exporters leave the section out
            section = ahead[0]
            if first == "0" and (len(line.cells) == 1 or section in _MODELLED):
                self._check_end(section, line)
                ahead = ahead[1:] or ahead  # substations hold sections of their own
                if ahead[0] == "switching device" and "BEGIN TRANSFORMER" in line.comment:
                    ahead.pop(0)
                continue
            record = list(self._transformer(line)) if section == "transformer" else [line]
            if section in _MODELLED:
                self._check_quotes(line)
            if section == "transformer":
                self.transformers.append(record)
            self.sections[section] += record
        if "switched shunt" in ahead:
            raise InputError(
                f"{self.path}: it ends in the {ahead[0]} data, so it looks truncated; "
                "copy or export it again or, if it is whole, end it with a line Q"
            )

    def _transformer(self, first: Line) -> Iterator[Line]:
        """Four lines, or five with a third winding. Any but the first may begin with a zero."""
        yield first
        for _ in range(4 if self.table("transformer", [first]).whole("K")[0] else 3):
            line = next(self._lines, None)
            if line is None or line.cells in (["Q"], ["q"]) or "END OF" in line.comment:
                raise InputError(
                    f"{self.path}, line {first.number}: this transformer's record is cut short; "
                    "it needs four lines, or five with three windings"
                )
            yield line

    def _check_quotes(self, line: Line) -> None:
        for cell in line.cells:
            if cell.startswith(QUOTES) and (len(cell) == 1 or cell[-1] != cell[0]):
                raise InputError(
                    f"{self.path}, line {line.number}: the quote before {cell[1:]:.20} is not "
                    "closed; close it, and put a comma or a blank after it"
                )

    def _check_end(self, section: str, line: Line) -> None:
        """Sections go by their order, so one missing zero would shift all that follow."""
        label = _END_OF.search(line.comment)
        named = label[1].lower() if label else section
        if self.sections[section] and named != section and named in _MODELLED:
            raise InputError(
                f"{self.path}, line {line.number}: this ends the {named} data, but in version "
                f"{self.version} the {section} data comes here; check the version in the first "
                "line, and that every section, even an empty one, ends with a line 0"
            )
