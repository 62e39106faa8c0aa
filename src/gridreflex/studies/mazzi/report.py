"""The studies' results, as a document and as tables."""

from collections.abc import Iterable
from dataclasses import asdict
from statistics import fmean
from typing import Any

from gridreflex.grid import Element, ElementKind
from gridreflex.studies.mazzi.campaign import Study
from gridreflex.studies.mazzi.system import system
from gridreflex.studies.mazzi.trial import LIMIT_S, Outcome

REPORT_VERSION = 1

Table = tuple[list[str], list[list[object]], str]  # headings, rows, title


def document(results: Iterable[tuple[Study, list[Outcome]]], *, sample: bool) -> dict[str, Any]:
    return {
        "version": REPORT_VERSION,
        "sample": sample,
        "limit_s": LIMIT_S,
        "studies": [_summary(study, outcomes) for study, outcomes in results],
    }


def _summary(study: Study, outcomes: list[Outcome]) -> dict[str, Any]:
    """Times and bounds are those of the runs that cleared."""
    times_s = [outcome.cleared_s for outcome in outcomes if outcome.cleared_s is not None]
    bounds_s = [outcome.bound_s for outcome in outcomes if outcome.cleared_s is not None]
    return {
        "name": study.name,
        "paper": study.paper,
        "runs": len(outcomes),
        "cleared": len(times_s),
        "mean_s": fmean(times_s) if times_s else None,
        "min_s": min(times_s, default=None),
        "max_s": max(times_s, default=None),
        "mean_bound_s": fmean(bounds_s) if bounds_s else None,
        "trials": [_flat(outcome) for outcome in outcomes],
    }


def _flat(outcome: Outcome) -> dict[str, Any]:
    fields = asdict(outcome)
    return dict(fields.pop("trial")) | fields


def tables(report: dict[str, Any]) -> list[Table]:
    studies = report["studies"]
    scope = "a sample of the runs" if report["sample"] else "all runs"
    times = "mean_s", "min_s", "max_s", "mean_bound_s"
    found: list[Table] = [
        (
            ["study", "runs", "cleared", "mean s", "min s", "max s", "bound s", "paper"],
            [
                [s["name"], s["runs"], s["cleared"], *(_seconds(s[t]) for t in times), s["paper"]]
                for s in studies
            ],
            f"Mazzi et al. on IEEE 118, {scope}: time to clear, and its mean ramp-limited bound",
        )
    ]
    trials = [(study["name"], trial) for study in studies for trial in study["trials"]]
    for _, trial in trials:
        if trial["outage"] is not None:
            overloads, loading_pct = trial["violations_at_start"], trial["max_loading_pct"]
            rows: list[list[object]] = [
                ["overloaded lines", len(overloads), "5"],
                ["worst loading, %", f"{loading_pct:.0f}", "almost 180"],
                ["largest frequency error, mHz", f"{1e3 * trial['max_deviation_hz']:.0f}", "small"],
            ]
            title = f"The outage of {_branch(trial['outage'])}, with frequency dynamics"
            found.append((["", "here", "paper"], rows, title))
    if left := [_unfinished(name, trial) for name, trial in trials if trial["cleared_s"] is None]:
        headings = ["study", "line", "branch", "sag at bus", "bound s", "still violated"]
        found.append((headings, left, f"Not cleared in {report['limit_s']} s"))
    return found


def _unfinished(study: str, trial: dict[str, Any]) -> list[object]:
    line, left = trial["line"], ", ".join(trial["violations_at_end"])
    branch = None if line is None else _branch(line)
    return [study, line, branch, trial["sag_bus"], _seconds(trial["bound_s"]), left]


def _branch(line: int) -> str:
    return system().name_of(Element(ElementKind.BRANCH, line))


def _seconds(time_s: float | None) -> str | None:
    return None if time_s is None else f"{time_s:.1f}"
