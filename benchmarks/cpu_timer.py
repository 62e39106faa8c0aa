"""Times one call in CPU, which other work on the machine disturbs less than the wall clock."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


def timed_ms(call: Callable[..., T], *arguments: Any, **options: Any) -> tuple[float, T]:
    started_s = time.process_time()
    result = call(*arguments, **options)
    return 1e3 * (time.process_time() - started_s), result
