"""Closed-loop emergency control for transmission grids."""
