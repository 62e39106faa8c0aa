"""The folder that a run writes to."""

import itertools
import json
from pathlib import Path
from typing import Any

from gridreflex.errors import InputError
from gridreflex.system.plain import plain
from gridreflex.system.score import Score

_OURS = "summary.json", "final.m", "run.mcap", "report.html", "*.journal.jsonl", "*.url", "logs"


def prepare_folder(folder: Path) -> Path:
    """Create it. What an earlier run left there moves to `earlier-N`, so that nothing is lost."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if old := [path for pattern in _OURS for path in folder.glob(pattern)]:
            names = (folder / f"earlier-{number}" for number in itertools.count(1))
            attic = next(path for path in names if not path.exists())
            attic.mkdir()
            for path in old:
                path.rename(attic / path.name)
        (folder / "logs").mkdir()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror}); choose another"
        ) from None
    return folder.absolute()


def write_results(folder: Path, score: Score, summary: dict[str, Any]) -> None:
    draft = folder / ".summary.json"
    draft.write_text(json.dumps(plain(summary), indent=1) + "\n", encoding="utf-8")
    draft.replace(folder / "summary.json")
    score.write_final_case(folder / "final.m")
