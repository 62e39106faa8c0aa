"""The Bokeh figures that the console and the report share."""

from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from bokeh.models import (
    BasicTickFormatter,
    ColumnDataSource,
    HoverTool,
    LinearColorMapper,
    Range1d,
)
from bokeh.models.annotations import ColorBar, Span, Title
from bokeh.palettes import interp_palette
from bokeh.plotting import figure
from bokeh.resources import Resources

from gridreflex.console.layout import branch_ends, bus_positions
from gridreflex.console.quantities import Quantity
from gridreflex.grid import Element, ElementKind, Network
from gridreflex.grid.tables import Bools, Floats

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"
MARK_COLOURS = {"event": "#222222", "command": "#009e73", "lease": "#cc79a7"}
_RED = "#d7191c"
_LABELLED_BUSES, _FEW_BUSES = 150, 40


@cache
def asset(name: str) -> str:
    return files("gridreflex.console").joinpath("assets", name).read_text(encoding="utf-8")


def bokeh_script() -> str:
    """BokehJS from the installed package, so that nothing is fetched."""
    return "\n".join(Resources(mode="inline", components=["bokeh"], log_level="warn").js_raw)


def _blank(**options: Any) -> figure:
    plot = figure(sizing_mode="stretch_width", toolbar_location="above", **options)
    plot.toolbar.logo, plot.toolbar.autohide = None, True
    plot.outline_line_color = None
    return plot


def diagram_values(
    network: Network, loading_pct: Floats, voltage_pu: Floats, in_service: Bools
) -> dict[str, dict[str, Any]]:
    """The columns of the diagram's two sources that change with the state."""
    buses, thin = network.buses, min(1.0, max(0.4, 20 / len(network.buses) ** 0.5))
    band_pu = np.maximum(buses.vmax_pu - buses.vmin_pu, 1e-9)
    place = np.clip((voltage_pu - buses.vmin_pu) / band_pu, -1, 2)
    outside = (place < -0.005) | (place > 1.005)
    width = np.where(loading_pct > 100, 5, thin * (1 + np.nan_to_num(loading_pct, nan=25) / 50))
    return {
        "branches": {
            "loading_pct": loading_pct.round(1),
            "width": (width * in_service).round(1),
            "open": np.where(
                in_service | ~network.buses.in_service[network.branches.from_bus], 0, 1
            ),
        },
        "buses": {
            "voltage_pu": voltage_pu.round(4),
            "place": np.where(outside, place, place.clip(0, 1)).round(3),
            "size": np.where(outside, 13, 8 * thin).round(1),
        },
    }


def diagram(network: Network, values: dict[str, dict[str, Any]], height: int) -> figure:
    """Branches by loading, dashed when open, and buses by their place in their voltage band."""
    positions, ends = bus_positions(network), network.branches
    x, y = positions.T
    buses = {"x": x, "y": y, "id": network.buses.id.astype(str).tolist()}
    buses["name"] = [f"bus:{number}" for number in buses["id"]]
    branches = {
        **dict(zip(("x0", "y0", "x1", "y1"), branch_ends(network, positions).T, strict=True)),
        "name": [network.name_of(Element(ElementKind.BRANCH, row)) for row in range(len(ends))],
    }
    bus_source = ColumnDataSource(buses | values["buses"], name="buses")
    branch_source = ColumnDataSource(branches | values["branches"], name="branches")
    warm = interp_palette(("#c5ccd3", "#b4bdc6", "#9ba7b2", "#8896a4", "#e3b931", "#f07f1e"), 20)
    loading = LinearColorMapper(palette=warm, low=0, high=100, high_color=_RED, nan_color="#aab4be")
    band = interp_palette(("#2c7bb6", "#dfe8ee", "#f3f3f3", "#eee3ee", "#9a5fae"), 21)
    voltage = LinearColorMapper(
        palette=band, low=0, high=1, low_color="#08306b", high_color="#4a0072", nan_color="#333333"
    )
    plot = _blank(height=height, tools="pan,wheel_zoom,reset", match_aspect=True)
    plot.axis.visible = plot.grid.visible = False
    if unrated := np.count_nonzero(np.isinf(ends.rating_mva)):
        note = f"{unrated:,} of {len(ends):,} branches have no rating, and stay grey"
        plot.add_layout(Title(text=note, text_font_style="normal", text_color="#5c6770"), "below")
    segment: dict[str, Any] = {
        "x0": "x0",
        "y0": "y0",
        "x1": "x1",
        "y1": "y1",
        "source": branch_source,
    }
    colour: Any = {"field": "loading_pct", "transform": loading}
    lines = plot.segment(line_width="width", line_color=colour, **segment)
    plot.segment(line_alpha="open", line_width=2, line_color="black", line_dash="dashed", **segment)
    colour = {"field": "place", "transform": voltage}
    dots = plot.scatter(
        "x",
        "y",
        size="size",
        fill_color=colour,
        line_color="#66707a",
        line_width=0.5,
        source=bus_source,
    )
    if len(x) > _LABELLED_BUSES:
        dots.level = "underlay"  # or a crowd of them would hide an overloaded branch
    else:
        plot.text(
            "x",
            "y",
            "id",
            source=bus_source,
            x_offset=6,
            y_offset=-4,
            text_font_size="10px" if len(x) > _FEW_BUSES else "13px",
            text_color="#56606a",
        )
    for renderer, reading in (lines, "@loading_pct{0.0}%"), (dots, "@voltage_pu{0.000} pu"):
        plot.add_tools(HoverTool(renderers=[renderer], tooltips=f"@name {reading}", visible=False))
    for mapper, title in (
        (loading, "branch loading, %; red is over"),
        (voltage, "bus voltage in its band, 0 to 1"),
    ):
        plot.add_layout(ColorBar(color_mapper=mapper, title=title, width=8, padding=4), "right")
    return plot


def marks_source(**columns: Any) -> ColumnDataSource:
    return ColumnDataSource(
        {"time_s": [], "colour": [], "height": [], "text": []} | columns, name="marks"
    )


def mark(time_s: float, kind: str, text: str) -> dict[str, Any]:
    """Commands are many, so they get a tick and not a line across the plot."""
    height = 0.06 if kind == "command" else 1.0
    return {"time_s": time_s, "colour": MARK_COLOURS[kind], "height": height, "text": text}


def curve(plot: figure, *columns: Any, **style: Any) -> Any:
    """A line on a trend. The axis fits these alone, and not the marks."""
    axis: Any = plot.y_range
    line = plot.line(*columns, **style)
    axis.renderers, axis.default_span = [*axis.renderers, line], 0.1
    return line


def show_limit(plot: figure, limit: float) -> None:
    plot.add_layout(Span(location=limit, dimension="width", line_color=_RED, line_dash="dashed"))


def trend(quantity: Quantity, marks: ColumnDataSource, height: int, **options: Any) -> figure:
    """Empty axes for a quantity against time, with its limit and the marks of the run."""
    title = f"{quantity.title}, {quantity.unit}" if quantity.unit else quantity.title
    plot = _blank(height=height, title=title, tools="xpan,box_zoom,reset", **options)
    plot.grid.grid_line_color = "#eceff2"
    plot.axis.minor_tick_line_color = None
    plot.axis.axis_line_color = plot.axis.major_tick_line_color = "#b8c0c8"
    plot.yaxis.formatter = BasicTickFormatter(use_scientific=False)
    plot.extra_y_ranges = {"marks": Range1d(start=0, end=1, bounds=(0, 1))}
    spans = plot.segment(
        "time_s",
        0,
        "time_s",
        "height",
        line_color="colour",
        line_width=1.5,
        source=marks,
        y_range_name="marks",
    )
    plot.add_tools(HoverTool(renderers=[spans], tooltips="@text", visible=False))
    if quantity.limit is not None:
        show_limit(plot, quantity.limit)
    return plot
