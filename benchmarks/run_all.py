"""Runs the benchmarks one after the other: all but the soak, or those that are named."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

HERE = Path(__file__).parent


def stolen_s():
    """Time for which a virtual machine was ready to run, and its host ran something else."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def main():
    scripts = {p.stem: p for p in sorted(HERE.glob("*.py")) if '"--quick"' in p.read_text()}
    del scripts["run_all"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(scripts))
    parser.add_argument("--quick", action="store_true", help="fewer and smaller runs")
    options = parser.parse_args()
    if unknown := set(options.names) - scripts.keys():
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(scripts)}")
    environment = os.environ | dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    failed = []
    for name in options.names or [name for name in scripts if name != "soak"]:
        print(f"\n=== {name}\n", flush=True)
        command = [sys.executable, scripts[name], *["--quick"] * options.quick]
        began_s, before_s = time.monotonic(), stolen_s()
        if subprocess.run(command, env=environment).returncode:
            failed.append(name)
        took_s = time.monotonic() - began_s
        stolen_pct = 100 * (stolen_s() - before_s) / took_s
        print(
            f"It took {took_s:.0f} s, and the host kept back {stolen_pct:.0f}% of a core.",
            flush=True,
        )
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
