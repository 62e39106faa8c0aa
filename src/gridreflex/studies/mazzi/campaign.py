"""The trials of each study, and what the paper reports of them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from gridreflex.studies.mazzi.system import eligible_lines
from gridreflex.studies.mazzi.trial import Outcome, Trial, run_trial

SAG_BUSES = 9, 38, 53, 63, 81, 109
OUTAGE = 30
#: Table II: each line's mean, least and greatest time to clear, in seconds.
TABLE_II = {
    5: (115.4, 101, 137),
    30: (63.3, 57, 67),
    37: (25.5, 25, 27),
    67: (125.2, 122, 135),
    160: (113.7, 107, 133),
    182: (91.0, 91, 91),
}
_ERROR_RUNS, _SAMPLE_ERROR_RUNS = 200, 2
_SAMPLE_LINES = 30, 37, 67

Mapper = Callable[[Callable[[Trial], Outcome], Iterable[Trial]], Iterator[Outcome]]


@dataclass(frozen=True)
class Study:
    """One row of the comparison."""

    name: str
    paper: str
    trials: tuple[Trial, ...]


def studies(*, sample: bool = False) -> list[Study]:
    """A sample has every study, on three lines and with two draws of the errors."""
    lines = _SAMPLE_LINES if sample else eligible_lines()
    seeds = range(_SAMPLE_ERROR_RUNS if sample else _ERROR_RUNS)
    found = [
        Study(
            f"overload of {excess_mva} MVA",
            "67 of 67" + ("; line 67 in 240 s" if excess_mva == 15 else ", in minutes"),
            tuple(Trial(line, excess_mva) for line in lines),
        )
        for excess_mva in (5, 10, 15)
    ]
    found += [Study(f"sag at bus {bus}", "cleared", (Trial(sag_bus=bus),)) for bus in SAG_BUSES]
    found.append(
        Study(
            "sag and overload of 5 MVA",
            "402 of 402, within 60 s",
            tuple(Trial(line, 5, bus) for bus in SAG_BUSES for line in lines),
        )
    )
    found += [
        Study(
            f"model error, line {line}",
            f"200 of 200, in {mean:g} s ({least} to {most})",
            tuple(Trial(line, 10, error_seed=seed) for seed in seeds),
        )
        for line, (mean, least, most) in TABLE_II.items()
    ]
    return [*found, Study(f"outage of line {OUTAGE}", "in about 180 s", (Trial(outage=OUTAGE),))]


def run_studies(chosen: list[Study], mapper: Mapper = map) -> Iterator[tuple[Study, list[Outcome]]]:
    """`mapper` may be an executor's `map`. The results do not depend on it."""
    outcomes = mapper(run_trial, [trial for study in chosen for trial in study.trials])
    for study in chosen:
        yield study, list(itertools.islice(outcomes, len(study.trials)))
