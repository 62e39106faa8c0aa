"""All the indices of one operating point, and the class that they put the grid in."""

from dataclasses import dataclass

import numpy as np

from gridreflex.assessment.stability.l_index import l_indices
from gridreflex.assessment.stability.thevenin import Equivalents, thevenin_equivalents
from gridreflex.grid import Element, ElementKind, Network
from gridreflex.grid.machines.records import Machines
from gridreflex.grid.tables import Floats, Ints


@dataclass(frozen=True)
class Levels:
    """A level of the extended L-index, and one of utilisation."""

    l_index: float
    utilisation_pct: float

    def towards(self, other: "Levels", share: float) -> "Levels":
        return Levels(
            self.l_index + share * (other.l_index - self.l_index),
            self.utilisation_pct + share * (other.utilisation_pct - self.utilisation_pct),
        )


ALERT, EMERGENCY = Levels(0.7, 95.0), Levels(0.9, 98.0)


@dataclass(frozen=True, eq=False)
class Indices:
    network: Network
    l_index: Floats  # by bus
    extended_l_index: Floats
    equivalents: Equivalents

    @property
    def strain_pct(self) -> Floats:
        """Utilisation, but rising on past 100 where a unit is beyond the peak of its curve."""
        used_pct = self.equivalents.utilisation_pct
        return np.where(self.equivalents.angle_margin_deg < 0, 200 - used_pct, used_pct)

    def beyond(self, levels: Levels) -> list[str]:
        """A phrase for the worst bus and one for the worst unit, if they are above these levels."""
        found, network, strain_pct = [], self.network, self.strain_pct
        if (self.extended_l_index > levels.l_index).any():
            row = int(np.nanargmax(self.extended_l_index))
            name = network.name_of(Element(ElementKind.BUS, row))
            found.append(f"{name} has an extended L-index of {self.extended_l_index[row]:.2f}")
        if (strain_pct > levels.utilisation_pct).any():
            row = int(np.nanargmax(strain_pct))
            name = network.name_of(Element(ElementKind.GEN, row))
            where = "past" if strain_pct[row] > 100 else f"at {strain_pct[row]:.1f}% of"
            found.append(f"{name} is {where} its maximum power")
        return found


def stability_indices(
    solved: Network, machines: Machines | None = None, excitation: Ints | None = None
) -> Indices:
    """Of the stored voltages and outputs, as `PowerFlow.applied_to` and `estimated_case` give.

    `excitation` holds `Excitation` codes. With no machine data, every unit holds its terminal.
    """
    units = solved.generators
    point = solved, solved.buses.voltage_pu, units.p_mw + 1j * units.q_mvar
    plain = l_indices(*point)
    extended = plain if machines is None else l_indices(*point, machines, excitation)
    return Indices(solved, plain, extended, thevenin_equivalents(*point, machines, excitation))
