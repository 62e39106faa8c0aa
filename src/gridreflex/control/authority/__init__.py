"""Controllers propose and the sink decides: leases, and the checks on a command. Internal."""
