"""Simulated PMUs: the only way in which the rest of the loop learns of a simulated plant."""

from gridreflex.runtime.node import NodeSettings
from gridreflex.simulation.pmu import PmuFleet, PmuQuality
from gridreflex.system.node import Node
from gridreflex_msgs import PlantState, topics


class PmuPublisher(Node):
    sees_truth = True

    class Settings(NodeSettings):
        tve_pct: float = 0.1

    def start(self) -> None:
        self._fleet = PmuFleet(self.network, self.rng, quality=PmuQuality(self.settings.tve_pct))
        self._frames = self.publisher(topics.FRAMES)
        self.subscribe(topics.PLANT, self._on_plant)

    def _on_plant(self, plant: PlantState) -> None:
        if not plant.collapsed:
            self._frames.publish(self._fleet.measure(plant))
