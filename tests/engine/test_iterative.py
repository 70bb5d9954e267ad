"""The iterative engine agrees with the direct one within its stated errors, and those errors are calibrated."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special

import sparselmm as slm
from benchmarks import workloads
from sparselmm.engine import choice
from sparselmm.linalg import conjugate_gradients
from sparselmm.linalg.conjugate_gradients import ConjugateGradients
from sparselmm.runtime import settings

ANIMAL = "y ~ sex + (1 | herd) + (1 | gr(id, cov=A))"


def pedigree_model(formula, records, pedigree, markers=None, **options):
    known = slm.Pedigree(pedigree) if markers is None else slm.SingleStep(slm.Pedigree(pedigree), markers)
    return functools.partial(slm.lmm, formula, records, covariances={"A": known}, **options)


def serial():
    data = workloads.registry(300).assign(visit=lambda rows: rows["time"].round().astype(int))
    return functools.partial(slm.lmm, "y ~ time + (1 | id) + (1 | diagnosis)", data, residual="ar1(visit | id)")


MODELS = {
    "crossed": lambda: functools.partial(slm.lmm, "y ~ x + (1 | user) + (1 | item)", workloads.ratings(6000)),
    "slopes": lambda: functools.partial(
        slm.lmm, "y ~ time + (time | id) + (1 | hospital)", workloads.registry(300), method="ML"
    ),
    "pedigree": lambda: pedigree_model(ANIMAL, *workloads.animal(2000)),
    "traits": lambda: pedigree_model(
        "y ~ 0 + trait:factor(herd) + (0 + trait | gr(id, cov=A))",
        *workloads.traits(1000, count=2),
        residual="us(trait | id)",
    ),
    "serial": serial,
    "single step": lambda: pedigree_model(ANIMAL, *workloads.genotyped(600, share=0.25, markers=120)),
}


@functools.cache
def model_and_fit(name):
    model = MODELS[name]()
    return model, model(solver="direct")


@pytest.mark.parametrize("name", MODELS)
def test_at_given_variances_only_the_mses_and_the_deviance_are_sampled(name):
    model, direct = model_and_fit(name)
    exact, fit = model(variances=direct), model(variances=direct, solver="iterative")
    assert "conjugate gradients" in fit.solver
    names = list(exact.fixef.index[:3])
    pd.testing.assert_frame_equal(fit.coefficients(names=names), exact.coefficients(names=names), rtol=1e-5)
    assert abs(fit.deviance - exact.deviance) < 4.5 * fit.sampling_error["deviance"]
    # One seed's errors move together where all effects share a few others, so calibration takes several.
    tables, expected = [fit.ranef(seed=seed, replicates=96) for seed in range(6)], exact.ranef()
    assert_allclose(tables[0]["estimate"], expected["estimate"], atol=1e-6)
    z = [(table["mse"] - expected["mse"]) / (table["mse_error"] + 1e-7 * expected["mse"]) for table in tables]
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.35


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_within_its_monte_carlo_error(name):
    model, direct = model_and_fit(name)
    fit, expected = model(solver="iterative", seed=3), direct.variance_components()
    found, errors = fit.variance_components(), fit.sampling_error.to_numpy()[1:]
    assert fit.converged and fit.boundary == direct.boundary
    assert np.all(errors < 0.11 * expected["se"])
    assert np.all(np.abs(found["estimate"] - expected["estimate"]) < 4 * errors + 0.02 * expected["se"])
    assert_allclose(found["se"], expected["se"], rtol=0.08)
    effects, exact = fit.ranef(), direct.ranef()
    assert abs(np.median(effects["mse"] / exact["mse"]) - 1) < 0.05


def test_the_stated_errors_are_calibrated_over_seeds():
    model, direct = model_and_fit("pedigree")
    truth, z = np.append(direct.deviance, direct.variance_components()["estimate"]), []
    for seed in range(16):
        fit = model(solver="iterative", seed=seed, start=direct)
        found = np.append(fit.deviance, fit.variance_components(information="average")["estimate"])
        z.append((found - truth) / fit.sampling_error.to_numpy())
    assert_allclose(np.sqrt(np.mean(np.square(z), axis=0)), 1, atol=0.55)


def test_more_replicates_buy_precision_and_few_rows_are_exact():
    model, direct = model_and_fit("crossed")
    fit, rows = model(variances=direct, solver="iterative"), workloads.ratings(6000)
    errors = [fit.predict(rows[:900], replicates=count)["mse_error"].median() for count in (48, 768)]
    assert errors[1] == pytest.approx(errors[0] / 4, rel=0.2)
    sampled, exact = fit.predict(rows[:900]), model(variances=direct).predict(rows[:900])
    assert (np.abs(sampled["mse"] - exact["mse"]) / sampled["mse_error"]).quantile(0.95) < 2.6
    assert_allclose(fit.predict(rows[:20])["mse"], exact["mse"][:20], rtol=1e-6)


def test_a_variance_of_zero_is_reached():
    data = workloads.ratings(4000)
    data["day"] = np.arange(len(data)) % 40
    data["y"] -= data.groupby("day")["y"].transform("mean")
    with pytest.warns(slm.ModelWarning, match="boundary"):
        fit = slm.lmm("y ~ x + (1 | user) + (1 | item) + (1 | day)", data, solver="iterative")
    assert fit.converged and fit.boundary == ("day",) and fit.ranef()["mse"].gt(0).all()


def test_threads_and_saving_change_nothing(tmp_path, monkeypatch):
    model, tables = model_and_fit("crossed")[0], []
    monkeypatch.setattr(conjugate_gradients, "_OPERATIONS_AN_ENTRY", 1e4)
    for threads in (1, 2):
        monkeypatch.setattr(settings, "_chosen", {"threads": threads})
        fit = model(solver="iterative")
        tables.append(fit.ranef(replicates=16))
    fit.save(tmp_path / "fit.slm")
    loaded = slm.load(tmp_path / "fit.slm")
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    pd.testing.assert_frame_equal(loaded.ranef(replicates=16), tables[0], rtol=1e-9)
    pd.testing.assert_series_equal(loaded.sampling_error, fit.sampling_error)


def test_auto_iterates_only_where_it_must(monkeypatch):
    model, direct = model_and_fit("crossed")
    assert "Cholesky" in model().solver and not model().notes and not direct.sampling_error.any()
    monkeypatch.setattr(choice, "has_room", lambda size: False)
    fit = model()
    assert "conjugate gradients" in fit.summary() and "would need" in fit.notes[0]


def test_compare_counts_the_error_of_the_deviances():
    data, formulas = workloads.ratings(6000), ("y ~ 1 + (1 | user) + (1 | item)", "y ~ z + (1 | user) + (1 | item)")
    data["z"] = np.random.default_rng(0).normal(size=len(data)) + 0.04 * data["y"]
    exact, sampled = (
        slm.compare(*(slm.lmm(formula, data, method="ML", solver=solver) for formula in formulas)).iloc[0]
        for solver in ("direct", "iterative")
    )
    assert abs(sampled["statistic"] - exact["statistic"]) < 3 * sampled["statistic_error"]
    assert sampled["p"] > special.chdtrc(1, sampled["statistic"])


def test_what_it_cannot_do_is_refused(monkeypatch):
    model = MODELS["crossed"]()
    fit = model(solver="iterative")
    with pytest.raises(slm.Error, match="samples its errors"):
        fit.ranef(exact=True)
    for question in (lambda: fit.ranef(variance="integrated"), lambda: fit.variance_components(limits="profile")):
        with pytest.raises(slm.Error, match="solver=.direct"):
            question()
    records, _, markers = workloads.genotyped(1000, share=1, markers=50)
    with pytest.raises(slm.Error, match="is dense"):
        slm.lmm(ANIMAL, records, covariances={"A": slm.genomic_relationship(markers)}, solver="iterative")
    monkeypatch.setattr(conjugate_gradients, "MOST_STEPS", 3)
    with pytest.raises(slm.Error, match="did not converge"):
        model(solver="iterative")


def test_the_solver_and_its_quadrature_against_dense_algebra():
    rng = np.random.default_rng(1)
    root = sp.random(60, 60, 0.1, random_state=1) + sp.identity(60)
    matrix, sides = (root @ root.T).tocsr(), rng.normal(size=(60, 11))
    sides[:, 2] = 0
    solver, (values, vectors) = ConjugateGradients(matrix), np.linalg.eigh(matrix.toarray())
    assert_allclose(solver.solve(sides, 1e-12), np.linalg.solve(matrix.toarray(), sides), atol=1e-8)
    assert_allclose(solver.log_forms(sides[:, 3:8], 1e-8), np.log(values) @ (vectors.T @ sides[:, 3:8]) ** 2, 1e-8)
