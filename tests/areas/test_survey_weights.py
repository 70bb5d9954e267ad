"""You and Rao's pseudo-EBLUP, against its definition as a linear function of the sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm


def survey():
    """The last of 16 areas has no sample."""
    rng = np.random.default_rng(2)
    area = np.repeat(np.arange(15), rng.integers(3, 9, 15))
    units = pd.DataFrame({"area": area, "x": rng.normal(5, 1, len(area)), "w": rng.uniform(2, 30, len(area))})
    units["y"] = 40 + units["x"] + rng.normal(size=15)[area] + rng.normal(size=len(area))
    sizes = units.groupby("area")["w"].sum().reindex(range(16), fill_value=50.0).to_numpy()
    return units, pd.DataFrame({"area": range(16), "x": rng.normal(5, 0.4, 16), "N": sizes})


def fitted(units, population, formula="y ~ x", **options):
    return slm.nested_error(formula, units, area="area", population=population, **options)


def gains(units, population, sigma):
    """The coefficients and the areas' estimates, each as weights on the sample."""
    x, w, member = np.column_stack([np.ones(len(units)), units["x"]]), units["w"].to_numpy(), np.eye(16)[units["area"]]
    averaging = (member * w[:, None] / np.maximum(w @ member, 1e-300)).T
    gamma = member.any(0) * sigma[0] / (sigma[0] + sigma[1] * (averaging**2).sum(1))
    z = w[:, None] * (x - member @ (gamma[:, None] * averaging @ x))
    beta, means = np.linalg.solve(z.T @ x, z.T), np.column_stack([np.ones(16), population["x"]])
    return beta, gamma[:, None] * averaging + (means - gamma[:, None] * averaging @ x) @ beta


def test_the_estimates_and_their_exact_errors(tmp_path):
    units, population = survey()
    fit = fitted(units, population, weights="w")
    sigma, member, y = fit.variance_components()["estimate"].to_numpy(), np.eye(16)[units["area"]], units["y"]
    beta, means = gains(units, population, sigma)
    of_effects = means @ member - np.eye(16)
    errors = sigma[0] * of_effects @ of_effects.T + sigma[1] * means @ means.T
    assert_allclose(fit.coefficients()["estimate"], beta @ y)
    assert_allclose(
        fit.vcov(variance="gls"), beta @ (sigma[0] * member @ member.T + sigma[1] * np.eye(len(y))) @ beta.T
    )
    found = fit.areas(variance="gls")
    assert_allclose(found["estimate"], means @ y)
    assert_allclose(found["mse"], errors.diagonal())
    assert_allclose(fit.predict(population, variance="gls")[["estimate", "mse"]], found[["estimate", "mse"]])
    assert fit.areas(by=dict.fromkeys(range(16), 0), variance="gls")["mse"].item() == pytest.approx(errors.mean())
    fit.save(tmp_path / "fit.slm")
    pd.testing.assert_frame_equal(slm.load(tmp_path / "fit.slm").areas(), fit.areas())


def test_the_estimates_add_up_to_the_regression_estimate():
    units, population = survey()
    fit, population = fitted(units, population, weights="w"), population[:15]
    slope = fit.coefficients().loc["x", "estimate"]
    regression = units["w"] @ units["y"] + slope * (population["N"] @ population["x"] - units["w"] @ units["x"])
    assert fit.areas()["estimate"][:15] @ population["N"] == pytest.approx(regression)


@pytest.mark.parametrize("options", [{}, {"method": "ML", "size": "N"}, {"adjusted": True}], ids=str)
def test_equal_weights_give_the_eblup(options):
    units, population = survey()
    weighted, plain = (fitted(units.assign(w=7), population, weights=w, **options) for w in ("w", None))
    for variance, tolerance in (("gls", 1e-8), ("prasad-rao", 1e-6), ("mar", 0.02)):  # mar's Λ also counts α
        assert_allclose(weighted.areas(variance=variance), plain.areas(variance=variance), rtol=tolerance)


def test_the_residuals_are_the_unweighted_models():
    units, population = survey()
    weighted = fitted(units, population, weights="w")
    plain = fitted(units, population)
    for kind in ("conditional", "marginal", "pearson", "normalized", "studentized"):
        assert_allclose(weighted.residuals(kind=kind), plain.residuals(kind=kind), err_msg=kind)


def test_aliased_columns_and_dropped_rows():
    units, population = survey()
    expected = fitted(units[1:], population, weights="w").areas()
    units, population = (
        units.assign(y=units["y"].mask(units.index == 0)).eval("z = 2 * x"),
        population.eval("z = 2 * x"),
    )
    with pytest.warns(slm.ModelWarning, match="aliased"):
        assert_allclose(fitted(units, population, "y ~ x + z", weights="w").areas(), expected, rtol=1e-6)


def test_refusals():
    units, population = survey()
    with pytest.raises(slm.Error, match="'w' is missing or not positive"):
        fitted(units.assign(w=units["w"].mask(units.index == 4)), population, weights="w")
    with pytest.raises(slm.Error, match="not defined with survey weights"):
        fitted(units, population, weights="w").areas(variance="bootstrap")


def test_gaps_in_the_population_cost_only_their_areas():
    units, population = survey()
    expected = fitted(units, population, size="N").areas()
    population.loc[2, "x"] = population.loc[15, "N"] = np.nan
    with pytest.warns(slm.ModelWarning, match="no estimate|not estimable"):
        found = fitted(units, population, size="N").areas()
    assert found.loc[[2, 15], ["estimate", "mse"]].isna().all(axis=None)
    assert_allclose(found.drop([2, 15]), expected.drop([2, 15]))
