"""Simulated telemetry of conductor temperatures and stored energy."""

from typing import Literal

import numpy as np
from pydantic import Field

from gridreflex import InputError, Node, NodeSettings
from gridreflex.grid import ElementKind
from gridreflex_msgs import topics
from gridreflex_msgs.thermal import ThermalFrame, ThermalState


class ThermalSensors(Node):
    """Publishes one frame for each thermal state of the plant."""

    sees_truth = True

    class Settings(NodeSettings):
        branches: Literal["all"] | list[str] = "all"
        noise_c: float = Field(0.05, ge=0, le=10)
        loss_pct: float = Field(0.0, ge=0, le=100)  # of each sensor's readings

    settings: Settings

    def start(self) -> None:
        names = self.settings.branches
        self._placed = np.full(len(self.network.branches), names == "all")
        for name in () if names == "all" else names:
            element = self.network.find(name)
            if element.kind != ElementKind.BRANCH:
                raise InputError(f"branches: {name!r} is not a branch; write branch:...")
            self._placed[element.row] = True
        self._frames = self.publisher(topics.THERMAL_FRAMES)
        self.subscribe(topics.PLANT_THERMAL, self._on_truth)

    def _on_truth(self, truth: ThermalState) -> None:
        settings, count = self.settings, len(self._placed)
        heard = self._placed & (100 * self.rng.random(count) >= settings.loss_pct)
        noisy_c = truth.temperature_c + settings.noise_c * self.rng.standard_normal(count)
        self._frames.publish(
            ThermalFrame(
                time_s=truth.time_s,
                temperature_c=np.where(heard, noisy_c, np.nan),
                stored_mwh=truth.stored_mwh,
            )
        )
