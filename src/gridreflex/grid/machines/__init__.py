"""Machines and their controls: the records, the equations, the state of rest and its modes."""

from gridreflex.grid.machines.dynamics import Dynamics, LinearModel
from gridreflex.grid.machines.records import Loads, Machines, TapChangers, Tcscs, Units
from gridreflex.grid.machines.rest import Rest, at_rest, rotors_at_rest

__all__ = [
    "Dynamics",
    "LinearModel",
    "Loads",
    "Machines",
    "Rest",
    "TapChangers",
    "Tcscs",
    "Units",
    "at_rest",
    "rotors_at_rest",
]
