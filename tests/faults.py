"""The fault campaign, and the audit of a sink's journal. Tests and benchmarks share them."""

import os
import random
import signal

from live import wait_for


def audit(journal):
    """Assert that leases never overlapped, and that nothing stale or repeated was applied."""
    leases, applied = {}, set()
    for entry in journal:
        epoch, holder = leases.get(entry["group"], (0, None))
        if entry["kind"] == "grant":
            assert entry["epoch"] == epoch + 1, entry
            leases[entry["group"]] = entry["epoch"], entry["holder"]
        elif entry["status"] == "applied":
            assert (entry["epoch"], entry["sender"]) == (epoch, holder), entry
            assert entry["time_s"] <= entry["expires_at_s"], entry
            key = entry["group"], entry["epoch"], entry["id"]
            assert key not in applied, entry
            applied.add(key)
    return len(applied)


def kill(live, name):
    pid = live.send(name, signal.SIGKILL)
    wait_for(lambda: live.node(name)["pid"] not in (pid, None) and live.healthy())


def freeze(live, name):
    pid = live.send(name, signal.SIGSTOP)
    try:
        wait_for(lambda: live.node(name)["health"] == "silent")
    finally:
        os.kill(pid, signal.SIGCONT)
    wait_for(live.healthy)


def campaign(live, seed):
    """Kill each node, and freeze and resume each node, in a seeded order."""
    faults = [(fault, name) for name in sorted(live.nodes()) for fault in (kill, freeze)]
    random.Random(seed).shuffle(faults)
    for fault, name in faults:
        fault(live, name)
