"""Simulated PMUs: the only way in which the rest of the loop learns of a simulated plant."""

import cmath
import math
from collections import deque
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gridreflex.errors import InputError
from gridreflex.estimation.placement import bus_mask, bus_row, place_pmus
from gridreflex.grid.tables import Bools
from gridreflex.runtime.node import NodeSettings
from gridreflex.simulation.pmu import PmuFault, PmuFleet, PmuQuality
from gridreflex.system.node import Node
from gridreflex_msgs import PhasorFrame, PlantState, topics


def _checked_placement(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("all", "minimal", "redundant"):
        return value.lower()
    if isinstance(value, list | tuple) and value and all(type(bus) in (int, str) for bus in value):
        return value
    raise ValueError('write "all", "minimal", "redundant" or a list of buses such as [3, 5, 9]')


class Fault(NodeSettings):
    bus: int | str
    dead: bool = False
    angle_error_deg: float = Field(0.0, ge=-360, le=360)
    magnitude_error_pct: float = Field(0.0, ge=-100, le=1e6)
    from_s: float = Field(0.0, ge=0)
    until_s: float | None = Field(None, gt=0)


class PmuPublisher(Node):
    """Publishes one frame of phasors for each state of the plant, in order."""

    sees_truth = True

    class Settings(NodeSettings):
        placement: Annotated[str | list[int | str], BeforeValidator(_checked_placement)] = "all"
        tve_pct: float = Field(0.1, ge=0, le=10)
        frequency_noise_hz: float = Field(0.001, ge=0, le=1)
        delay_ms: float = Field(0.0, ge=0, le=10_000)
        jitter_ms: float = Field(0.0, ge=0, le=10_000)
        loss_pct: float = Field(0.0, ge=0, le=100)
        breaker_status: Literal["reported", "absent", "stuck"] = "reported"
        faults: list[Fault] = Field(default_factory=list)

    def start(self) -> None:
        settings, placed = self.settings, self._placement()
        quality = PmuQuality(
            settings.tve_pct,
            settings.frequency_noise_hz,
            settings.loss_pct,
            settings.breaker_status,
        )
        faults = [self._fault(fault, placed) for fault in settings.faults]
        self._fleet = PmuFleet(self.network, self.rng, placed, quality, faults)
        self._in_transit: deque[PhasorFrame] = deque()
        self._due_s = -math.inf
        self._frames = self.publisher(topics.FRAMES)
        self.subscribe(topics.PLANT, self._on_plant)

    def _placement(self) -> Bools:
        placement = self.settings.placement
        if placement == "all":
            return self.network.buses.in_service
        if isinstance(placement, str):
            redundant = placement == "redundant"
            return place_pmus(self.network, redundant=redundant, generators=redundant).placed
        return bus_mask(self.network, placement)

    def _fault(self, fault: Fault, placed: Bools) -> PmuFault:
        row, until_s = bus_row(self.network, fault.bus), fault.until_s or math.inf
        if not placed[row]:
            ids = self.network.buses.id
            nearest = sorted(sorted(ids[placed].tolist(), key=lambda bus: abs(bus - ids[row]))[:5])
            raise InputError(
                f"faults: the placement has no PMU at {fault.bus!r}; "
                f"name a bus that has one, such as {', '.join(map(str, nearest))}"
            )
        if until_s <= fault.from_s:
            raise InputError(f"faults: at {fault.bus!r}, until_s must be later than from_s")
        gain = cmath.rect(1 + fault.magnitude_error_pct / 100, math.radians(fault.angle_error_deg))
        return PmuFault(row, gain, fault.dead, fault.from_s, until_s)

    def _on_plant(self, plant: PlantState) -> None:
        if plant.collapsed:
            return
        frame, settings = self._fleet.measure(plant), self.settings
        if not (settings.delay_ms or settings.jitter_ms):
            self._frames.publish(frame)
            return
        delay_s = (settings.delay_ms + settings.jitter_ms * self.rng.random()) / 1000
        self._due_s = max(self.now_s + delay_s, self._due_s + 1e-4)  # as on one TCP connection
        self._in_transit.append(frame)
        self.call_later(self._due_s - self.now_s, self._deliver)

    def _deliver(self) -> None:
        self._frames.publish(self._in_transit.popleft())
