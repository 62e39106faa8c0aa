"""MATPOWER case files: MATLAB source that is interpreted, never handed to `eval`."""
