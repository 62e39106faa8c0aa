"""Reruns of published studies. Internal: `gridreflex study` is the interface."""
