"""Sockets to the equipment outside: PMUs, concentrators and real-time simulators."""
