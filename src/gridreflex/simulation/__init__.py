"""The simulated plant and its instruments."""
