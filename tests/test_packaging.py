"""The distribution works away from the checkout."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHORT = "--speed", "max", "--set", "run.frames_per_s=10", "--set", "run.duration_s=25", "--json"


def launch_from(folder, environment=None):
    command = [folder / "bin" / "gridreflex", "launch", "ieee118-overload", *SHORT]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["commands"]["applied"] == 2


def test_a_wheel_holds_all_that_a_launch_needs(tmp_path):
    """The slow test below also installs the dependencies, and compiles the kernels anew."""
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)  # the wheel is built from the sdist
    (wheel,), site = tmp_path.glob("*.whl"), tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    subprocess.run([*install, wheel], check=True, capture_output=True)
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_DISABLE_JIT": "1"}
    where = "from gridreflex.system.launch_file import bundled_folder as f; print(f())"
    folder = subprocess.check_output([sys.executable, "-c", where], env=environment, text=True)
    assert Path(folder.strip()) == site / "gridreflex" / "launch"
    launch_from(site, environment)


@pytest.mark.slow
def test_it_installs_from_a_git_url(tmp_path):
    venv.create(tmp_path, with_pip=True)
    subprocess.run([tmp_path / "bin" / "pip", "install", "-q", f"git+{ROOT.as_uri()}"], check=True)
    launch_from(tmp_path)
