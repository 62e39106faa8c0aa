"""MATLAB's values and the operations on them that case files use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridreflex.formats.matpower.scanner import ScriptError
from gridreflex.grid.tables import Ints

MAX_CELLS = 20_000_000

Array: TypeAlias = NDArray[Any]  # two-dimensional, of floats or booleans


@dataclass(frozen=True, eq=False)
class Matrix:
    cells: Array
    lines: Ints | None = None  # where each row was written, for messages


Value: TypeAlias = "Matrix | str | list[Value] | dict[str, Value]"
Subscript: TypeAlias = Array | None  # None is a lone colon


def scalar(number: float) -> Matrix:
    return Matrix(np.array([[number]], np.float64))


def numbers(value: Value) -> Array:
    if not isinstance(value, Matrix):
        raise ScriptError("numbers are needed here, not text or a structure")
    return value.cells


def check_size(cells: float) -> None:
    if not cells <= MAX_CELLS:
        raise ScriptError(f"this makes a table beyond the limit of {MAX_CELLS:,} cells")


def _find(cells: Array) -> Array:
    found = np.flatnonzero(cells.ravel("F")) + 1.0
    return found[None, :] if len(cells) == 1 else found[:, None]


CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
CONSTANTS |= {"true": True, "false": False}

_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "cos": np.cos,
    "exp": np.exp,
    "find": _find,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "length": lambda cells: np.array([[max(cells.shape) if cells.size else 0.0]], np.float64),
    "log": np.log,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
}
FUNCTIONS = frozenset([*_FUNCTIONS, "ones", "size", "zeros"])

_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def call(name: str, arguments: list[Array]) -> Array:
    if name in _FUNCTIONS and len(arguments) == 1:
        result = _FUNCTIONS[name](arguments[0].astype(np.float64))
        if np.isnan(result).sum() > np.isnan(arguments[0]).sum():
            raise ScriptError(f"{name}() has no real value here")
        return result
    if name == "size" and len(arguments) == 1:
        return np.array([arguments[0].shape], np.float64)
    if name == "size" and len(arguments) == 2 and arguments[1].tolist() in ([[1]], [[2]]):
        return scalar(arguments[0].shape[int(arguments[1].item()) - 1]).cells
    if name in ("ones", "zeros") and sum(argument.size for argument in arguments) in (1, 2):
        sizes = np.resize(np.concatenate([argument.ravel() for argument in arguments]), 2)
        check_size(np.maximum(sizes, 1).prod())
        return np.full(np.maximum(sizes, 0).astype(int), float(name == "ones"))
    raise ScriptError(f"{name}() is not supported with these arguments")


def operate(operator: str, left: Array, right: Array) -> Array:
    elementwise = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == 1 and right.size == 1,
    }
    if not elementwise.get(operator, True):
        raise ScriptError(f"matrix algebra is not supported; '.{operator}' works cell by cell")
    try:
        shape = np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise ScriptError(f"sizes {_size(left)} and {_size(right)} do not match") from None
    check_size(shape[0] * shape[1])
    return _OPERATORS[operator.lstrip(".")](left.astype(np.float64), right.astype(np.float64))


def span(bounds: list[Array]) -> Array:
    """`first:last` or `first:step:last`."""
    if len(bounds) > 3 or any(bound.size != 1 for bound in bounds) or not np.isfinite(bounds).all():
        raise ScriptError("a range needs two or three finite numbers")
    first, last = float(bounds[0].item()), float(bounds[-1].item())
    step = float(bounds[1].item()) if len(bounds) == 3 else 1.0
    count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
    check_size(count)
    return first + step * np.arange(int(count))[None, :]


def _size(cells: Array) -> str:
    return "x".join(map(str, cells.shape))


def _positions(subscript: Subscript, length: int, may_grow: bool = False) -> Ints:
    if subscript is None:
        return np.arange(length)
    flat = subscript.ravel("F")
    wanted = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    highest = MAX_CELLS if may_grow else length
    bad = ~((wanted >= 1) & (wanted <= highest) & (wanted == np.floor(wanted)))
    if bad.any():
        raise ScriptError(f"index {wanted[bad][0]:g} is not a whole number from 1 to {highest}")
    return wanted.astype(np.int64) - 1


def select(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    cells = matrix.cells
    if len(subscripts) == 1:
        (subscript,) = subscripts
        picked = cells.ravel("F")[_positions(subscript, cells.size)]
        if subscript is None:
            return Matrix(picked[:, None])
        if 1 in cells.shape and cells.size > 1 and 1 in subscript.shape:
            return Matrix(picked[None, :] if len(cells) == 1 else picked[:, None])
        if subscript.dtype == bool:
            return Matrix(picked[None, :] if len(subscript) == 1 else picked[:, None])
        return Matrix(picked.reshape(subscript.shape, order="F"))
    if len(subscripts) != 2:
        raise ScriptError("a table takes a row and a column index")
    rows, columns = map(_positions, subscripts, cells.shape)
    check_size(len(rows) * len(columns))
    return Matrix(
        cells[np.ix_(rows, columns)], None if matrix.lines is None else matrix.lines[rows]
    )


def assign(matrix: Matrix, subscripts: list[Subscript], new: Array) -> Matrix:
    """`matrix(rows, columns) = new`. The table grows with zeros to fit, as in MATLAB."""
    if len(subscripts) != 2:
        raise ScriptError("assign to a table by row and column, as in mpc.bus(3, PD) = 10")
    old = matrix.cells
    rows, columns = (_positions(s, n, True) for s, n in zip(subscripts, old.shape, strict=True))
    target = len(rows), len(columns)
    if new.size != 1:
        if [n for n in new.shape if n != 1] != [n for n in target if n != 1]:
            raise ScriptError(f"{_size(new)} values do not fit {target[0]}x{target[1]} cells")
        new = new.reshape(target)
    if 0 in target:
        return matrix
    shape = max(len(old), int(rows.max()) + 1), max(old.shape[1], int(columns.max()) + 1)
    check_size(max(shape[0] * shape[1], target[0] * target[1]))
    cells = np.zeros(shape, np.result_type(old, new))
    cells[: len(old), : old.shape[1]] = old
    cells[np.ix_(rows, columns)] = new
    return Matrix(cells, matrix.lines if len(cells) == len(old) else None)


def delete(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """`matrix(rows, :) = []` or `matrix(:, columns) = []`."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise ScriptError("only whole rows or whole columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    keep = np.ones((matrix.cells.shape[axis], 1), bool)
    keep[_positions(subscripts[axis], len(keep))] = False
    return select(matrix, [keep, None] if axis == 0 else [None, keep])


def concatenate(rows: list[tuple[int, list[Array]]]) -> Matrix:
    """Join the pieces between brackets, given row by row with the line of each."""
    check_size(sum(piece.size for _, pieces in rows for piece in pieces))
    blocks = []
    for line, pieces in rows:
        filled = [piece for piece in pieces if piece.size]
        if len({len(piece) for piece in filled}) > 1:
            raise ScriptError("the pieces of this row differ in height", line)
        if filled:
            blocks.append((line, np.concatenate(filled, axis=1)))
    if not blocks:
        return Matrix(np.zeros((0, 0)))
    widths = [block.shape[1] for _, block in blocks]
    usual = max(dict.fromkeys(widths), key=widths.count)
    for (line, _), width in zip(blocks, widths, strict=True):
        if width != usual:
            raise ScriptError(
                f"this row has {width} values where others have {usual}; "
                "give every row of the table the same number",
                line,
            )
    lines = np.repeat([line for line, _ in blocks], [len(block) for _, block in blocks])
    return Matrix(np.concatenate([block for _, block in blocks]), lines)
