"""Lends the tests' way of launching real processes to the benchmarks."""

import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))

from faults import audit  # noqa: E402
from live import BRISK, EXTRA_PATH, Live, free_ports, journal_of, recorded, wait_for  # noqa: E402

EXTRA_PATH.append(str(HERE))

__all__ = ["BRISK", "Live", "audit", "free_ports", "journal_of", "recorded", "wait_for"]
