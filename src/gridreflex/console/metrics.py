"""A snapshot in Prometheus' text format."""

import math
from collections import defaultdict
from typing import Any


def _quoted(text: object) -> str:
    return '"' + str(text).replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n") + '"'


def prometheus_text(snapshot: dict[str, Any]) -> str:
    """Readings of the grid are left out while the estimate is stale, and so show as absent."""
    families: dict[str, list[str]] = defaultdict(list)

    def add(name: str, value: float | None, **labels: object) -> None:
        if value is not None and math.isfinite(value):
            listed = ",".join(f"{key}={_quoted(text)}" for key, text in labels.items())
            families[f"gridreflex_{name}"].append(
                f"{{{listed}}} {float(value)!r}" if listed else f" {float(value)!r}"
            )

    add("estimate_fresh", snapshot["fresh"])
    add("alarms", sum(item["kind"] == "alarm" for item in snapshot["troubles"]))
    if snapshot["fresh"]:
        add("violations", snapshot["violations"])
        add("unobservable_buses", snapshot["unobservable"])
        add("dark_buses", snapshot["dark"])
        for name, value in snapshot["readings"].items():
            add("measurement_time_seconds" if name == "time_s" else name, value)
    for node in snapshot["nodes"]:
        own = {"node": node["name"], "generation": node["generation"]}
        add("node_healthy", node["health"] == "ok", **own, type=node["type"])
        add("node_restarts_total", node["restarts"], **own)
        add("node_malformed_total", node["malformed"], **own)
        add("node_latency_seconds", node["latency_ms"] and node["latency_ms"] / 1e3, **own)
        if group := node["details"].get("group"):
            add("lease_held", node["role"] == "active", **own, group=group)
        for topic, rate in node["rates_per_s"].items():
            add("published_per_second", rate, **own, topic=topic)
        for topic, health in node["inputs"].items():
            add("skipped_total", health["skipped"], **own, topic=topic)
    return "".join(
        f"# TYPE {name} {'counter' if name.endswith('_total') else 'gauge'}\n"
        + "".join(f"{name}{sample}\n" for sample in samples)
        for name, samples in families.items()
    )
