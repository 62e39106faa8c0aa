"""Typed messages, the table of topics and the msgpack codec."""
