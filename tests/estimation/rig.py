"""A grid, its PMUs and an estimator, stepped by hand."""

from dataclasses import replace
from functools import cache

import numpy as np

from gridreflex.estimation.estimator import StateEstimator
from gridreflex.estimation.placement import place_pmus
from gridreflex.formats import load_case
from gridreflex.grid import solve_power_flow
from gridreflex.simulation.pmu import PmuFleet, PmuQuality
from gridreflex_msgs import Header, PhasorFrame, PlantState, decode, encode


@cache
def case(name="case118"):
    return load_case(f"matpower:{name}")


@cache
def placement(kind, name="case118"):
    return None if kind == "all" else place_pmus(case(name), redundant=kind == "redundant").placed


@cache
def truth(*outages, name="case118"):
    return plant_of(case(name).without(*outages))


def plant_of(network):
    flow = solve_power_flow(network)
    assert flow.converged
    return PlantState(
        time_s=0.0,
        voltage_pu=flow.voltage_pu,
        frequency_hz=np.full(len(network.buses), 60.0),
        load_mw=network.buses.load_mw,
        load_mvar=network.buses.load_mvar,
        gen_p_mw=flow.gen_p_mw,
        gen_q_mvar=flow.gen_q_mvar,
        gen_in_service=network.generators.in_service,
        branch_in_service=network.branches.in_service,
    )


def row(element, name="case118"):
    return case(name).find(element).row


def over_the_wire(frame):
    return decode(encode(frame, Header("pmus", 1, 1, 0, 0)), PhasorFrame)[1]


def spoilt(frame, field, rows, factor):
    values = getattr(frame, field).copy()
    values[rows] = values[rows] * factor
    return replace(frame, **{field: values})


class Rig:
    def __init__(self, placed="all", faults=(), name="case118", seed=1, **quality):
        self.network = case(name)
        self.placed = placement(placed, name) if isinstance(placed, str) else placed
        rng = np.random.default_rng(seed)
        self.fleet = PmuFleet(self.network, rng, self.placed, PmuQuality(**quality), faults)
        self.estimator = StateEstimator(self.network)
        self.frames = 0

    def frame(self, plant):
        self.frames += 1
        return over_the_wire(self.fleet.measure(replace(plant, time_s=self.frames / 30)))

    def run(self, plant, frames, tamper=lambda frame: frame):
        return [self.estimator.update(tamper(self.frame(plant))) for _ in range(frames)]


def error_pu(state, plant):
    """The largest error on an observable bus."""
    return np.nanmax(np.abs(state.voltage_pu - plant.voltage_pu))
