from dataclasses import replace

import numpy as np
import pytest

from gridreflex import InputError
from gridreflex.formats import load_case
from gridreflex.grid import branch_flows_mva
from gridreflex.grid.conductors import Weather, inferred_conductors
from gridreflex.grid.resources import Profiles, Resources, Shifters, Storage, Wind
from gridreflex.simulation.balancing import FrequencyResponse
from gridreflex.simulation.events import RatingChange, Trip
from gridreflex.simulation.thermal_plant import ThermalPlant
from gridreflex.simulation.tripping import TripModel, draw_endurance
from gridreflex.system.resources import with_unit
from gridreflex_msgs import Action

STORE, FARM = 3, 4


def plant_of(profiles=None, **options):
    """Case 9, with 2 MWh of storage at bus 5, wind at bus 7 and a shifter on 4-5."""
    network = with_unit(with_unit(load_case("matpower:case9"), 4, -20, 20), 6, 0, 30)
    resources = Resources(
        inferred_conductors(network, Weather()),
        storage=Storage(*map(np.array, ([STORE], [2.0], [1.0], [0.9]))),
        wind=Wind(np.array([FARM]), np.array([30.0])),
        shifters=Shifters(np.array([1]), np.array([10.0])),
        profiles=profiles or Profiles(),
    )
    quick = {"thermal_step_s": 5.0, "solve_period_s": 5.0} | options
    return ThermalPlant(network, resources, FrequencyResponse(step_s=0.5), **quick)


def stored_mwh(plant):
    return plant.thermal_state().stored_mwh[STORE]


def test_storage_keeps_its_energy_balance_and_stops_when_empty_or_full():
    plant = plant_of()
    plant.apply_action(Action("gen:5", "p_mw", 18))
    plant.advance(62.5)
    assert plant.state().gen_p_mw[STORE] == pytest.approx(18)
    assert stored_mwh(plant) == pytest.approx(1 - 18 / 0.9 * 62.5 / 3600)
    plant.advance(300)
    assert (stored_mwh(plant), plant.state().gen_p_mw[STORE]) == pytest.approx((0, 0), abs=1e-9)
    plant.apply_action(Action("gen:5", "p_mw", -20))
    drawn_mwh = 0.0
    for time_s in range(305, 800, 5):
        plant.advance(time_s)
        drawn_mwh -= plant.state().gen_p_mw[STORE] * 5 / 3600
    assert (stored_mwh(plant), drawn_mwh) == pytest.approx((2, 2 / 0.9))


def test_load_wind_and_weather_follow_their_profiles():
    series = {"load": np.array([0.8, 1.0]), "wind": np.array([1.0, 0.5])}
    profiles = Profiles(np.array([6, 6.1]), 6.0, **series)
    plant, cooler = plant_of(profiles), replace(profiles, weather={"ambient_c": np.zeros(2)})
    assert plant.state().load_mw.sum() == pytest.approx(0.8 * 315)
    assert plant.state().frequency_hz == pytest.approx(60)
    temperatures_c = [p.thermal_state().temperature_c for p in (plant, plant_of(cooler))]
    assert (np.subtract(*temperatures_c) > 30).all()
    plant.advance(180)
    assert plant.state().load_mw.sum() == pytest.approx(0.9 * 315, rel=5e-3)
    assert plant.state().gen_p_mw[FARM] == pytest.approx(22.5, abs=0.5)


def test_a_farms_set_point_is_a_cap():
    plant = plant_of(Profiles(wind=np.array([0.5])))
    for time_s, cap_mw, expected_mw in ((10, 4, 4), (20, 30, 15)):
        plant.apply_action(Action("gen:7", "p_mw", cap_mw))
        plant.advance(time_s)
        assert plant.state().gen_p_mw[FARM] == pytest.approx(expected_mw)


def test_a_phase_shifter_moves_flow_within_its_range():
    plant = plant_of()
    before_mw = branch_flows_mva(plant.network, plant.state().voltage_pu)[0][1].real
    plant.apply_action(Action("branch:4-5", "shift_deg", 5))
    plant.advance(0)
    after_mw = branch_flows_mva(plant.network, plant.state().voltage_pu)[0][1].real
    ring_pu = plant.network.branches.x_pu[[1, 2, 4, 5, 7, 8]].sum()
    assert before_mw - after_mw == pytest.approx(100 * np.radians(5) / ring_pu, rel=0.1)
    assert plant.state().shift_deg[1] == 5
    for action in (Action("branch:4-5", "shift_deg", 11), Action("branch:5-6", "shift_deg", 1)):
        with pytest.raises(InputError):
            plant.apply_action(action)


def test_trips_follow_eq_19():
    exposure = TripModel().hazard_per_s(np.array([12.6, -5.0])) * 60
    share = (draw_endurance(np.random.default_rng(0), 100_000) < exposure[0]).mean()
    assert share == pytest.approx(1 - np.exp(-((12.6 / 30) ** 6) * 60), abs=0.005)
    assert exposure[1] == 0


@pytest.mark.parametrize(
    ("rating_mva", "endures", "kinds"),
    [
        (40, True, ["overheated", "thermal_trip"]),
        (40, False, ["overheated"]),
        (20, True, ["overheated", "overcurrent_trip"]),
    ],
)
def test_an_overloaded_line_trips(rating_mva, endures, kinds):
    plant = plant_of(endurance=np.full(9, 1e-3) if endures else None)
    plant.apply_event(RatingChange(plant.network.find("branch:8-9"), rating_mva))
    happened = plant.advance(600)
    assert [event.kind for event in happened if event.element == "branch:8-9"] == kinds
    assert plant.state().branch_in_service[7] != endures


def test_an_island_with_only_storage_goes_dark():
    plant = plant_of()
    plant.apply_action(Action("gen:5", "p_mw", 10))
    for name in ("branch:4-5", "branch:5-6"):
        plant.apply_event(Trip(plant.network.find(name)))
    assert [event.kind for event in plant.advance(20)] == ["blackout"]
    assert stored_mwh(plant) == 1
