"""Nodes, bus, clock, launch files and supervision. Internal: see `gridreflex` for the API."""
