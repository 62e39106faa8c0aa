"""The tables that advisory nodes fill, for as long as they run."""

from typing import Any

from gridreflex_msgs.boundaries import BoundaryAdvice

_ROWS = 8


def tables(newest: dict[type, Any], time_s: float) -> list[dict[str, Any]]:
    """Each has a title, headings and rows of text. `newest` is the last message of each type."""
    found = []
    if (boundaries := newest.get(BoundaryAdvice)) and boundaries.valid:
        found.append(_boundaries(boundaries, time_s))
    return found


def _boundaries(advice: BoundaryAdvice, time_s: float) -> dict[str, Any]:
    return {
        "title": f"Nearest boundaries, {time_s - advice.time_s:.0f} s old",
        "headings": ["element", "limit", "distance, MW"],
        "rows": [
            [
                item.element,
                f"{item.side} {item.quantity} {item.limit:.4g}",
                f"{item.distance_mw:.1f}",
            ]
            for item in advice.boundaries[:_ROWS]
        ],
    }
