"""The sparse solver against dense linear algebra."""

import numpy as np
import pytest

from estimation.rig import Rig, case, error_pu, truth
from gridreflex.estimation.least_squares import LeastSquares
from gridreflex.estimation.model import MeasurementModel
from gridreflex.grid import admittances


def dense_matrix(model, closed):
    network = model.network
    every, y = admittances(network), admittances(network.with_branches(in_service=closed))
    parts = every.from_end.toarray(), every.to_end.toarray(), y.bus.toarray()[model.injection_bus]
    return np.vstack([np.eye(len(network.buses)), *parts])


@pytest.mark.parametrize("name", ["case30", "case89pegase"])
def test_a_sequence_of_partial_refactorisations_matches_dense_least_squares(name):
    rng, model = np.random.default_rng(0), MeasurementModel(case(name))
    solver, voltage = LeastSquares(model), truth(name=name).voltage_pu
    for share in [1, 0.99, 0.7, 0.98, 0.5, 0.3, 1]:
        usable, closed = rng.random(model.rows) < share, rng.random(len(model.closable)) < 0.97
        h = dense_matrix(model, closed)
        z = h @ voltage * (1 + 1e-3 * rng.standard_normal(2 * len(h)).view(complex))
        solver.weigh(np.abs(z) * rng.uniform(0.5, 2, len(z)))
        fit = solver.fit(np.where(usable, z, np.nan), usable, closed)

        root = 1 / solver._scale[fit.used]
        a, b = h[fit.used][:, fit.observable] * root[:, None], z[fit.used] * root
        expected = np.linalg.lstsq(a, b)[0]
        np.testing.assert_allclose(fit.voltage_pu[fit.observable], expected, atol=2e-6)
        assert np.isnan(fit.voltage_pu[~fit.observable]).all()
        redundancy = 1 - (np.abs(np.linalg.qr(a)[0]) ** 2).sum(axis=1)
        checked = redundancy > 0.01
        np.testing.assert_allclose(
            solver.normalised_squares(fit)[fit.used][checked],
            np.abs(b - a @ expected)[checked] ** 2 / redundancy[checked],
            rtol=1e-2,
            atol=1e-8,
        )


def test_observable_buses_are_those_determined_within_ten_pmu_errors():
    network = case("case57")  # with no shunts, so that charging determines nothing
    network = network.with_branches(b_pu=0.0, tap=1.0).with_buses(shunt_mvar=0.0)
    rng, model = np.random.default_rng(0), MeasurementModel(network)
    solver, closed = LeastSquares(model), network.active_branches
    h, unobservable = dense_matrix(model, closed), 0
    for _ in range(40):
        usable = (rng.random(57) < 0.25)[model.bus] | ~model.metered
        fit = solver.fit(np.zeros(model.rows, complex), usable, closed)
        a = (h / solver._scale[:, None])[model.applicable(usable, closed)]
        inverse = np.linalg.pinv(a, rtol=1e-10)
        determined = np.abs(np.eye(57) - inverse @ a).max(axis=1) < 1e-7
        precise = np.linalg.norm(inverse, axis=1) <= 10
        np.testing.assert_array_equal(fit.observable, determined & precise)
        unobservable += (~fit.observable).sum()
    assert unobservable > 100


def test_chi_square_has_its_expected_mean():
    rig, model = Rig(), MeasurementModel(case())
    solver, ratios = LeastSquares(model), []
    for _ in range(50):
        z = model.measurements(rig.frame(truth()), np.ones(54, bool))
        solver.weigh(np.abs(z))
        fit = solver.fit(z, np.isfinite(z), model.closable)
        ratios.append(fit.chi_square / 1e-6 / fit.redundancy)
    assert 0.9 < np.mean(ratios) < 1.05


@pytest.mark.parametrize("name", ["case300", "case2869pegase", "case_ACTIVSg2000"])
@pytest.mark.parametrize(("tve_pct", "most_pu"), [(0, 1e-6), (0.1, 1e-3)])
def test_cases_with_tiny_impedances(name, tve_pct, most_pu):
    plant = truth(name=name)
    for state in Rig(name=name, tve_pct=tve_pct).run(plant, 3):
        assert state.valid and not state.suspects
        assert error_pu(state, plant) < most_pu
