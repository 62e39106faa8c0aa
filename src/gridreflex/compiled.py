"""Numerical kernels are compiled by numba, which is slow to import: import this only in them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F, *signatures: Any, **options: Any) -> F:
    """Cached on disk where possible. Division by zero gives NaN or infinity, as in numpy."""
    njit: Any = numba.njit
    options = {"error_model": "numpy"} | options
    try:
        return cast(F, njit(*signatures, cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(F, njit(*signatures, **options)(function))
