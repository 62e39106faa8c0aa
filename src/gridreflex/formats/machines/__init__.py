"""Dynamic data: the project's TOML machine table, and PSS/E dyr files."""

from gridreflex.formats.machines.reader import load_machines

__all__ = ["load_machines"]
