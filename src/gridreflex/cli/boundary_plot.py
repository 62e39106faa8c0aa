"""Draws the plane of boundaries for `gridreflex boundaries --plot`."""

import io
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gridreflex.assessment.boundaries import LinearModel, Recommendation
from gridreflex.assessment.boundaries.plane import Axis, HalfPlanes, Plane
from gridreflex.errors import InputError
from gridreflex.grid.tables import Floats, Ints
from gridreflex_msgs.boundaries import BoundaryKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf")
_COLOURS = {"thermal": "#d1352b", "voltage": "#2b6cc4", "generator": "#d9a400"}
_SECURE = "#bfe5b8"
_NAMED_LINES, _NAMED_REACTIVE_LINES = 7, 2


def check_plot_path(path: Path) -> None:
    """Refuse before the analysis what could not be written after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"--plot {path}: the name must end in {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no folder {path.parent}; make it first")
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib; run `pip install matplotlib`")


def save_plot(model: LinearModel, plane: Plane, action: Recommendation | None, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.5), dpi=130, layout="constrained")
    axes = figure.add_subplot()
    width, height = 1.6 * plane.x.length_mw, 1.6 * plane.y.length_mw
    window = np.array([[-width, -height], [width, -height], [width, height], [-width, height]])
    axes.set(xlim=(-width, width), ylim=(-height, height))
    axes.set(xlabel=_caption(plane.x), ylabel=_caption(plane.y))

    # A limit that is broken all over the picture would hide the others, so it is only named.
    holds_somewhere = plane.margins.holds_in(window)
    shown = {kind: rows[holds_somewhere[rows]] for kind, rows in plane.by_kind.items()}
    hidden = np.concatenate([rows[~holds_somewhere[rows]] for rows in plane.by_kind.values()])
    secure = plane.margins[np.concatenate(list(shown.values()))].clip(window)
    axes.fill(*secure.T, color=_SECURE, lw=0, label="within limits")
    for kind, rows in shown.items():
        _shade_outside(axes, window, plane.margins[rows].clip(window), kind)
    _draw_lines(axes, model, plane, shown, window)
    ranges = plane.ranges.clip(3 * window)
    axes.plot(*np.vstack([ranges, ranges[:1]]).T, "k:", lw=1.3, label="range of the variables")
    _draw_points(axes, plane)
    axes.set_title(_title(model, hidden, action), parse_math=False, fontsize=11)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)

    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower())
    try:
        path.write_bytes(picture.getvalue())
    except OSError as error:
        raise InputError(f"--plot {path}: {error.strerror}; choose another place") from error


def _caption(axis: Axis) -> str:
    if axis.towards is None:
        return "along the action (MW and Mvar moved)"
    return f"towards the limit of {axis.towards} (MW moved)"


def _title(model: LinearModel, hidden: Ints, action: Recommendation | None) -> str:
    lines = [f"{model.point.network.name}: operating boundaries, linearised"]
    if names := list(dict.fromkeys(model.limits.name(limit) for limit in hidden.tolist())):
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        lines.append(f"broken everywhere in this view, and not drawn: {', '.join(names[:3])}{more}")
    if action and action.actions:
        left = len(action.violations_after) or "none"
        lines.append(f"violations after the action, by AC power flow: {left}")
    return "\n".join(lines)


def _shade_outside(axes: "Axes", window: Floats, inside: Floats, kind: str) -> None:
    """Fill the window but for a hole, which is an outline that runs the other way."""
    if not np.array_equal(inside, window):
        outline = np.vstack([window, window[:1], inside[:1], inside[::-1]])
        axes.fill(*outline.T, color=_COLOURS[kind], alpha=0.25, lw=0, label=f"{kind} violation")


def _draw_lines(
    axes: "Axes", model: LinearModel, plane: Plane, shown: dict[BoundaryKind, Ints], window: Floats
) -> None:
    kind_of = {limit: kind for kind, rows in shown.items() for limit in rows.tolist()}
    solid = _nearest(model, plane, np.array(list(kind_of), np.int64), window)[:_NAMED_LINES]
    dashed = _nearest(model, plane, plane.reactive, window)[:_NAMED_REACTIVE_LINES]
    taken = [np.zeros(2)]
    for limit in solid + dashed:
        ends = _chord(plane.margins[np.array([limit])], window)
        colour = _COLOURS[kind_of.get(limit, "generator")]
        label = "reactive limit of a unit" if [limit] == dashed[:1] else None
        axes.plot(*ends.T, "--" if limit in dashed else "-", color=colour, lw=1.2, label=label)
        taken.append(place := _free_place(ends / window[2], taken))
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour, "lw": 0.7}
        x, y = place * window[2]
        axes.text(x, y, model.limits.name(limit), ha="center", va="center", size=8, bbox=box)


def _nearest(model: LinearModel, plane: Plane, rows: Ints, window: Floats) -> list[int]:
    """The limits that cross the window, one for each element, by nearness to either end of x."""
    rows = rows[plane.margins[rows].fails_in(window) & plane.margins[rows].holds_in(window)]
    lines = plane.margins[rows]
    steepness = np.hypot(lines.x_slope * window[2, 0], lines.y_slope * window[2, 1])
    gap = np.abs(lines.at(np.array([[0, 0], [plane.x.length_mw, 0]]))).min(axis=1)
    rows = rows[np.argsort(gap / steepness)]
    _, first = np.unique(model.limits.group[rows], return_index=True)
    return [int(row) for row in rows[np.sort(first)]]


def _chord(line: HalfPlanes, window: Floats) -> Floats:
    """The two points at which a limit crosses the window's edge."""
    corners = line.clip(window)
    return corners[np.argsort(np.abs(line.at(corners)[0]))[:2]]


def _free_place(ends: Floats, taken: list[Floats]) -> Floats:
    """The point of a chord that is clearest of the other labels and of the frame."""
    places = ends[0] + np.linspace(0.05, 0.95, 19)[:, None] * (ends[1] - ends[0])
    clear = np.linalg.norm((places[:, None] - np.array(taken)) * [1, 2], axis=2).min(axis=1)
    inside = np.minimum(0.95 - np.abs(places[:, 0]), 1.05 - np.abs(places[:, 1]))
    return np.asarray(places[np.argmax(np.minimum(clear, 3 * inside))])


def _draw_points(axes: "Axes", plane: Plane) -> None:
    axes.plot(0, 0, "ko", label="operating point", zorder=5)
    if plane.x.towards is None:
        arrow = {"arrowstyle": "-|>", "color": "k", "lw": 2, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (plane.x.length_mw, 0), (0, 0), arrowprops=arrow, zorder=5)
        axes.plot([], [], "k", marker=">", lw=2, label="recommended action")
