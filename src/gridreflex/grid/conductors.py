"""The heat balance of bare overhead conductors (IEEE 738), with one conductor for each branch."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridreflex.grid.network import Network
from gridreflex.grid.tables import Complexes, Floats

_STEFAN_BOLTZMANN = 5.670374e-8
_HOTTEST_C = 1000.0
_LONGEST_STEP_S = 10.0
# Of an inferred conductor. A lower rating is not the conductor's own, and a higher is a bundle's.
_LEAST_AMPS, _MOST_AMPS = 250.0, 1500.0
# 795 kcmil 26/7 ACSR "Drake", which inferred conductors are scaled from.
_DIAMETER_M, _OHM_PER_M_25C, _OHM_PER_M_75C, _J_PER_M_C = 0.02814, 7.283e-5, 8.688e-5, 1310.0
_DRAKE_AMPS = 1000.0


@dataclass(frozen=True)
class Weather:
    """The defaults are the still, hot and sunny day for which static ratings are set."""

    ambient_c: float = 40.0
    wind_m_per_s: float = 0.61
    wind_angle_deg: float = 90.0  # from the conductor's axis
    solar_w_per_m2: float = 1000.0  # square on to the conductor
    elevation_m: float = 0.0


@dataclass(frozen=True, eq=False)
class Limits:
    """Both are infinite on a branch that has no limit."""

    temperature_c: Floats
    current_pu: Floats


@dataclass(frozen=True, eq=False)
class Conductors:
    """By branch, for one conductor of a phase's bundle."""

    diameter_m: Floats
    ohm_per_m_25c: Floats
    ohm_per_m_75c: Floats
    heat_capacity_j_per_m_c: Floats
    emissivity: Floats
    absorptivity: Floats
    amps_per_pu: Floats  # zero where the conductor is unknown
    limit_c: Floats  # NaN where the limit is the temperature at the branch's rating

    def joule_w_per_m(self, temperature_c: Floats, current_pu: Floats | float) -> Floats:
        slope = (self.ohm_per_m_75c - self.ohm_per_m_25c) / 50
        ohm_per_m = self.ohm_per_m_25c + slope * (temperature_c - 25)
        return np.asarray((self.amps_per_pu * current_pu) ** 2 * ohm_per_m)

    def cooling_w_per_m(self, temperature_c: Floats, weather: Weather) -> Floats:
        """Convection and radiation, less the sun's heat."""
        fourth_powers = (temperature_c + 273.15) ** 4 - (weather.ambient_c + 273.15) ** 4
        radiated = math.pi * _STEFAN_BOLTZMANN * self.emissivity * fourth_powers
        absorbed = self.absorptivity * weather.solar_w_per_m2
        convected = _convection_w_per_m(self.diameter_m, temperature_c, weather)
        return np.asarray(convected + self.diameter_m * (radiated - absorbed))

    def warming_c_per_s(
        self, temperature_c: Floats, current_pu: Floats, weather: Weather
    ) -> Floats:
        joule = self.joule_w_per_m(temperature_c, current_pu)
        net = joule - self.cooling_w_per_m(temperature_c, weather)
        return np.asarray(net / self.heat_capacity_j_per_m_c)

    def heated(
        self, temperature_c: Floats, current_pu: Floats, weather: Weather, duration_s: float
    ) -> Floats:
        """The temperature after a time at constant current, by the midpoint rule."""
        steps = max(math.ceil(duration_s / _LONGEST_STEP_S), 1)
        step_s = duration_s / steps
        for _ in range(steps):
            slope = self.warming_c_per_s(temperature_c, current_pu, weather)
            half_way_c = np.clip(temperature_c + step_s / 2 * slope, -100, _HOTTEST_C)
            slope = self.warming_c_per_s(half_way_c, current_pu, weather)
            temperature_c = np.clip(temperature_c + step_s * slope, -100, _HOTTEST_C)
        return temperature_c

    def steady_c(self, current_pu: Floats, weather: Weather) -> Floats:
        return _root(
            lambda temperature_c: -self.warming_c_per_s(temperature_c, current_pu, weather),
            np.full(len(current_pu), weather.ambient_c),
            np.full(len(current_pu), _HOTTEST_C),
        )

    def limits(self, network: Network, weather: Weather) -> Limits:
        """For the network's present ratings, which hold at 1 pu and in this weather."""
        rating_pu = network.branches.rating_mva / network.base_mva
        given = np.isfinite(self.limit_c)
        known = (self.amps_per_pu > 0) & (given | np.isfinite(rating_pu))
        rated_c = self.steady_c(np.where(np.isfinite(rating_pu), rating_pu, 0.0), weather)
        limit_c = np.where(given, self.limit_c, rated_c)
        joule = np.where(known, self.joule_w_per_m(limit_c, 1.0), 1.0)
        current_pu = np.sqrt(self.cooling_w_per_m(limit_c, weather).clip(1e-9) / joule)
        return Limits(np.where(known, limit_c, np.inf), np.where(known, current_pu, np.inf))


def _convection_w_per_m(diameter_m: Floats, temperature_c: Floats, weather: Weather) -> Floats:
    """The largest of the standard's low-wind, high-wind and natural convection."""
    film_c, rise_c = (temperature_c + weather.ambient_c) / 2, temperature_c - weather.ambient_c
    height_m, angle = weather.elevation_m, math.radians(weather.wind_angle_deg)
    viscosity = 1.458e-6 * (film_c + 273) ** 1.5 / (film_c + 383.4)
    density = (1.293 - 1.525e-4 * height_m + 6.379e-9 * height_m**2) / (1 + 0.00367 * film_c)
    conductivity = 2.424e-2 + 7.477e-5 * film_c - 4.407e-9 * film_c**2
    reynolds = diameter_m * density * weather.wind_m_per_s / viscosity
    direction = 1.194 - math.cos(angle) + 0.194 * math.cos(2 * angle) + 0.368 * math.sin(2 * angle)
    nusselt = np.maximum(1.01 + 1.35 * reynolds**0.52, 0.754 * reynolds**0.6)
    natural = 3.645 * np.sqrt(density) * diameter_m**0.75 * np.abs(rise_c) ** 0.25
    return np.asarray(np.maximum(direction * nusselt * conductivity, natural) * rise_c)


def _root(rising: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    for _ in range(36):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return (low + high) / 2


def amps_per_pu(network: Network) -> Floats:
    """In a whole phase, at each branch's to end. Zero where the case gives no voltage."""
    base_kv = network.buses.base_kv[network.branches.to_bus]
    return np.asarray(
        1e3 * network.base_mva / math.sqrt(3) / np.where(base_kv > 0, base_kv, np.inf)
    )


def inferred_conductors(network: Network, weather: Weather, rated_c: float = 100.0) -> Conductors:
    """ACSR of Drake's make-up, of the size that settles at `rated_c` at each branch's rating.

    A transformer, or a line of unknown voltage, stands in as a conductor rated at 1,000 A.
    """
    branches, ones = network.branches, np.ones(len(network.branches))
    rated = np.isfinite(branches.rating_mva)
    rating_pu = np.where(rated, branches.rating_mva / network.base_mva, 1.0)
    amps = amps_per_pu(network) * rating_pu
    base_kv = network.buses.base_kv
    is_line = (amps > 0) & (base_kv[branches.from_bus] == base_kv[branches.to_bus])
    amps = np.where(is_line & ~branches.is_transformer, amps, _DRAKE_AMPS)
    amps = np.maximum(amps / np.ceil(amps / _MOST_AMPS), _LEAST_AMPS)

    def sized(log_area: Floats) -> Conductors:
        area = np.exp(log_area)
        return Conductors(
            diameter_m=_DIAMETER_M * np.sqrt(area),
            ohm_per_m_25c=_OHM_PER_M_25C / area,
            ohm_per_m_75c=_OHM_PER_M_75C / area,
            heat_capacity_j_per_m_c=_J_PER_M_C * area,
            emissivity=0.8 * ones,
            absorptivity=0.8 * ones,
            amps_per_pu=amps / rating_pu * rated,
            limit_c=np.nan * ones,
        )

    def cools(log_area: Floats) -> Floats:
        return -sized(log_area).warming_c_per_s(rated_c * ones, rating_pu, weather)

    return sized(_root(cools, -3 * ones, 5 * ones))


def series_flow(network: Network, voltage_pu: Complexes) -> tuple[Complexes, Complexes]:
    """Each branch's current and mid-point voltage, per unit. This current makes its AC loss."""
    branches = network.branches
    ratio = branches.tap * np.exp(1j * np.radians(branches.shift_deg))
    start, end = voltage_pu[branches.from_bus] / ratio, voltage_pu[branches.to_bus]
    active = network.active_branches
    impedance = np.where(active, branches.r_pu + 1j * branches.x_pu, 1.0)
    return np.where(active, (start - end) / impedance, 0j), (start + end) / 2
