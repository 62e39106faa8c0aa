"""What a fleet of PMUs reports of a plant's true state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gridreflex.grid import Network, admittances
from gridreflex.grid.positions import following
from gridreflex.grid.tables import Bools, Complexes, Ints
from gridreflex_msgs import PhasorFrame, PlantState


@dataclass(frozen=True)
class PmuFault:
    """The PMU at a row of the bus table is dead, or multiplies all its phasors by `gain`."""

    bus: int
    gain: complex = 1.0
    dead: bool = False
    from_s: float = -math.inf
    until_s: float = math.inf


@dataclass(frozen=True)
class PmuQuality:
    tve_pct: float = 0.1  # root mean square, of each phasor's own magnitude
    frequency_noise_hz: float = 0.001
    loss_pct: float = 0.0  # of each PMU's frames
    breaker_status: Literal["reported", "absent", "stuck"] = "reported"


class PmuFleet:
    """A PMU measures its bus's voltage and frequency, and every current and breaker there."""

    def __init__(
        self,
        network: Network,
        rng: np.random.Generator,
        placed: Bools | None = None,
        quality: PmuQuality | None = None,
        faults: Sequence[PmuFault] = (),
    ) -> None:
        self._network, self._rng, self._faults = network, rng, faults
        self._quality = quality or PmuQuality()
        self._placed = network.buses.in_service & (True if placed is None else placed)
        self._in_force, self._y = network, admittances(network)
        self._last: tuple[float, float] | None = None  # time and frequency deviation
        self._phase_rad = 0.0

    def measure(self, plant: PlantState) -> PhasorFrame:
        network, quality = self._network, self._quality
        branches, gen_bus = network.branches, network.generators.bus
        in_force = following(self._in_force, plant.positions, plant.branch_in_service)
        if in_force is not self._in_force:
            self._in_force, self._y = in_force, admittances(in_force)
        voltage = plant.voltage_pu * self._rotation(plant)
        output = (plant.gen_p_mw + 1j * plant.gen_q_mvar) * plant.gen_in_service / network.base_mva
        terminal = voltage[gen_bus]
        gen_current = np.divide(output, terminal, np.zeros_like(terminal), where=terminal != 0)
        gain = self._gains(plant.time_s)
        heard = np.isfinite(gain)
        noise_hz = quality.frequency_noise_hz * self._rng.standard_normal(len(voltage))
        frequency_hz = np.where(heard & (voltage != 0), plant.frequency_hz + noise_hz, np.nan)
        fields: dict[str, Any] = {  # narrower types than receivers get
            "voltage_pu": self._noisy(voltage * gain),
            "frequency_hz": frequency_hz.astype(np.float32),
            "from_current_pu": self._noisy((self._y.from_end @ voltage) * gain[branches.from_bus]),
            "to_current_pu": self._noisy((self._y.to_end @ voltage) * gain[branches.to_bus]),
            "gen_current_pu": self._noisy(gen_current.conj() * gain[gen_bus]),
            "branch_closed": self._status(
                plant.branch_in_service,
                branches.in_service,
                heard[branches.from_bus] | heard[branches.to_bus],
            ),
            "gen_closed": self._status(
                plant.gen_in_service, network.generators.in_service, heard[gen_bus]
            ),
        }
        fields.update(plant.positions)
        return PhasorFrame(time_s=plant.time_s, **fields)

    def _rotation(self, plant: PlantState) -> complex:
        """Phasors are referred to a wave at nominal frequency, so off it they turn together."""
        live_hz = plant.frequency_hz[(plant.voltage_pu != 0) & np.isfinite(plant.frequency_hz)]
        deviation_hz = float(np.median(live_hz)) - self._network.frequency_hz if len(live_hz) else 0
        if self._last is not None:
            last_s, last_hz = self._last
            self._phase_rad += math.pi * (last_hz + deviation_hz) * (plant.time_s - last_s)
            self._phase_rad %= math.tau
        self._last = plant.time_s, deviation_hz
        return complex(np.exp(1j * self._phase_rad))

    def _gains(self, time_s: float) -> Complexes:
        """By bus: what its PMU multiplies phasors by, or NaN if nothing is heard from it."""
        gain = np.where(self._placed, 1 + 0j, np.nan)
        if self._quality.loss_pct:
            gain[100 * self._rng.random(len(gain)) < self._quality.loss_pct] = np.nan
        for fault in self._faults:
            if fault.from_s <= time_s < fault.until_s:
                gain[fault.bus] *= np.nan if fault.dead else fault.gain
        return gain

    def _noisy(self, phasors: Any) -> Any:
        error = self._rng.standard_normal(2 * len(phasors), np.float32).view(np.complex64)
        return (phasors * (1 + self._quality.tve_pct / 100 / math.sqrt(2) * error)).astype("c8")

    def _status(self, closed: Bools, at_first: Bools, heard: Bools) -> Ints:
        mode = self._quality.breaker_status
        reported = at_first if mode == "stuck" else closed
        return np.where(heard & (mode != "absent"), reported, -1).astype(np.int8)
