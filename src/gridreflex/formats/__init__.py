"""Readers and writers of the files that users bring and keep."""

from gridreflex.formats.cases import case_path, load_case
from gridreflex.formats.matpower.writer import write_matpower
from gridreflex.formats.text import read_text

__all__ = ["case_path", "load_case", "read_text", "write_matpower"]
