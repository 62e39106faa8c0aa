"""One self-contained HTML page that tells the story of a run, or compares several."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
from bokeh.embed import components
from bokeh.models.annotations import Legend

from gridreflex.console import figures
from gridreflex.console.history import History
from gridreflex.console.quantities import QUANTITIES, Quantity, extreme
from gridreflex.grid.tables import Floats
from gridreflex.system import story

_LINES = 6
_RUN_OF_ACTIONS = 3  # longer runs fold into one line of the timeline
_OPEN_ROWS = 24
_MAX_MARKS = 500


class Line(NamedTuple):
    label: str
    times_s: Floats
    values: Floats
    limits: tuple[float, ...] = ()  # the element's own


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]], kind: str = "") -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        label = f' class="{escape(str(cells[1]))}"' if kind == "timeline" else ""
        return f"<tr{label}>" + "".join(f"<{tag}>{escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    head = row("th", headings) if headings else ""
    return f'<table class="{kind}">{head}{"".join(row("td", cells) for cells in rows)}</table>'


def _section(title: str, body: str, note: str = "") -> str:
    return f"<section><h2>{escape(title)}<small>{escape(note)}</small></h2>{body}</section>"


def _facts(run: History) -> dict[str, str]:
    """The milestones from event to clearing, and the totals."""
    summary = run.summary
    first_event = next(iter(summary["events"]), None)
    start_s = first_event["at_s"] if first_event else -math.inf

    def milestone(times_s: Iterable[float | None]) -> str:
        time_s = next((t for t in times_s if t is not None and t >= start_s), None)
        if time_s is None:
            return "-"
        return story.clock(time_s) + (f" (+{time_s - start_s:.2f} s)" if first_event else "")

    commands_s = [time_s for time_s, label, _ in run.story if label == "action"]
    cleared_s = summary["cleared_at_s"]
    unaided = cleared_s is not None and start_s <= cleared_s < min(commands_s, default=-math.inf)
    left = [f"{item['kind']} of {item['element']}" for item in summary["violations_at_end"]]
    commands, frames = summary["commands"], summary["frames"]
    shed_mw = summary["load_shed_mw"]
    most_shed_mw = float(np.max(run.series["shed_mw"].rows)) if "shed_mw" in run.series else 0.0
    return {
        "outcome": summary["outcome"] or "-",
        "first event": f"{story.clock(start_s)}, {first_event['kind']} {first_event['element']}"
        if first_event
        else "-",
        "first detection": milestone(item["at_s"] for item in summary["detections"]),
        "first command": milestone(commands_s),
        "back within limits": milestone([cleared_s]) + ", before any command" * unaided,
        "violations left": story.some(left) or "none",
        "redispatched": f"{summary['redispatched_mw']:.1f} MW",
        "load shed": f"{shed_mw:.1f} MW"
        + f" at the end, {most_shed_mw:.1f} MW at most" * (most_shed_mw > shed_mw + 0.1),
        "protection trips": story.some([trip["element"] for trip in summary["protection_trips"]])
        or "none",
        "commands": f"{commands['applied']} applied, {commands['refused']} refused"
        + f", {commands['dry_run']} in dry run" * bool(commands["dry_run"]),
        "frames": f"{frames['estimated']} estimated, {frames['dropped']} dropped",
        "nodes": ", ".join(spec.type for spec in run.launch.nodes.values()),
        "ended because": summary["ended"],
    }


def _timeline(run: History) -> str:
    """Runs of commands, or of detections, are folded so that the turning points stand out."""
    rows, lines = [], run.story
    start = 0
    while start < len(lines):
        label, end = lines[start][1], start
        early = lines[start][0] == -math.inf
        while end < len(lines) and (lines[end][1], lines[end][0] == -math.inf) == (label, early):
            end += 1
        shown = {
            "action": 1,
            "refused": 1,
            "alarm": 1 if early else len(lines),
            "seen": 2 * _RUN_OF_ACTIONS,
            "armed": 3 * _RUN_OF_ACTIONS,
        }.get(label, len(lines))
        shown = end - start if end - start <= max(shown, _RUN_OF_ACTIONS) else shown
        rows += [
            (story.clock(time_s), label, text) for time_s, _, text in lines[start : start + shown]
        ]
        if start + shown < end:
            until = "" if early else f", to {story.clock(lines[end - 1][0])}"
            rows.append(("", label, f"and {end - start - shown} more{until}"))
        start = end
    if len(rows) <= _OPEN_ROWS:
        return _table([], rows, "timeline") if rows else "Nothing happened."
    half = _OPEN_ROWS // 2 - 1  # how it began and how it ended stay in sight
    first, middle, last = (
        _table([], part, "timeline") for part in (rows[:half], rows[half:-half], rows[-half:])
    )
    summary = f"<summary>{len(rows) - 2 * half} more lines</summary>"
    return f"{first}<details>{summary}{middle}</details>{last}"


def _actions(run: History) -> str:
    rows = []
    for listed in run.acks:
        ack = listed.ack
        text = f"{ack.reason}: " * bool(ack.reason) + ", ".join(map(story.of_action, ack.actions))
        if listed.count > 1:
            text += f"; then {listed.count - 1} more like it, to {story.clock(listed.until_s)}"
        rows.append((story.clock(ack.time_s), ack.status, story.name_of(ack.sender), text))
    if not rows:
        return "None."
    table = _table(["time", "verdict", "from", "reason and set-points"], rows, "timeline")
    if len(rows) <= _RUN_OF_ACTIONS:
        return table
    count = sum(listed.count for listed in run.acks)
    return f"<details><summary>{count} commands</summary>{table}</details>"


def _latency(run: History) -> str:
    rows = [
        (stage, *(f"{value:.2f}" for value in spans.summary().values()))
        for stage, spans in run.latencies.items()
        if spans.percentile_ms(0.5) is not None
    ]
    return _table(["from the PMU frame to", "p50, ms", "p99, ms"], rows)


def _zero_s(run: History) -> float:
    first_s = min((series.times_s[0] for series in run.series.values()), default=0.0)
    return math.floor(first_s) if first_s > story.UTC_FROM_S else 0.0


def _samples(run: History, quantity: Quantity) -> tuple[Floats, Floats] | None:
    """None unless the quantity was there and changed enough to matter."""
    if quantity.key not in run.series:
        return None
    series = run.series[quantity.key]
    values = np.array(series.rows)
    spread = extreme(values.T, "max") - extreme(values.T, "min")
    if not (spread >= quantity.least_change).any():
        return None
    return np.array(series.times_s) - _zero_s(run), values


def _notable_lines(run: History, quantity: Quantity) -> list[Line]:
    """The elements that went furthest, and those that moved most."""
    if not (samples := _samples(run, quantity)):
        return []
    times_s, values = samples
    highest, lowest = extreme(values.T, "max"), extreme(values.T, "min")
    scores = [{"max": highest, "min": -lowest}[side] for side in quantity.worst] + [
        highest - lowest
    ]
    rankings = [np.argsort(-np.nan_to_num(score, nan=-np.inf), kind="stable") for score in scores]
    rows = dict.fromkeys(np.column_stack(rankings)[:_LINES].ravel().tolist())
    known = [row for row in rows if np.isfinite(highest[row])][:_LINES]
    return [
        Line(run.meter.name(quantity, row), times_s, values[:, row], _band(run, quantity, row))
        for row in known
    ]


def _band(run: History, quantity: Quantity, row: int) -> tuple[float, ...]:
    buses = run.network.buses
    return (buses.vmin_pu[row], buses.vmax_pu[row]) if quantity.key == "voltage_pu" else ()


def _envelopes(runs: dict[str, History], quantity: Quantity) -> list[Line]:
    lines = []
    for label, run in runs.items():
        if samples := _samples(run, quantity):
            times_s, values = samples
            worst = (
                extreme(values, quantity.worst[0])
                if quantity.worst
                else extreme(abs(values), "max")
            )
            lines.append(Line(label, times_s, worst))
    values = np.concatenate([[np.nan], *(line.values for line in lines)])
    return lines if extreme(values, "max") > extreme(values, "min") else []


def _marks(run: History, *labels: str) -> Any:
    kinds = {"plant": "event", "action": "command", "lease": "lease"}
    lines = [line for line in run.story if line[1] in (labels or kinds)]
    if len(lines) > _MAX_MARKS:
        lines = [line for line in lines if line[1] != "action"][:_MAX_MARKS]
    marks = [figures.mark(t - _zero_s(run), kinds[label], text[:120]) for t, label, text in lines]
    return figures.marks_source(
        **{key: [mark[key] for mark in marks] for key in marks[0]} if marks else {}
    )


def _plots(lines_by_quantity: dict[Quantity, list[Line]], marks: Any) -> list[Any]:
    plots: list[Any] = []
    for quantity, lines in lines_by_quantity.items():
        if not lines:
            continue
        shared = {"x_range": plots[0].x_range} if plots else {}
        plots.append(plot := figures.trend(quantity, marks, 270, x_axis_label="seconds", **shared))
        items: list[Any] = [
            (label, [figures.curve(plot, times_s, values, color=colour, line_width=1.6)])
            for (label, times_s, values, _), colour in zip(lines, figures.COLOURS * 9, strict=False)
        ]
        for limit in {limit for line in lines for limit in line.limits}:
            figures.show_limit(plot, limit)
        if quantity.rows or len(items) > 1:
            legend = Legend(
                items=items,
                click_policy="hide",
                border_line_color=None,
                label_text_font_size="11px",
            )
            plot.add_layout(legend, "right")
    return plots


def _story_sections(run: History, prefix: str = "") -> list[str]:
    in_real_time = "by the wall clock; in lockstep they include the supervisor's rounds"
    return [
        _section(f"{prefix}Timeline", _timeline(run)),
        _section(f"{prefix}Actions", _actions(run)),
        _section(f"{prefix}Latency by stage", _latency(run), in_real_time),
    ]


def _page(title: str, badge: str, sections: list[str], script: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; script-src 'unsafe-inline'; style-src 'unsafe-inline'">
<title>{escape(title)} · gridreflex</title><style>{figures.asset("style.css")}</style></head>
<body><header><h1>{escape(title)}</h1>{badge}</header>
<main class="report">{"".join(sections)}</main>
<script>{figures.bokeh_script()}</script>{script}</body></html>
"""  # noqa: E501


def _embedded(plots: list[Any]) -> tuple[str, list[str]]:
    script, places = components(plots) if plots else ("", ())
    return script, [f"<div>{place}</div>" for place in places]


def report_of(run: History) -> str:
    plots = _plots({item: _notable_lines(run, item) for item in QUANTITIES}, _marks(run))
    if run.worst:
        _, time_s, values, in_service = run.worst
        colours = figures.diagram_values(
            run.network, values["loading_pct"], values["voltage_pu"], in_service
        )
        plots.append(figures.diagram(run.network, colours, 560))
    script, places = _embedded(plots)
    timeline, *details = _story_sections(run)
    if run.worst:
        details.insert(
            0, _section(f"The network at its worst, {story.clock(time_s)}", places.pop())
        )
    facts = list(_facts(run).items())
    summary = "".join(_table([], part, "facts") for part in (facts[:7], facts[7:]))
    source = "the plant's true state" if run.true_keys else "the estimate"
    note = f"from {source}; events in black, handovers in pink, commands as green ticks"
    sections = [
        _section("Summary", f'<div class="plots">{summary}</div>', run.launch.description),
        timeline,
        _section("Trends", f'<div class="plots">{"".join(places)}</div>', note),
        *details,
    ]
    outcome = escape(run.summary["outcome"] or "not judged")
    return _page(
        run.launch.name, f'<span class="badge {outcome}">{outcome}</span>', sections, script
    )


def comparison_of(histories: Sequence[History]) -> str:
    names = [run.folder.resolve().name for run in histories]
    labels = (
        names if len(set(names)) == len(names) else [f"{n}: {x}" for n, x in enumerate(names, 1)]
    )
    runs = dict(zip(labels, histories, strict=True))
    facts = [_facts(run) for run in histories]
    table = _table(
        ["", *labels], [(key, *(one[key] for one in facts)) for key in facts[0]], "facts"
    )
    lines = {quantity: _envelopes(runs, quantity) for quantity in QUANTITIES}
    script, places = _embedded(_plots(lines, _marks(histories[0], "plant")))
    sections = [
        _section("Summary", table),
        _section(
            "Trends",
            f'<div class="plots">{"".join(places)}</div>',
            f"the worst element at each instant; the events of {labels[0]} in black",
        ),
        *(part for label, run in runs.items() for part in _story_sections(run, f"{label}: ")),
    ]
    return _page(" against ".join(labels), "", sections, script)
