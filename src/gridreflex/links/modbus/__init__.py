"""Modbus TCP: the sink's output, and a server that stands in for a device. Internal."""
