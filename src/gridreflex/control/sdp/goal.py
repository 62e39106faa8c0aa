"""What a stability-constrained remedy is to achieve, and the machines that it has to respect."""

from dataclasses import dataclass

from gridreflex.assessment.stability.indices import Levels
from gridreflex.errors import InputError
from gridreflex.grid.machines import Machines
from gridreflex.grid.tables import Floats, Ints

CAPS = Levels(0.8, 93.0)  # where none are given


@dataclass(frozen=True, eq=False)
class Goal:
    """The least cost within the caps, or with `minimise_l` the least largest L-index.

    With `machines`, field and armature limits apply, and the L-index is the extended one.
    """

    minimise_l: bool = False
    l_cap: float | None = None
    utilisation_cap_pct: float | None = None
    machines: Machines | None = None
    excitation: Ints | None = None  # `Excitation` codes; by default, as the machine data say
    armature_limit_pu: Floats | float = 1.0  # of each machine's rated current

    def __post_init__(self) -> None:
        if self.minimise_l and self.l_cap is not None:
            raise InputError("an L-index that is minimised takes no cap; leave the cap out")
        if self.l_cap is not None and not 0.001 <= self.l_cap <= 1:
            raise InputError(f"the L-index cap is {self.l_cap:g}; give a number from 0.001 to 1")
        cap_pct = self.utilisation_cap_pct
        if cap_pct is not None and not 1 <= cap_pct < 100:
            raise InputError(
                f"the utilisation cap is {cap_pct:g}; give a percentage from 1 to just under 100"
            )
