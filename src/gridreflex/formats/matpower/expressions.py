"""Evaluates MATLAB expressions as it parses them."""

import numpy as np

from gridreflex.formats.matpower import values
from gridreflex.formats.matpower.scanner import Scanner, ScriptError
from gridreflex.formats.matpower.values import Array, Matrix, Subscript, Value, numbers, scalar

UNSUPPORTED = "run the file in MATLAB or Octave and write the result with savecase"

# Loosest first. Unary signs bind tighter than all of these, and powers tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)
_PRECEDENCE = {operator: level for level, group in enumerate(_LEVELS) for operator in group}
_SIGNS = ("-", "+", "~", "!")
_MAX_COMPUTED_CELLS = 10 * values.MAX_CELLS


class Evaluator:
    """`in_table` is true directly inside brackets, where a blank ends a cell."""

    def __init__(self, scanner: Scanner, variables: dict[str, Value]) -> None:
        self._scanner, self._variables = scanner, variables
        self._ends: list[int] = []  # what `end` means in each open index
        self._computed_cells = 0

    def counted(self, matrix: Matrix) -> Matrix:
        """Bound the time and memory that a short file can ask for."""
        self._computed_cells += matrix.cells.size
        if self._computed_cells > _MAX_COMPUTED_CELLS:
            raise ScriptError(
                f"the file's code computes more than {_MAX_COMPUTED_CELLS:,} cells; {UNSUPPORTED}"
            )
        return matrix

    def expression(self, in_table: bool = False, loosest: int = 0) -> Value:
        scanner = self._scanner
        left = self._signed(in_table)
        while (level := _PRECEDENCE.get(scanner.token.text, -1)) >= loosest:
            starts_cell = scanner.token.spaced and not scanner.space_follows()
            if in_table and scanner.token.text in ("+", "-") and starts_cell:
                break  # [1 -2] has two cells, [1 - 2] and [1-2] have one
            operator = scanner.take().text
            operands = [numbers(left), numbers(self.expression(in_table, level + 1))]
            if operator == ":":
                if scanner.accept(":"):
                    operands.append(numbers(self.expression(in_table, level + 1)))
                left = self.counted(Matrix(values.span(operands)))
            else:
                left = self.counted(Matrix(values.operate(operator, *operands)))
        return left

    def _signed(self, in_table: bool, exponent: bool = False) -> Value:
        if sign := self._scanner.accept(*_SIGNS):
            cells = numbers(self._signed(in_table, exponent)).astype(np.float64)
            return self.counted(Matrix({"-": -cells, "+": cells}.get(sign, cells == 0)))
        return self._operand(in_table) if exponent else self._power(in_table)

    def _power(self, in_table: bool) -> Value:
        value = self._operand(in_table)
        while operator := self._scanner.accept("^", ".^", "'", ".'"):
            if "^" in operator:
                exponent = numbers(self._signed(in_table, exponent=True))
                value = self.counted(Matrix(values.operate(operator, numbers(value), exponent)))
            elif not isinstance(value, list):
                value = Matrix(numbers(value).T)
        return value

    def _operand(self, in_table: bool) -> Value:
        scanner, token = self._scanner, self._scanner.token
        if token.kind == "number":
            scanner.take()
            if scanner.token.kind in ("name", "number") and not scanner.token.spaced:
                raise ScriptError(
                    f"{token.text + scanner.token.text!r} is not a number", token.line
                )
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "string":
            quote = scanner.take().text[0]
            return token.text[1:-1].replace(quote * 2, quote)
        if token.kind == "name":
            return self._reference(in_table)
        if token.text == "[":
            return self._matrix()
        if token.text == "{":
            return self._cell_array()
        if scanner.accept("("):
            value = self.expression()
            scanner.expect(")")
            return value
        raise scanner.unexpected("a value")

    def _reference(self, in_table: bool) -> Value:
        scanner = self._scanner
        token = scanner.take()
        name = token.text
        if name == "end" and self._ends:
            return scalar(self._ends[-1])
        if name not in self._variables:
            if name in values.CONSTANTS:
                return Matrix(np.array([[values.CONSTANTS[name]]]))
            if name in values.FUNCTIONS:
                return self.counted(Matrix(values.call(name, self._arguments())))
            if scanner.token.kind == "end of file":
                raise scanner.unexpected("';'")
            raise ScriptError(
                f"{name!r} is neither defined above nor a supported function; "
                f"correct it, or {UNSUPPORTED}",
                token.line,
            )
        value = self._variables[name]
        while scanner.accept("."):
            field = scanner.name()
            if not isinstance(value, dict) or field not in value:
                raise ScriptError(f"{name}.{field} is not defined above", token.line)
            name, value = f"{name}.{field}", value[field]
        if scanner.token.text == "(" and not (in_table and scanner.token.spaced):
            if not isinstance(value, Matrix):
                raise ScriptError(f"only tables of numbers can be indexed; {UNSUPPORTED}")
            return self.counted(values.select(value, self.subscripts(value)))
        return value

    def _arguments(self) -> list[Array]:
        self._scanner.expect("(")
        arguments = [numbers(self.expression())]
        while self._scanner.accept(","):
            arguments.append(numbers(self.expression()))
        self._scanner.expect(")")
        return arguments

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        """Read `(rows, columns)`, or a single index that counts down the columns."""
        lengths = (
            matrix.cells.shape if self._scanner.has_several_arguments() else [matrix.cells.size]
        )
        self._scanner.expect("(")
        found: list[Subscript] = []
        while not found or self._scanner.accept(","):
            self._ends.append(lengths[len(found)] if len(found) < len(lengths) else 1)
            found.append(None if self._scanner.accept(":") else numbers(self.expression()))
            self._ends.pop()
        self._scanner.expect(")")
        return found

    def _matrix(self) -> Matrix:
        if plain := self._scanner.plain_table():
            return Matrix(*plain)
        rows = [(line, [numbers(cell) for cell in row]) for line, row in self._rows("]")]
        return self.counted(values.concatenate(rows))

    def _cell_array(self) -> list[Value]:
        if (texts := self._scanner.plain_texts()) is not None:
            return list(texts)
        return [cell for _, row in self._rows("}") for cell in row]

    def _rows(self, closing: str) -> list[tuple[int, list[Value]]]:
        scanner = self._scanner
        opened = scanner.token.line
        scanner.require_closing(closing)
        scanner.take()
        rows = []
        while not scanner.accept(closing):
            if scanner.accept(";", "\n"):
                continue
            line = scanner.token.line
            if scanner.at_assignment():
                raise ScriptError(
                    f"this table is still open at line {line}; end it with '{closing};'", opened
                )
            plain = scanner.plain_row() if closing == "]" else None
            row: list[Value] = [] if plain is None else [Matrix(plain)]
            while scanner.token.text not in (";", "\n", closing):
                row.append(self.expression(in_table=True))
                ends_cell = scanner.token.spaced or scanner.token.text in (";", "\n", closing)
                if not (scanner.accept(",") or ends_cell):
                    raise scanner.unexpected("a blank or a comma")
            rows.append((line, row))
        return rows
