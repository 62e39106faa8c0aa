"""Splits MATLAB source into tokens, and reads plain tables of numbers in one go."""

import copy
import io
import re
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from gridreflex.grid.tables import Floats, Ints

Kind = Literal["number", "name", "string", "symbol", "end of file"]

_GAP = re.compile(r"(?:[^\S\n]+|[%#][^\n]*|\.\.\.[^\n]*\n?)*+")
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:\.(?![*/^']|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z]\w*)
      | (?P<string>(?<![\w)\]}'.])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")
      | (?P<symbol>[=~!<>]=|&&|\|\||\.[*/^']|.|\n)""",
    re.VERBOSE | re.ASCII,
)
_BLOCK_MARK = re.compile(r"^[^\S\n]*[%#]([{}])[^\S\n]*$", re.MULTILINE)
_PLAIN_TABLE = re.compile(r"(?:[-+0-9.eE \t\n;,]++|[%#][^\n]*+|Inf)*+\]")
_COMMENT = re.compile(r"[%#][^\n]*")
_ROW = re.compile(r"[^;\s][^;\n]*")
_EMPTY_CELL = re.compile(r",[ \t]*,")
_PLAIN_ROW = re.compile(r"[-+0-9.eE \t,]*+(?=[;\n\]%])")
_TIGHT_COMMA = re.compile(r"[0-9],[0-9]")
_BLANK_SEPARATOR = re.compile(r"[0-9][ \t]+-?[0-9]")
_ASSIGNED = re.compile(r"[\w.]*+[ \t]*=(?!=)")
_PLAIN_TEXTS = re.compile(r"(?:[\s;,]++|'[^'\n]*+'(?!'))*+\}")
_TEXT = re.compile(r"'([^']*)'")


class ScriptError(Exception):
    """Source that cannot be run. The interpreter adds the file, and the line if none is given."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


@dataclass(frozen=True)
class Token:
    kind: Kind
    text: str
    line: int
    spaced: bool  # blanks before it, which separate the cells of a table


def _without_block_comments(source: str) -> str:
    """Blank out `%{ ... %}`, which may nest, and keep the line numbers."""
    if "%{" not in source and "#{" not in source:
        return source
    kept, depth, position = [], 0, 0
    for mark in _BLOCK_MARK.finditer(source):
        if mark[1] == "{":
            if depth == 0:
                kept.append(source[position : mark.start()])
                position = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * source.count("\n", position, mark.end()))
                position = mark.end()
    if depth:
        raise ScriptError(
            "this block comment is never closed; add '%}', or copy a truncated file again",
            source.count("\n", 0, position) + 1,
        )
    return "".join([*kept, source[position:]])


def _has_decimal_commas(text: str) -> bool:
    """MATLAB would read `1 0,5 2` as four cells and shift every later column."""
    return bool(_TIGHT_COMMA.search(text)) and len(_BLANK_SEPARATOR.findall(text)) > 3


class Scanner:
    """`token` is the next token that nobody has taken."""

    def __init__(self, source: str) -> None:
        self._source = _without_block_comments(source)
        self._position, self._line = 0, 1
        self.token = self.previous = self._scan()

    def _scan(self) -> Token:
        gap = _GAP.match(self._source, self._position)
        assert gap is not None
        self._line += gap[0].count("\n")
        match = _TOKEN.match(self._source, gap.end())
        if match is None:
            self._position = gap.end()
            return Token("end of file", "", self._line, True)
        token = Token(cast(Kind, match.lastgroup), match[0], self._line, bool(gap[0]))
        self._position = match.end()
        self._line += token.text == "\n"
        return token

    def take(self) -> Token:
        self.previous, self.token = self.token, self._scan()
        return self.previous

    def accept(self, *texts: str) -> str | None:
        return self.take().text if self.token.text in texts else None

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self.unexpected(f"'{text}'")

    def name(self) -> str:
        if self.token.kind != "name":
            raise self.unexpected("a name")
        return self.take().text

    def unexpected(self, wanted: str) -> ScriptError:
        open_quote = self.token.text in ("'", '"') and self._source.find("\n", self._position) < 0
        if self.token.kind == "end of file" or open_quote:
            return ScriptError(
                "the file ends in the middle of a statement, so it looks truncated; "
                "copy or export it again",
                self.token.line,
            )
        found = "the end of the line" if self.token.text == "\n" else repr(self.token.text[:40])
        return ScriptError(f"expected {wanted} but found {found}", self.token.line)

    def space_follows(self) -> bool:
        return self._source[self._position : self._position + 1].isspace()

    def at_assignment(self) -> bool:
        return self.token.kind == "name" and bool(_ASSIGNED.match(self._source, self._position))

    def has_several_arguments(self) -> bool:
        """At a `(`, look ahead for a comma that belongs to it."""
        ahead, depth = copy.copy(self), 0
        while (token := ahead.take()).kind != "end of file":
            depth += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
            if depth == 0 or (depth == 1 and token.text == ","):
                break
        return token.text == ","

    def require_finished(self) -> None:
        """A file cut inside `x / 1000` is still valid MATLAB, and would be read wrongly."""
        if self.token.kind == "end of file" and self.previous.text not in ("[", "]", "{", "}"):
            raise ScriptError(
                "the file ends in this statement, so it looks truncated; "
                "copy or export it again, or end the statement with ';'"
            )

    def require_closing(self, bracket: str) -> None:
        """Report a table that the file cuts short, without first parsing all that is left of it."""
        if self._source.find(bracket, self._position) < 0:
            last = self._source.rstrip().count("\n") + 1
            raise ScriptError(
                f"the file ends at line {last} with this table still open, so it looks truncated; "
                f"copy or export it again, or end the table with '{bracket};'",
                self.token.line,
            )

    def plain_table(self) -> tuple[Floats, Ints] | None:
        """At a `[`, take a rectangle of bare numbers and give the line of each row.

        Anything else is left untouched for the parser, which is slower.
        """
        match = _PLAIN_TABLE.match(self._source, self._position)
        if match is None:
            return None
        body = _COMMENT.sub("", match[0][:-1])
        if "," in body and (_EMPTY_CELL.search(body) or _has_decimal_commas(body)):
            return None
        lines = body.replace(",", " ").split("\n")
        rows = [(n, row) for n, line in enumerate(lines, self._line) for row in _ROW.findall(line)]
        if not rows:
            return None
        try:
            values = np.loadtxt(io.StringIO("\n".join(row for _, row in rows)), ndmin=2)
        except ValueError:
            return None
        self._skip(match)
        return values, np.array([line for line, _ in rows])

    def plain_row(self) -> Floats | None:
        """At the start of a row, take it if it is bare numbers. One odd row then costs little."""
        match = _PLAIN_ROW.match(self._source, self._position - len(self.token.text))
        if match is None or _EMPTY_CELL.search(match[0]):
            return None
        if _has_decimal_commas(match[0]):
            raise ScriptError(
                "this row seems to have decimal commas; write decimal points, "
                "and separate its values either by blanks or by commas",
                self.token.line,
            )
        try:
            cells = np.array([[float(cell) for cell in match[0].replace(",", " ").split()]])
        except ValueError:
            return None
        self._skip(match)
        return cells

    def plain_texts(self) -> list[str] | None:
        """At a `{`, take a list of quoted texts, if that is all there is."""
        match = _PLAIN_TEXTS.match(self._source, self._position)
        if match is None:
            return None
        self._skip(match)
        return _TEXT.findall(match[0])

    def _skip(self, match: re.Match[str]) -> None:
        self._line += match[0].count("\n")
        self._position = match.end()
        self.take()
