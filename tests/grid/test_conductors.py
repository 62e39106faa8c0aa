"""The conductor model against the `linerate` package's IEEE 738."""

from dataclasses import replace

import linerate
import numpy as np
import pytest

from gridreflex.formats import load_case
from gridreflex.grid import branch_flows_mva, solve_power_flow
from gridreflex.grid.conductors import Conductors, Weather, inferred_conductors, series_flow

DRAKE = Conductors(
    *(np.array([value]) for value in (0.02814, 7.283e-5, 8.688e-5, 1310, 0.8, 0.7, 1, np.nan))
)


def peer(weather):
    """Its model of an east-west span at noon, and our weather with the same sun."""
    conductor = linerate.types.ConductorWithHeatCapacity(
        *(0.0104, 0.02814, 0.0044, 0.8, 0.7, 25, 75, 7.283e-5, 8.688e-5, np.nan, 1, 0, 1),
        steel_mass_per_unit_length=0.5,
        steel_specific_heat_capacity_at_20_celsius=476,
        steel_specific_heat_capacity_temperature_coefficient=0,
        aluminium_mass_per_unit_length=(1310 - 238) / 955,
        aluminium_specific_heat_capacity_at_20_celsius=955,
        aluminium_specific_heat_capacity_temperature_coefficient=0,
    )
    towers = (linerate.Tower(longitude, 30, weather.elevation_m) for longitude in (0, 0.001))
    span = linerate.Span(conductor, *towers, 1)
    direction = span.conductor_azimuth + np.radians(weather.wind_angle_deg)
    air = linerate.Weather(weather.ambient_c, direction, weather.wind_m_per_s, 0)
    model = linerate.IEEE738(span, air, np.datetime64("2020-06-10 12:00"))
    sun = float(model.compute_global_radiation_intensity())
    return model, replace(weather, solar_w_per_m2=sun)


@pytest.mark.parametrize(
    "weather",
    [
        Weather(),
        Weather(ambient_c=-10, wind_m_per_s=0),
        Weather(ambient_c=20, wind_m_per_s=8, wind_angle_deg=30, elevation_m=1500),
    ],
)
@pytest.mark.parametrize("amps", [300.0, 1000.0, 1500.0])
def test_steady_and_transient_temperatures_match_linerate(weather, amps):
    model, weather = peer(weather)
    current = np.array([amps])
    steady_c = model.compute_conductor_temperature(amps, weather.ambient_c, 400, 1e-4)
    assert DRAKE.steady_c(current, weather)[0] == pytest.approx(steady_c, abs=0.01)
    after_c = model.compute_temperature_after_heating(60.0, np.timedelta64(5, "m"), amps)
    heated_c = DRAKE.heated(np.array([60.0]), current, weather, 300)
    assert heated_c[0] == pytest.approx(after_c, abs=0.05)


def test_the_ampacity_of_a_given_limit_matches_linerate():
    model, weather = peer(Weather())
    network = load_case("matpower:case9")
    nine = Conductors(*(np.repeat(column, 9) for column in vars(DRAKE).values()))
    limits = replace(nine, limit_c=np.full(9, 90.0)).limits(network, weather)
    expected = model.compute_steady_state_ampacity(90, tolerance=1e-3)
    assert limits.current_pu == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("case", ["case24_ieee_rts", "case30", "case_ACTIVSg200"])
def test_inferred_conductors_reach_their_limit_at_the_rating(case):
    network = load_case(f"matpower:{case}")
    conductors = inferred_conductors(network, Weather())
    limits = conductors.limits(network, Weather())
    assert limits.temperature_c == pytest.approx(100, abs=1e-4)
    assert limits.current_pu * network.base_mva == pytest.approx(network.branches.rating_mva)


def test_ratings_cut_by_40_percent_give_the_limits_of_the_paper():
    network = load_case("matpower:case24_ieee_rts")
    cut = network.with_branches(rating_mva=0.6 * network.branches.rating_mva)
    limit_c = inferred_conductors(network, Weather()).limits(cut, Weather()).temperature_c
    assert ((limit_c > 60) & (limit_c < 70)).all()


def test_an_unrated_branch_has_no_limit():
    network = load_case("matpower:case14")
    limits = inferred_conductors(network, Weather()).limits(network, Weather())
    assert np.isinf([limits.temperature_c, limits.current_pu]).all()


def test_the_heating_current_makes_the_ac_loss():
    network = load_case("matpower:case24_ieee_rts")
    network = network.with_branches(shift_deg=np.where(network.branches.tap != 1, 3.0, 0.0))
    voltage_pu = solve_power_flow(network).voltage_pu
    loss_pu = network.branches.r_pu * np.abs(series_flow(network, voltage_pu)[0]) ** 2
    assert loss_pu * 100 == pytest.approx(sum(branch_flows_mva(network, voltage_pu)).real)
