"""The design of schemes, and the rules by which they are armed and fired."""

from functools import cache

import numpy as np
import pytest

from gridreflex import InputError
from gridreflex.assessment.tesca import Tesca
from gridreflex.control.sps.arming import Arming
from gridreflex.control.sps.design import Planner
from gridreflex.control.sps.plans import Snapshot, outages_of
from gridreflex.control.sps.policy import Policy
from gridreflex.formats import load_case
from gridreflex.grid import loading_pct, solve_power_flow
from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant
from gridreflex.simulation.events import Trip
from gridreflex.studies.tesca import collapse, system
from gridreflex_msgs import GridState

LINE, TWIN, HARMLESS = "branch:1021-1022/1", "branch:1021-1022/2", "branch:1011-1013/1"


def bank(name, outages, **policy):
    network, machines = system(name)
    planner = Planner(network, machines, outages_of(network, outages), Policy(**policy))
    return planner.refresh(Snapshot(0.0, network))


def only(plans):
    (plan,) = plans.by_trigger.values()
    return plan


def test_an_unstable_unit_is_tripped_and_no_more_is_shed_than_the_frequency_needs():
    network, machines = system("B")
    plan = only(bank("B", [LINE, HARMLESS], max_frequency_drop_hz=0.03, overload_pct=110))
    threat, (trip, *sheds) = plan.scheme.threat, plan.scheme.actions
    assert (threat.mechanism, threat.location) == ("angle_instability", "gen:104")
    assert (trip.element, trip.quantity) == ("gen:104", "trip")
    assert {action.quantity for action in sheds} == {"shed_mw"}
    assert (plan.shed_mw <= 0.2 * network.buses.load_mw + 1e-6).all()
    tesca = Tesca(network, machines)
    drop_hz = -tesca.after(plan.lost, plan.shed_mw).frequency_change_hz
    assert drop_hz == pytest.approx(0.95 * 0.03, abs=1e-4)
    rng = np.random.default_rng(0)
    for _ in range(10):  # the same amount, placed anywhere else, does less
        elsewhere = rng.random(len(plan.shed_mw)) ** 4 * network.buses.load_mw
        elsewhere *= plan.shed_mw.sum() / elsewhere.sum()
        assert -tesca.after(plan.lost, elsewhere).frequency_change_hz > drop_hz


def test_shedding_for_a_voltage_collapse_holds_in_time_simulation():
    scheme = only(bank("A", ["branch:4032-4044"])).scheme
    assert scheme.threat.mechanism == "voltage_collapse"
    assert collapse(("A", "branch:4032-4044", scheme.actions, 250))[0] is None


def test_redispatch_clears_an_overload_in_time_simulation():
    network, machines = system("B")
    scheme = only(bank("B", ["branch:2031-2032/1"])).scheme
    assert {action.quantity for action in scheme.actions} == {"p_mw"}
    loadings = []
    for actions in ((), scheme.actions):
        plant = ElectromechanicalPlant(network, machines)
        plant.apply_event(Trip(network.find("branch:2031-2032/1")))
        for action in actions:
            plant.apply_action(action)
        plant.advance(90)
        loadings.append(loading_pct(plant.network, plant.state().voltage_pu).max())
    assert loadings[0] > 110
    assert 98 < loadings[1] < 100


def test_with_no_machine_data_redispatch_keeps_to_ramps_and_clears_the_overload():
    case = load_case("matpower:case39").with_generators(ramp_mw_per_s=1.0)
    network = solve_power_flow(case).applied_to(case)
    planner = Planner(case, None, outages_of(case, "lines"), Policy(ramp_s=200))
    plans = planner.refresh(Snapshot(0.0, network))
    assert len(plans.by_trigger) >= 3
    for plan in plans.by_trigger.values():
        assert abs(plan.move_mw).max() <= 200
        load_mw, units = network.buses.load_mw, network.generators
        after = network.without(*plan.lost.elements)
        after = after.scale_load(1 - plan.shed_mw / np.where(load_mw > 0, load_mw, 1))
        after = after.with_generators(p_mw=units.p_mw + plan.move_mw)
        flow = solve_power_flow(after, enforce_q_limits=True, slack_weights=units.pmax_mw)
        assert loading_pct(after, flow.voltage_pu).max() < 100.5


def test_a_threat_with_no_action_is_listed_and_not_armed():
    plans = bank("A", ["branch:4032-4044"], shed_limit_pct=0)
    assert not plans.by_trigger
    assert [threat.trigger for threat in plans.uncovered] == ["branch:4032-4044"]


def test_only_branches_and_generators_are_triggers():
    network, _ = system("A")
    counts = [len(outages_of(network, which)) for which in ("lines", "branches", "all")]
    assert counts == [52, 102, 122]
    with pytest.raises(InputError, match="load:1 cannot trigger"):
        outages_of(network, ["load:1"])


@cache
def plans_of_b():
    return bank("B", [LINE, TWIN])


class Bench:
    """Feeds estimates at 50 a second, with a refresh that is done only when asked."""

    def __init__(self, armed=True):
        self.network, self.time_s, self.due = system("B")[0], 0.0, False
        self.arming = Arming(self.network, period_s=1, confirm_frames=2, drift_pct=5, max_age_s=10)
        if armed:
            self.feed(25)
            self.arming.take(self.arming.job(), plans_of_b())
            assert self.arming.plans

    def feed(self, frames, *out, scale=1.0, valid=True, step_s=0.02):
        network, fired, self.due = self.network.without(*out), [], False
        for _ in range(frames):
            self.time_s += step_s
            state = GridState(
                time_s=self.time_s,
                voltage_pu=network.buses.voltage_pu * scale,
                gen_p_mw=network.generators.p_mw,
                gen_q_mvar=network.generators.q_mvar,
                gen_in_service=network.generators.in_service,
                branch_in_service=network.branches.in_service,
                frequency_hz=50.0,
                valid=valid,
            )
            if plan := self.arming.fired(state):
                fired.append(plan.scheme.threat.trigger)
            self.due |= self.arming.review(state)
        return fired


def test_a_scheme_fires_once_and_on_the_second_sample():
    bench = Bench()
    assert bench.feed(1, TWIN) == []
    assert bench.feed(1, TWIN) == [TWIN]
    assert bench.feed(5, TWIN) + bench.feed(5) + bench.feed(5, TWIN) == []
    assert "has fired" in bench.arming.bank(0).note


def test_single_samples_repeats_and_invalid_estimates_fire_nothing():
    bench = Bench()
    for _ in range(5):
        assert bench.feed(1, LINE) + bench.feed(1) == []
    assert bench.feed(1, LINE) + bench.feed(3, LINE, step_s=0) + bench.feed(1) == []
    assert bench.feed(10, LINE, valid=False) + bench.feed(1, LINE) + bench.feed(1, TWIN) == []
    assert bench.feed(2, LINE) == [LINE]


@pytest.mark.parametrize("out", [[HARMLESS], [LINE, TWIN], [LINE, HARMLESS], [LINE, "gen:101"]])
def test_other_events_fire_nothing_and_withdraw_the_bank(out):
    bench = Bench()
    assert bench.feed(3, *out) == []
    assert bool(bench.arming.trigger.held) == (LINE in out)
    assert bench.feed(40, *out) == []
    assert not bench.arming.bank(0).is_valid()


def test_the_bank_rides_through_a_fault_but_not_a_lasting_change():
    bench = Bench()
    assert bench.feed(10, scale=0.6) + bench.feed(2, LINE) == [LINE]
    bench = Bench()
    assert bench.feed(40, scale=0.9) + bench.feed(2, LINE, scale=0.9) == []


def test_the_bank_is_withdrawn_by_age_a_gap_a_rating_a_limiter_or_blindness():
    aged, gap, derated, limited, blind = (Bench() for _ in range(5))
    aged.feed(450)
    assert aged.arming.bank(aged.time_s).schemes[0].age_s == pytest.approx(9.5)
    aged.feed(100)
    assert gap.feed(1, LINE, step_s=5) + gap.feed(5, LINE) == []
    derated.arming.rating_mva = 0.8 * derated.arming.rating_mva
    derated.feed(40)
    limited.arming.fixed_field = ~limited.arming.fixed_field
    limited.feed(40)
    blind.feed(100, scale=np.where(np.arange(len(blind.network.buses)) == 3, np.nan, 1))
    assert [b.arming.plans for b in (aged, gap, derated, limited, blind)] == [None] * 5
    assert not blind.due
    assert "1 cannot be observed" in blind.arming.note


def test_a_refresh_that_the_grid_has_outrun_is_not_armed():
    bench = Bench(armed=False)
    bench.feed(25)
    job = bench.arming.job()
    bench.feed(10, LINE)
    bench.arming.take(job, plans_of_b())
    assert bench.feed(10, LINE) == []
    assert bench.arming.plans is None


def test_a_refresh_between_two_samples_does_not_delay_the_scheme():
    bench = Bench()
    job = bench.arming.job()
    bench.feed(1, LINE)
    bench.arming.take(job, plans_of_b())
    assert bench.feed(1, LINE) == [LINE]


def test_nothing_is_designed_on_a_swing():
    bench = Bench(armed=False)
    for scale in (1.0, 0.95) * 5:
        bench.feed(10, scale=scale)
        assert not bench.due
