"""What every message shares: a measurement time, and arrays that travel as raw bytes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import FiniteFloat, PlainValidator

_WIRE_DTYPES = {
    dtype.str: dtype
    for dtype in map(
        np.dtype, ("?", "i1", "u1", "<i2", "<u2", "<i4", "<u4", "<i8", "<f4", "<f8", "<c8", "<c16")
    )
}
_WIRE_NAMES = {dtype: name for name, dtype in _WIRE_DTYPES.items()}
_MAX_DIMENSIONS = 4


def pack_array(array: NDArray[Any]) -> dict[str, Any]:
    if array.dtype not in _WIRE_NAMES:
        array = array.astype(array.dtype.newbyteorder("<"))
        if array.dtype not in _WIRE_NAMES:
            raise TypeError(f"arrays of {array.dtype} cannot be sent")
    return {"dtype": _WIRE_NAMES[array.dtype], "shape": array.shape, "data": array.tobytes()}


def is_packed_array(value: object) -> bool:
    return isinstance(value, dict) and isinstance(value.get("data"), bytes) and "dtype" in value


def unpack_array(packed: Any) -> NDArray[Any]:
    """A read-only view of the bytes. Raises ValueError unless dtype, shape and length agree."""
    if not is_packed_array(packed):
        raise ValueError("not an array: a map of dtype, shape and data is expected")
    dtype, shape = _WIRE_DTYPES.get(str(packed["dtype"])), packed.get("shape")
    if dtype is None:
        raise ValueError(f"the dtype is none of {', '.join(_WIRE_DTYPES)}")
    if shape == [len(packed["data"]) / dtype.itemsize]:  # the usual case, by the shortest path
        return np.frombuffer(packed["data"], dtype)
    if not (
        isinstance(shape, list | tuple)
        and len(shape) <= _MAX_DIMENSIONS
        and all(type(size) is int and 0 <= size < 2**31 for size in shape)
    ):
        raise ValueError(f"the shape must be a list of at most {_MAX_DIMENSIONS} sizes")
    return np.frombuffer(packed["data"], dtype).reshape(shape)


def _array_of(dtype: type[np.generic], accepted_kinds: str) -> PlainValidator:
    wanted = np.dtype(dtype)

    def validate(packed: Any) -> NDArray[Any]:
        array = unpack_array(packed)
        if array.dtype is wanted:
            return array
        if array.dtype.kind not in accepted_kinds:
            raise ValueError(f"an array of {array.dtype} where {wanted} is expected")
        with np.errstate(invalid="ignore"):  # a signalling NaN is still a NaN
            return array.astype(dtype, copy=False)

    return PlainValidator(validate)


# Senders may use a narrower type, such as 32-bit floats; receivers always get these.
BoolArray = Annotated[NDArray[np.bool_], _array_of(np.bool_, "biu")]
IntArray = Annotated[NDArray[np.int64], _array_of(np.int64, "biu")]
FloatArray = Annotated[NDArray[np.float64], _array_of(np.float64, "iuf")]
ComplexArray = Annotated[NDArray[np.complex128], _array_of(np.complex128, "c")]


@dataclass(frozen=True, kw_only=True, eq=False)
class Message:
    """Base of all messages. Subclasses are frozen, keyword-only dataclasses.

    `time_s` is measurement time: that of the measurements from which the message follows. It is
    simulated time for a simulated plant and UTC for real PMUs, so never compare it with a clock.
    """

    time_s: FiniteFloat

    #: Arrays that hold one entry for each row of a table of the case: "bus", "branch" or "gen".
    rows: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def is_valid(self) -> bool:
        """False if the sender doubts the content. Receivers then hold."""
        return True
