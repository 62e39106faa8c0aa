"""What the simulator asks of a plant, whatever its physics."""

from typing import Protocol

from gridreflex.grid import Network
from gridreflex.simulation.events import Event
from gridreflex_msgs import Action, PlantEvent, PlantState


class Plant(Protocol):
    """Each method that changes the plant returns what happened. A change shows after `advance`."""

    #: The topology, scheduled loads and ratings in force.
    network: Network
    time_s: float

    def advance(self, time_s: float) -> list[PlantEvent]:
        """Run up to this time, however far ahead. An earlier time counts as the present."""

    def resume(self, time_s: float) -> list[PlantEvent]:
        """Jump to this time, at rest, with every set-point reached."""

    def apply_event(self, event: Event) -> list[PlantEvent]: ...

    def apply_action(self, action: Action) -> list[PlantEvent]:
        """Raises InputError, and changes nothing, if the plant has no such control."""

    def state(self) -> PlantState: ...
