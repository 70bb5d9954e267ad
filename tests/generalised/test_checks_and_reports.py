"""Residuals, simulation, comparisons, heritability, the summary and the command, for outcomes that are not normal."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import sparselmm as slm
from sparselmm.command import main
from tests.generalised.outcomes import grouped

FORMULA = "y ~ x + (1 | g)"


def with_trials():
    data = grouped("binomial", item_sd=0)
    rng = np.random.default_rng(0)
    data["n"] = rng.integers(1, 9, len(data))
    data["y"] = rng.binomial(data["n"], special.expit(data["x"] + rng.normal(size=20)[data["g"]]))
    return data


def distribution(fit, mean, trials):
    shape = fit.dispersion
    if fit.family == "binomial":
        return stats.binom(trials, mean / trials)
    if fit.family == "poisson":
        return stats.poisson(mean)
    return (
        stats.gamma(shape, scale=mean / shape) if fit.family == "gamma" else stats.nbinom(shape, shape / (shape + mean))
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_residuals_are_those_of_scipys_distributions(family):
    data = with_trials() if family == "binomial" else grouped(family, item_sd=0)
    fit = slm.glmm(FORMULA.replace("y", "cbind(y, n - y)") if "n" in data else FORMULA, data, family=family)
    y = data["y"]
    eta = fit.predict(scale="link", variance=None)["estimate"]
    mean = data["n"] * special.expit(eta) if "n" in data else np.exp(eta)
    fitted = distribution(fit, mean, data.get("n"))
    saturated = distribution(fit, y, data.get("n"))
    log = "logpdf" if family == "gamma" else "logpmf"
    deviances = 2 * (getattr(saturated, log)(y) - getattr(fitted, log)(y))
    assert_allclose(fit.residuals(kind="pearson"), (y - mean) / fitted.std(), atol=1e-6)
    assert_allclose(fit.residuals(kind="deviance"), np.sign(y - mean) * np.sqrt(deviances), atol=1e-5)

    uniform = special.ndtr(fit.residuals())
    below = fitted.cdf(y if family == "gamma" else y - 1)
    assert np.all((below - 1e-6 <= uniform) & (uniform <= fitted.cdf(y) + 1e-6))
    assert stats.kstest(uniform, "uniform").pvalue > 0.05
    assert fit.residuals().equals(fit.residuals(kind="quantile", seed=0))
    assert fit.residuals(seed=1).equals(fit.residuals()) == (family == "gamma")


def test_simulated_outcomes_have_the_form_and_the_mean_of_the_outcome():
    data = with_trials().eval("share = y / n")
    counts = slm.glmm("cbind(y, n - y) ~ x + (1 | g)", data, family="binomial")
    shares = slm.glmm("share ~ x + (1 | g)", data, family="binomial", weights="n")
    draws = shares.simulate(400)
    assert_allclose(draws.mul(data["n"], axis=0), counts.simulate(400))
    population = shares.predict(data.assign(g=-1), variance=None)["estimate"]
    assert np.abs(draws.mean(axis=1) - population).mean() < 0.02


def test_the_check_finds_overdispersion_and_zeros_only_where_they_are():
    data = grouped("poisson", groups=50, rows=200, item_sd=0)
    table = slm.glmm(FORMULA, data, family="poisson").check_dispersion(replicates=39)
    assert list(table.index) == ["dispersion", "zeros"] and list(table) == ["observed", "expected", "p"]
    assert table["p"].min() > 0.1 and table.loc["zeros", "observed"] == (data["y"] == 0).sum()
    data["y"] = (data["y"] + 2) * (np.arange(200) % 4 > 0)
    table = slm.glmm(FORMULA, data, family="poisson").check_dispersion(replicates=39)
    assert (table["p"] == 2 / 40).all() and (table["observed"] > table["expected"]).all()


def test_a_dispersion_counts_as_a_parameter_even_on_its_boundary():
    data = grouped("negative_binomial")
    poisson = slm.glmm(FORMULA, data, family="poisson")
    fit = slm.glmm(FORMULA, data, family="negative_binomial")
    assert (fit.family, fit.link, fit.approximation) == ("negative_binomial", "log", "quadrature")
    assert fit.aic == pytest.approx(fit.deviance + 8) and poisson.dispersion is None
    assert fit.criteria("sas")["bic"] == pytest.approx(fit.deviance + 4 * np.log(20))
    assert_allclose(slm.compare(poisson, fit).iloc[0, :2], [poisson.deviance - fit.deviance, 1])

    data["y"] = np.round(np.exp(1 + data["g"] / 10 + data["x"] / 3))
    with pytest.warns(slm.ModelWarning, match="dispersion is on the boundary"):
        fit = slm.glmm(FORMULA, data, family="negative_binomial")
    assert fit.dispersion == np.inf and fit.boundary == ("dispersion",)
    assert_allclose(slm.compare(slm.glmm(FORMULA, data, family="poisson"), fit).iloc[0], [0, 1, 1], atol=1e-2)


def test_a_comparison_says_when_it_means_nothing():
    data = grouped("binomial", groups=50, sd=3)

    def fit(formula, **options):
        return slm.glmm(formula, data, **{"family": "binomial", **options})

    large = fit("y ~ x + arm + (1 | g)")
    assert slm.compare(fit(FORMULA), large)["df"].item() == 2
    assert slm.compare(fit("y ~ x + arm"), large)["df"].item() == 1
    doubts = {
        "links differ": fit(FORMULA, link="probit"),
        "fixed effects do not include": fit("y ~ item + (1 | g)"),
        "That alone moves the statistic": fit(FORMULA, approximation="laplace"),
        "no special case": fit("y ~ x", family="poisson"),
    }
    for doubt, small in doubts.items():
        with pytest.warns(slm.ModelWarning, match=doubt):
            slm.compare(small, large)
    with pytest.raises(slm.Error, match="density"):
        slm.compare(slm.lmm(FORMULA, data, method="ML"), large)


@pytest.mark.parametrize(("link", "residual"), [("probit", 1), ("logit", np.pi**2 / 3), ("cloglog", np.pi**2 / 6)])
def test_heritability_is_on_the_latent_scale(link, residual):
    fit = slm.glmm(FORMULA, grouped("binomial"), family="binomial", link=link)
    variance = fit.variance_components(limits="profile").iloc[0]
    share = fit.heritability("g").iloc[0]
    for column in ("estimate", "lower", "upper"):
        assert share[column] == pytest.approx(variance[column] / (variance[column] + residual), abs=2e-3)
    assert share["se"] == pytest.approx(variance["se"] * residual / (variance["estimate"] + residual) ** 2, rel=1e-4)


def test_the_summary_names_the_approximation_the_event_and_the_ratios():
    data = grouped("binomial").rename(columns={"item": "hospital"})
    data["y"] = np.array(["alive", "dead"])[data["y"]]
    fit = slm.glmm("y ~ x + hospital + (1 | g)", data, family="binomial")
    text = fit.summary()
    ratio = f"{np.exp(fit.fixef['x']):.3f}"[:4]
    for words in ("Generalised linear", "quadrature", "event is y = 'dead'", "Odds ratios", ratio, "factor(hospital)"):
        assert words in text
    assert "where the residual variance is 3.29" in text  # that of the latent scale, which is not estimated
    assert text.lower().count("residual") == 1
    assert set(fit.simulate(1)[0]) == {"alive", "dead"}


def test_the_command_fits_and_predicts_an_ordinal_outcome(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = grouped("ordinal")
    data.to_csv("rows.csv", index=False)
    formula = "y ~ x + arm + (1 | g)"
    flags = ["--family", "ordinal", "--link", "cloglog", "--approximation", "laplace", "--means", "arm"]
    assert main(["fit", "rows.csv", formula, *flags, "--json", "--out", "out"]) == 0
    result = json.loads(capsys.readouterr().out)
    fit = slm.glmm(formula, data, family="ordinal", link="cloglog", approximation="laplace")
    assert [result[name] for name in ("family", "link", "approximation", "method")] == [*flags[1:6:2], "ML"]
    assert_allclose(pd.DataFrame(result["coefficients"])["se"], fit.coefficients()["se"], rtol=1e-4)
    assert_allclose(pd.DataFrame(result["differences"])["estimate"], fit.differences("arm")["estimate"], rtol=1e-4)
    assert "Not drawn" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    assert main(["predict", "out", "rows.csv"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_allclose(table["x"], data["x"].repeat(4))
    assert_allclose(table["estimate"], fit.predict()["estimate"], atol=1e-4)
    assert main(["fit", "rows.csv", "y ~ us(arm | g)", "--family", "ordinal"]) == 2
    assert "no residual to give a structure to" in capsys.readouterr().err
