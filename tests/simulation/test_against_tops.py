"""A fault in the Kundur system, here and in TOPS, on TOPS's own case and controls."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dynamic_systems import system
from gridreflex.simulation.electromechanical.plant import ElectromechanicalPlant
from gridreflex.simulation.events import BusFault

dynamic = pytest.importorskip("tops.dynamic")
k2a = pytest.importorskip("tops.ps_models.k2a")

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core is deprecated")

FAULT_S, FAULT_X_PU = 0.1, 0.005
TIMES_S = np.linspace(0.2, 5.0, 49)
# TOPS's sixth-order machine becomes a flux-decay one as its damper windings become instant.
NO_DAMPERS = {"X_q_t": 1.7, "X_d_st": 0.3, "X_q_st": 0.3, "T_d0_st": 1e-5, "T_q0_st": 1e-5}


def in_tops(changes, ceiling_pu):
    data = k2a.load()
    for row in data["avr"]["SEXS"][1:]:
        row[-2:] = -ceiling_pu, ceiling_pu
    names, *rows = data["generators"]["GEN"]
    for row in rows:
        row[:] = (dict(zip(names, row, strict=True)) | changes).values()
    model = dynamic.PowerSystemModel(model=data)
    model.init_dyn_sim()
    gen = model.gen["GEN"]

    def run(start, span_s, **options):
        def rates(time_s, x):
            x = np.ascontiguousarray(x)
            v = model.solve_algebraic(time_s, x)
            dx, speed = model.state_derivatives(time_s, x, v), gen.speed(x, v)
            # TOPS divides mechanical power by speed, and Pedersen's swing equation does not.
            gen.local_view(dx)["speed"] += gen.P_m(x, v) * speed / (1 + speed) / (2 * gen.par["H"])
            return dx

        return solve_ivp(rates, span_s, start, "BDF", rtol=1e-6, atol=1e-8, **options).y

    model.y_bus_red_mod[6, 6] = 1 / (9j * FAULT_X_PU)  # its base is 900 MVA
    cleared = run(model.x0, (0, FAULT_S))[:, -1]
    model.y_bus_red_mod[6, 6] = 0
    states = run(cleared, (FAULT_S, TIMES_S[-1]), t_eval=TIMES_S).T.copy()
    angles = np.degrees([gen.angle(x, None) for x in states])
    return angles - angles[:, [2]], np.abs([model.solve_algebraic(0, x) for x in states])


def here(ceiling_pu):
    network, machines = system("kundur")
    columns = {
        "damping_pu": 0.02,  # the turbines' Dt
        **{"avr_gain": 100, "avr_lead_s": 2, "avr_lag_s": 10, "avr_time_s": 0.5},
        **{"avr_min_pu": -ceiling_pu, "avr_max_pu": ceiling_pu},
        **{"stabiliser_gain": 5, "stabiliser_limit_pu": 0.03},
        **{"stabiliser_lead1_s": 0.5, "stabiliser_lag1_s": 0.05},
        **{"stabiliser_lead2_s": 0.5, "stabiliser_lag2_s": 0.05},
        **{"governor_droop_pu": 0.05, "governor_valve_s": 0.1},
        **{"governor_turbine_lead_s": 0.09, "governor_turbine_lag_s": 0.2},
    }
    plant = ElectromechanicalPlant(
        replace(network, frequency_hz=50.0), machines.with_units(**columns)
    )
    plant.apply_event(BusFault(network.find("bus:7"), FAULT_S, FAULT_X_PU))
    angles, voltages = [], []
    for time_s in TIMES_S:
        plant.advance(time_s)
        angles.append(plant.machine_state().angle_deg)
        voltages.append(np.abs(plant.state().voltage_pu))
    return np.array(angles) - np.array(angles)[:, [2]], np.array(voltages)


def largest_errors(changes, ceiling_pu):
    ours, theirs = here(ceiling_pu), in_tops(changes, ceiling_pu)
    errors = [np.abs(a - b).max() for a, b in zip(ours, theirs, strict=True)]
    swing_deg = np.ptp(theirs[0], axis=0).max()
    print(f"{errors[0]:.4f} deg and {errors[1]:.6f} pu, in a swing of {swing_deg:.1f} deg")
    assert swing_deg > 5
    return errors


def test_the_same_model_gives_the_same_swing():
    angle_deg, voltage_pu = largest_errors(NO_DAMPERS, ceiling_pu=30)
    assert angle_deg < 0.002 and voltage_pu < 5e-5


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "errors"), [(NO_DAMPERS, [0.027, 1.1e-4]), ({}, [5.3, 0.078])])
def test_soft_limits_and_the_lack_of_dampers_cost_what_the_manual_says(changes, errors):
    assert largest_errors(changes, ceiling_pu=3) == pytest.approx(errors, rel=0.1)
