"""Sampled second-order terms lie within their stated bounds of the exact ones."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm
from benchmarks import workloads
from sparselmm.design import build
from sparselmm.engine.kept_draws import KeptDraws
from sparselmm.engine.probes import Probes
from sparselmm.engine.sampling import Sampling
from sparselmm.runtime import settings


def animal():
    records, pedigree = workloads.animal(12_000)
    return slm.lmm("y ~ sex + (1 | herd) + (1 | gr(id, cov=A))", records, covariances={"A": slm.Pedigree(pedigree)})


def two_traits():
    records, pedigree = workloads.traits(2000, count=2)
    formula = "y ~ 0 + trait:factor(herd) + (0 + trait | gr(id, cov=A))"
    return slm.lmm(formula, records, residual="us(trait | id)", covariances={"A": slm.Pedigree(pedigree)})


def ratings_with_few_days():
    """One term has too few levels for any draw to say much about it."""
    data, rng = workloads.ratings(30_000), np.random.default_rng(2)
    day = rng.integers(12, size=len(data))
    data = data.assign(day=day, y=data["y"] + rng.normal(0, 0.3, 12)[day], w=rng.uniform(0.5, 2, len(data)))
    return slm.lmm("y ~ x + (1 | user) + (1 | item) + (1 | day)", data, weights="w", method="ML")


@pytest.mark.parametrize(("make", "seeds"), [(animal, 8), (two_traits, 1), (ratings_with_few_days, 2)])
def test_the_errors_are_within_their_bounds(make, seeds, without_shortcut):
    without_shortcut()
    fit, shares = make(), []
    effects, components = fit.ranef(exact=True), fit.variance_components(exact=True)
    assert effects.attrs["sampling_error"] == components.attrs["sampling_error"] == 0
    for seed in range(seeds):
        sampled, own = fit.ranef(exact=False, seed=seed), fit.variance_components(exact=False, seed=seed)
        stated, worst = sampled.attrs["sampling_error"], np.abs(sampled["mse"] / effects["mse"] - 1).max()
        assert 0 < worst < stated <= 1e-3
        assert_allclose(own["se"], components["se"], rtol=5e-3)
        assert_allclose(sampled["upper"] - sampled["lower"], effects["upper"] - effects["lower"], rtol=5e-3)
        shares.append(worst / stated)
    assert seeds < 5 or max(shares) > 0.25, "over many seeds, the worst error comes near the bound"


def test_draws_depend_on_the_seed_alone(monkeypatch):
    tables = []
    for threads, seed in [(1, 5), (3, 5), (3, 6)]:
        monkeypatch.setattr(settings, "_chosen", {"threads": threads})
        tables.append(animal().ranef(exact=False, seed=seed))
    pd.testing.assert_frame_equal(tables[0], tables[1], check_exact=True)
    assert not tables[1]["mse"].equals(tables[2]["mse"])


def test_work_that_is_kept_for_the_next_question_changes_nothing():
    first, second = two_traits(), two_traits()
    for fit in (first, second):
        fit.variance_components()
    first.coefficients(exact=True)
    pd.testing.assert_frame_equal(first.ranef(exact=True), second.ranef(exact=True), check_exact=True)


def test_draws_that_are_kept_from_the_information_change_nothing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Probes, "sensitivities", None)  # so that Λ can only take the kept draws
        patch.setattr("sparselmm.inference.routes.sampled.MSE_BOUND", 1.0)
        kept = two_traits().ranef(exact=False)
    monkeypatch.setattr("sparselmm.inference.routes.sampled.MSE_BOUND", 1.0)
    monkeypatch.setattr("sparselmm.engine.kept_draws._MOST_BYTES", 0)
    pd.testing.assert_frame_equal(kept, two_traits().ranef(exact=False), rtol=1e-7)


def test_kept_draws_are_not_sent_to_workers():
    kept = KeptDraws(0, np.eye(2), np.eye(2))
    kept.keep(range(4), np.ones((10_000, 2, 4), np.float32))
    assert len(pickle.dumps(kept)) < 1000
    assert kept.along(np.eye(2), 0, range(4)).shape == (10_000, 2, 4)


def test_work_that_is_kept_for_a_base_is_not_used_where_subjects_are_eliminated(monkeypatch):
    monkeypatch.setattr(build, "_DENSE_WORK", 0)  # so that the sites' columns are sparse, as in a larger table
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(1200), 3)
    y = rng.normal(size=1200)[subject] + rng.normal(size=3600)
    data = pd.DataFrame({"id": subject, "site": rng.integers(30, size=3600), "y": y})
    first = slm.lmm("y ~ factor(site) + (1 | id)", data)
    second = slm.lmm("y ~ factor(site) + (1 | id)", data)
    first.ranef("id", base=[0, 1, 2])
    pd.testing.assert_frame_equal(first.ranef(), second.ranef(), check_exact=True)


def test_a_quick_model_keeps_its_exact_errors():
    assert animal().ranef().attrs["sampling_error"] == 0


@pytest.mark.filterwarnings("ignore::sparselmm.errors.ModelWarning")
def test_draws_that_cannot_meet_the_bound_give_way_to_the_closed_form(monkeypatch):
    """On the boundary Λ is most of an MSE, and differences would take six evaluations for each of 73 parameters."""
    formula, data = "y ~ a * b * c + (a * b * c | subject) + (a * b * c | item)", workloads.maximal(30)
    expected, fit = slm.lmm(formula, data).ranef(), slm.lmm(formula, data)
    monkeypatch.setattr(Sampling, "prefers_draws", lambda *costs: True)
    monkeypatch.setattr("sparselmm.inference.routes.cheapest.SOLVE_ENTRIES", 0)
    monkeypatch.setattr("sparselmm.inference.routes.selected.slopes_and_curvature", None)
    pd.testing.assert_frame_equal(fit.ranef(), expected, rtol=1e-6)
