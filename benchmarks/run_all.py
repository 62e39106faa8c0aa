"""Runs the benchmarks one after the other: all but the soak, or those that are named."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent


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
        if subprocess.run(command, env=environment).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
