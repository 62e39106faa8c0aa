"""IEEE C37.118.2 synchrophasor frames, in the versions of 2005 and 2011."""

from gridreflex.formats.c37118.files import read_samples

__all__ = ["read_samples"]
