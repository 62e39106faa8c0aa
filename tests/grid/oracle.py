"""PYPOWER, fed by a parse of case files that shares nothing with the reader under test."""

import math
import re
import warnings

import numpy as np
from pypower.api import ppoption, runpf

from gridreflex.formats import case_path


def _cell(text):
    if match := re.fullmatch(r"(-?[\d.]+)/(?:sqrt\((\d+)\)|(\d+))", text):
        return float(match[1]) / (math.sqrt(int(match[2])) if match[2] else int(match[3]))
    return float(text)


def parse(spec):
    """The tables of a tidy case file, with the conversions of the standard cases applied."""
    text = re.sub(r"%.*", "", case_path(spec).read_text(errors="replace"))
    case = {"version": "2", "baseMVA": _cell(re.search(r"mpc\.baseMVA = (.*);", text)[1])}
    for name in ("bus", "gen", "branch"):
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].replace(";", "\n")
        case[name] = np.array([[*map(_cell, r.split())] for r in rows.splitlines() if r.strip()])
    bus = case["bus"]
    if "/ (Vbase^2 / Sbase)" in text:
        case["branch"][:, 2:4] /= bus[0, 9] ** 2 / case["baseMVA"]
    if "mpc.bus(:, [PD, QD]) / 1e3" in text:
        bus[:, 2:4] /= 1000
    if "pf = 0.85" in text:
        bus[:, 2:4] = np.outer(bus[:, 2], [0.85, math.sqrt(1 - 0.85**2)])
    return case


def solve(case, tolerance_pu=1e-8):
    """PYPOWER's result, or None where it does not converge."""
    gen = np.pad(case["gen"], ((0, 0), (0, max(0, 21 - case["gen"].shape[1]))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, success = runpf(
            case | {"gen": gen}, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=tolerance_pu)
        )
    return result if success else None


def voltage_pu(result):
    return result["bus"][:, 7] * np.exp(1j * np.radians(result["bus"][:, 8]))
