"""A reliability is negative where the error of a weak genetic variance outweighs what the records say."""

import numpy as np

import sparselmm as slm
from sparselmm.fitting.supplied import carried_covariance
from tests import simulated

TABLE = simulated.pedigree(size=20)
RECORDS = simulated.animal_records(TABLE)


def animal_model(noise, **options):
    records = RECORDS.assign(y=RECORDS["y"] + np.random.default_rng(2).normal(0, noise, len(RECORDS)))
    return slm.lmm("y ~ sex + (1 | gr(id, cov=A))", records, covariances={"A": slm.Pedigree(TABLE)}, **options)


def test_the_error_of_a_weak_variance_makes_the_extreme_animals_negative():
    fit = animal_model(noise=2)
    table = fit.ranef()
    usual = fit.ranef(variance="gls")
    worst = table["reliability"].idxmin()
    assert table["reliability"][worst] < -1 < 0.1 < usual["reliability"][worst]
    assert table["estimate"].abs().rank(ascending=False)[worst] <= 3
    assert usual["reliability"].min() > -1e-12

    # The MSE is PEV + Γ + Λ, here from refits at variances that differ by a small part of their errors.
    variances = fit.variance_components()["estimate"].to_numpy()
    W = carried_covariance(fit._analysis.estimates).to_numpy()
    step = 1e-3

    def refitted(change):
        genetic, residual = variances + change
        return animal_model(noise=2, variances={"id": genetic, "residual": residual}).ranef()

    expected = usual["mse"].copy()
    for direction in np.linalg.cholesky(W).T:
        above = refitted(step * direction)
        below = refitted(-step * direction)
        expected += ((above["estimate"] - below["estimate"]) / (2 * step)) ** 2
        expected -= (above["mse"] - 2 * usual["mse"] + below["mse"]) / (2 * step**2)
    np.testing.assert_allclose(table["mse"], expected, rtol=1e-4)


def test_the_summary_counts_negative_reliabilities_and_its_advice_works():
    fit = animal_model(noise=2)
    count = (fit.ranef()["reliability"].round(3) < 0).sum()
    assert f"A negative reliability, as for {count} animals here" in " ".join(fit.summary().split())
    assert "negative" not in fit.summary(variance="gls")
