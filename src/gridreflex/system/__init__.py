"""Joins the runtime to a grid. Internal: see `gridreflex` for the API."""
