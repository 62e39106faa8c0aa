"""Recorded or piped measurements in any of the formats that users bring, as named samples."""

from gridreflex.formats.measurements.sources import read_measurements

__all__ = ["read_measurements"]
