"""Elimination subject by subject gives what the general equations give."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparselmm as slm
from sparselmm.design.rows import Rows
from sparselmm.engine.information import expected_for_steps, expected_with_error
from sparselmm.engine.sampling import Sampling
from sparselmm.engine.subjects import subject_batches, suitability
from sparselmm.engine.subjects.two_passes import TwoPassMarginal
from sparselmm.inference.routes import cheapest, folded
from sparselmm.inference.routes.selected import Selected
from sparselmm.inference.routes.shared_work import SharedWork
from tests import simulated

pytestmark = pytest.mark.filterwarnings("ignore::sparselmm.errors.ModelWarning")


def visits(n=60, seed=3):
    data = simulated.trial(n=n, visits=5, seed=seed, subject_sd=1.5, rater_sd=1.0)
    rng, subject = np.random.default_rng(seed), pd.factorize(data["id"])[0]
    y = data["y"] + rng.normal(0, 0.6, n)[subject] * data["time"] + rng.normal(0, 1.5, len(data))
    return data.assign(y=y, code=simulated.names("c", rng.integers(12, size=len(data))))


MODELS = {
    "slopes": ("y ~ arm * time + (time | id)", {}),
    "weighted": ("y ~ arm * time + (time || id)", {"weights": "w", "method": "ML"}),
    "crossed": ("y ~ time + (1 | rater) + (time | id)", {}),
    "sparse factor": ("y ~ time + code + (time | id) + (1 | rater)", {"method": "ML"}),
    "curved term": ("y ~ time + ar1(0 + visit | id) + (1 | rater)", {}),
    "serial": ("y ~ arm * time + (1 | id)", {"residual": "sp_exp(time | id)", "weights": "w"}),
    "serial and crossed": ("y ~ time + code + (1 | id) + (1 | rater)", {"residual": "ar1(visit | arm / id)"}),
    "own variances": ("y ~ time + (1 | id)", {"residual": "diag(arm | id)"}),
    "residual alone": ("y ~ time + (1 | rater)", {"residual": "sp_gau(time | id)"}),
}


def answers(fit, data):
    new = data.iloc[::3].assign(time=lambda rows: rows["time"] + 0.5, rater=lambda rows: rows["rater"].to_numpy()[::-1])
    tables = [fit.coefficients(variance=name) for name in ("mar", "kr2009")]
    tables += [fit.variance_components(), fit.ranef(), fit.ranef(variance="kr1997"), fit.predict(new)]
    # Intervals use at least one degree of freedom.
    tables = [table.assign(df=table["df"].clip(lower=1)) if "df" in table else table for table in tables]
    return [table.select_dtypes(float).drop(columns=["lower", "upper", "p"], errors="ignore") for table in tables]


IN_ONE_PASS = [(name, np.inf) for name in MODELS]
IN_TWO_PASSES = [(name, 0) for name in ("crossed", "sparse factor", "curved term")]


@pytest.mark.parametrize(("name", "many_slots"), IN_ONE_PASS + IN_TWO_PASSES)
def test_it_equals_the_general_equations(name, many_slots, monkeypatch, without_shortcut):
    (formula, options), data = MODELS[name], visits()
    monkeypatch.setattr(suitability, "MANY_SLOTS", many_slots)
    monkeypatch.setattr(suitability, "MANY_SUBJECTS", 0)
    monkeypatch.setattr(subject_batches, "_MOST_SUBJECTS", 16)
    monkeypatch.setattr("sparselmm.design.build.all_dense", lambda *sizes: False)
    with monkeypatch.context() as many:
        many.setattr(cheapest, "SOLVE_ENTRIES", 0)
        quick = slm.lmm(formula, data, **options)
        found = answers(quick, data)
    without_shortcut()
    general = slm.lmm(formula, data, **options)
    assert "level by level" in quick.solver and "level by level" not in general.solver
    assert quick.deviance == pytest.approx(general.deviance, abs=1e-8)
    for one, other in zip(found, answers(general, data), strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-4, atol=1e-6)


def test_a_term_whose_levels_share_rows_is_not_eliminated():
    data = visits()
    shared = pd.get_dummies(data["id"], dtype=float)
    fit = slm.from_matrices(data["y"], np.ones(len(data)), {"pair": shared + np.roll(shared, 1, axis=1)})
    assert "level by level" not in fit.solver and fit.converged


def registry(hospital_slope_sd, patients=4000, hospitals=80):
    """Patients with four visits, a tenth of them away from home, in hospitals of unequal size."""
    rng = np.random.default_rng(5)
    patient = np.repeat(np.arange(patients), 4)
    time = np.tile(np.arange(4.0), patients) + rng.uniform(-0.3, 0.3, len(patient))
    sizes = rng.lognormal(0, 0.7, hospitals)
    home = rng.choice(hospitals, patients, p=sizes / sizes.sum())[patient]
    hospital = np.where(rng.random(len(patient)) < 0.1, rng.integers(hospitals, size=len(patient)), home)
    region = rng.integers(9, size=patients)[patient]
    effects = rng.normal(0, [2, 0.5], (patients, 2))[patient]
    effects += rng.normal(0, [0.7, hospital_slope_sd], (hospitals, 2))[hospital]
    y = effects[:, 0] + effects[:, 1] * time + rng.normal(size=9)[region] + rng.normal(size=len(patient))
    return pd.DataFrame({"id": patient, "time": time, "hospital": hospital, "region": region, "y": y})


REGISTRY = "y ~ time + (time | id) + (time | hospital) + (1 | region)"


@pytest.mark.parametrize(("hospital_slope_sd", "method"), [(0.2, "REML"), (0.0, "ML")])
def test_two_passes_equal_one(hospital_slope_sd, method, monkeypatch):
    data = registry(hospital_slope_sd)
    fits = []
    for many_slots in (0, np.inf):
        monkeypatch.setattr(suitability, "MANY_SLOTS", many_slots)
        fits.append(slm.lmm(REGISTRY, data, method=method))
    in_two, in_one = fits
    assert in_two.deviance == pytest.approx(in_one.deviance, abs=1e-7)
    assert in_two.converged
    pd.testing.assert_frame_equal(in_two.coefficients(), in_one.coefficients(), rtol=1e-4)
    np.testing.assert_allclose(in_two.ranef()["mse"], in_one.ranef()["mse"], rtol=1e-4)


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_the_rough_and_the_sampled_information_are_near_the_exact_one(method, monkeypatch):
    monkeypatch.setattr(suitability, "MANY_SLOTS", 0)
    evaluation = slm.lmm(REGISTRY, registry(0.2), method=method)._analysis.estimates.solution
    assert isinstance(evaluation.weighting, TwoPassMarginal)
    exact = evaluation.projecting.closed_expected
    root_inverse = np.linalg.inv(np.linalg.cholesky(exact))

    def relative_error(information):
        return np.linalg.norm(root_inverse @ (information - exact) @ root_inverse.T, 2)

    # Each Newton step leaves about this share of the error. It falls as the hospitals grow; these have 50 patients.
    assert relative_error(expected_for_steps(evaluation.projecting)) < 0.05
    sampled = expected_with_error(evaluation, np.eye(len(exact)), Sampling(exact=False))
    assert 0 < relative_error(sampled.matrix) < sampled.error < 0.01


@pytest.mark.parametrize(
    ("formula", "method"),
    [
        ("y ~ time + (time | id) + (time | hospital)", "REML"),
        ("y ~ time + factor(region) + (1 | hospital) + (time || id)", "ML"),
    ],
)
def test_the_folded_route_is_within_its_bound_of_the_exact_one(formula, method, monkeypatch):
    monkeypatch.setattr(suitability, "MANY_SLOTS", 0)
    monkeypatch.setattr("sparselmm.design.build.all_dense", lambda *sizes: False)
    fit = slm.lmm(formula, registry(0.2, hospitals=30), method=method)
    monkeypatch.setattr(folded, "MSE_BOUND", 0.1)  # so small a registry has a wide bound
    exact = fit.ranef(exact=True)
    quick = fit.ranef(exact=False)
    error = (quick["mse"] / exact["mse"] - 1).abs()
    assert exact.attrs["sampling_error"] == 0 and error.max() < quick.attrs["sampling_error"] < 0.1
    np.testing.assert_allclose(quick["upper"] - quick["lower"], exact["upper"] - exact["lower"], rtol=5e-4)
    np.testing.assert_allclose(fit.ranef(variance="gls", exact=False)["mse"], fit.ranef(variance="gls")["mse"], 1e-10)


def test_the_folded_route_keeps_what_its_formulas_say(monkeypatch):
    monkeypatch.setattr(suitability, "MANY_SLOTS", 0)
    estimates = slm.lmm("y ~ time + (time | id) + (time | hospital)", registry(0.2, 1000, 20))._analysis.estimates
    evaluation, theta, data = estimates.solution, estimates.theta, estimates.model.rows
    width = data.sparse.shape[1]
    effects = Rows(sp.identity(width, format="csr"), np.zeros((width, data.dense.shape[1])))
    hospitals = np.arange(2000, width)

    def routes(root):
        shared = SharedWork(evaluation, False)
        return folded.Folded(evaluation, effects, root, shared, hospitals, 0), Selected(
            evaluation, effects, root, shared
        )

    # Moves of the hospitals' covariance alone leave nothing out of the hospitals' rows.
    quick, exact = routes(np.diag(0.1 * np.abs(theta))[:, 3:6])
    np.testing.assert_allclose(quick.psi, exact.psi, rtol=1e-10)
    np.testing.assert_allclose(quick.lambda_[hospitals], exact.lambda_[hospitals], rtol=1e-3)
    np.testing.assert_allclose((quick.slopes**2).sum(0)[hospitals], (exact.slopes**2).sum(0)[hospitals], rtol=1e-3)

    # The first patient's Λ and slopes, from that patient's real rows and a numerical derivative of the gain.
    quick, _ = routes(np.diag(0.1 * np.abs(theta))[:, [0, 1, 2, 6]])
    Z = data.sparse[:4, :2].toarray()
    U = np.hstack([data.sparse[:4, 2000:].toarray(), data.dense[:4]])
    Q = U @ evaluation.whole_inverse @ U.T

    def gain(at):
        G0 = np.array([at[:2], at[1:3]])
        V = Z @ G0 @ Z.T + at[-1] * np.eye(4)
        K = G0 @ Z.T @ np.linalg.inv(V)
        return K, V, G0 - K @ Z @ G0 + K @ Q @ K.T

    K, V, _ = gain(theta)
    rates = evaluation.weighting.mean_rates(evaluation.traces)
    lambda_ = 0
    for move, slopes in zip(quick.root.T, quick.slopes, strict=True):
        above, below = gain(theta + 1e-4 * move), gain(theta - 1e-4 * move)
        dK = (above[0] - below[0]) / 2e-4
        lambda_ += dK @ (V - Q) @ dK.T
        slope = (above[2] - below[2]) / 2e-4 + rates @ move * K @ Q @ K.T
        np.testing.assert_allclose(slopes[:2], slope.diagonal(), rtol=1e-5)
    np.testing.assert_allclose(quick.lambda_[:2], lambda_.diagonal(), rtol=1e-6)
    assert rates @ theta == pytest.approx(1)


def test_the_folded_bound_counts_lambda_as_often_as_the_estimator_adds_it(monkeypatch):
    monkeypatch.setattr(suitability, "MANY_SLOTS", 0)
    monkeypatch.setattr(folded, "MSE_BOUND", 1.0)
    fit = slm.lmm("y ~ time + (1 | id) + (1 | hospital)", registry(0.0, 1000, 20))
    once = fit.ranef(exact=False).attrs["sampling_error"]
    twice = fit.ranef(exact=False, variance="prasad-rao").attrs["sampling_error"]
    assert twice / once == pytest.approx(2, rel=0.2)


def test_the_folded_route_gives_way_where_its_bound_is_wide(monkeypatch):
    monkeypatch.setattr(suitability, "MANY_SLOTS", 0)
    fit = slm.lmm("y ~ time + (time | id) + (time | hospital)", registry(0.2, hospitals=150))
    assert fit.ranef(exact=False).attrs["sampling_error"] < 1e-3
