"""The console's page and scripts. They are built once; the browser then asks for snapshots."""

from html import escape
from string import Template
from typing import Any

from bokeh.embed import components
from bokeh.models import ColumnDataSource

from gridreflex.console import figures
from gridreflex.console.board import SERIES, Board
from gridreflex.console.quantities import QUANTITIES
from gridreflex.grid import Network

# By unit. An axis that fitted a quiet grid's noise would make it look like trouble.
_LEAST_SPAN = {"% of rating": 10, "% of maximum power": 10, "%": 5, "°C": 5}


def static_files(
    title: str, network: Network, board: Board, types: list[str]
) -> dict[str, tuple[str, bytes]]:
    """The content type and bytes of each path. `types` are the controllers offered for a swap."""
    marks = figures.marks_source()
    trends = ColumnDataSource({name: [] for name in ("time_s", *SERIES)}, name="trends")
    plots: dict[str, Any] = {"diagram": figures.diagram(network, board.diagram_values(), 520)}
    for quantity in (item for item in QUANTITIES if item.worst):
        plots[quantity.key] = plot = figures.trend(quantity, marks, 175)
        plot.toolbar_location = None
        plot.y_range.update(min_interval=_LEAST_SPAN.get(quantity.unit, 0.05))
        for side, colour in zip(quantity.worst, figures.COLOURS, strict=False):
            figures.curve(
                plot, "time_s", f"{quantity.key}_{side}", source=trends, color=colour, line_width=2
            )
    script, places = components(plots, wrap_script=False)
    page = Template(figures.asset("console.html")).substitute(
        title=escape(title),
        diagram=places.pop("diagram"),
        trends="\n".join(
            f'<div data-quantity="{key}" hidden>{place}</div>' for key, place in places.items()
        ),
        types="".join(f'<option value="{escape(name)}">' for name in types),
    )
    texts = {
        "/": ("text/html", page),
        "/style.css": ("text/css", figures.asset("style.css")),
        "/bokeh.js": ("text/javascript", figures.bokeh_script()),
        "/figures.js": ("text/javascript", script),
        "/graph.js": ("text/javascript", figures.asset("graph.js")),
        "/console.js": ("text/javascript", figures.asset("console.js")),
    }
    return {path: (kind, text.encode()) for path, (kind, text) in texts.items()}
