"""Misra et al., section VI: every formulation and reference point on RTS-96 without bus 124."""

import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gridreflex.control.remedy import METHODS, Emergency, Remedy, Shedding, emergency_of
from gridreflex.control.remedy.methods import method_named
from gridreflex.errors import NoSolutionError
from gridreflex.grid import Network
from gridreflex.system.grid import network_of
from gridreflex.system.launch_file import load_launch

OUTAGE = "bus:124"
_REFERENCES: tuple[Literal["post", "pre"], ...] = ("post", "pre")


@dataclass(frozen=True)
class Outcome:
    """As the AC power flow found it. The figures are NaN if the method has no solution."""

    method: str
    reference: str
    solve_s: float
    failure: str = ""
    load_shed_mw: float = np.nan
    load_shed_mvar: float = np.nan
    redispatched_mw: float = np.nan
    redispatched_mvar: float = np.nan
    cost: float = np.nan
    overload_mva: float = np.nan  # the worst of each kind
    voltage_violation_pu: float = np.nan
    generator_violation_mva: float = np.nan


def system() -> Network:
    return network_of(load_launch("rts96-emergency"))


def compare(before: Network, *, constant_power_factor: bool = True) -> list[Outcome]:
    methods = [name for name in METHODS if name.startswith("iv-")]
    shedding = Shedding(constant_power_factor=constant_power_factor)
    emergencies = [
        emergency_of(before.without(OUTAGE), before, reference=reference, shedding=shedding)
        for reference in _REFERENCES
    ]
    for name in methods:  # solvers load on first use, which is no part of their time
        _outcome(emergencies[0], name)
    return [_outcome(emergency, name) for emergency in emergencies for name in methods]


def _outcome(emergency: Emergency, name: str) -> Outcome:
    method, reference = method_named(name), emergency.reference.name
    began_s = time.process_time()
    try:
        remedy = method(emergency)
    except NoSolutionError as error:
        return Outcome(name, reference, time.process_time() - began_s, str(error))
    return Outcome(
        name,
        reference,
        time.process_time() - began_s,
        remedy.failure,
        remedy.load_shed_mw,
        float(np.abs(remedy.shed_mvar).sum()),
        remedy.redispatched_mw,
        remedy.redispatched_mvar,
        remedy.cost,
        _worst(remedy, "overload"),
        _worst(remedy, "undervoltage", "overvoltage"),
        _worst(remedy, "active_power", "reactive_power"),
    )


def _worst(remedy: Remedy, *kinds: str) -> float:
    excesses = (abs(item.value - item.limit) for item in remedy.violations if item.kind in kinds)
    return max(excesses, default=0.0)
