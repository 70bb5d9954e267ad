"""Awkward binary, count and ordered outcomes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sparselmm as slm
from tests.generalised.outcomes import FAMILIES, grouped

MODEL = "y ~ x + (1 | g)"
APPROXIMATIONS = ["quadrature", "ep", "laplace"]


def assert_same(fit, other, tolerance=1e-4):
    assert_allclose(fit.coefficients()[["estimate", "se"]], other.coefficients()[["estimate", "se"]], atol=tolerance)
    assert_allclose(fit.ranef()[["estimate", "mse"]], other.ranef()[["estimate", "mse"]], atol=tolerance)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal"])
def test_a_level_with_only_zeros_is_infinite_and_the_rest_is_that_of_the_other_rows(family, approximation):
    data = grouped(family, rows=240)
    data.loc[data["arm"] == "c", "y"] = 0
    options = {"family": family, "approximation": approximation}
    with pytest.warns(slm.ModelWarning, match=r"separated: 'arm\[T.c\]'.* 80 rows"):
        fit = slm.glmm("y ~ arm + x + (1 | g)", data, **options)
    rest = slm.glmm("y ~ arm + x + (1 | g)", data[data["arm"] != "c"], **options)
    table = fit.coefficients()
    assert table.loc["arm[T.c]", "estimate"] == -np.inf and table.loc["arm[T.c]", ["se", "p"]].isna().all()
    assert_allclose(table.drop("arm[T.c]")[["estimate", "se"]], rest.coefficients()[["estimate", "se"]], atol=2e-4)
    assert fit.loglik == pytest.approx(rest.loglik, abs=5e-4) and fit.nobs == 240


def test_a_separated_reference_level_makes_the_others_infinite_but_not_their_difference():
    data = grouped("binomial", rows=240, sd=1.5)
    data.loc[data["arm"] == "a", "y"] = 1
    with pytest.warns(slm.ModelWarning, match="separated"):
        fit = slm.glmm("y ~ arm + x + (1 | g)", data, family="binomial")
    rest = slm.glmm("y ~ arm + x + (1 | g)", data[data["arm"] != "a"], family="binomial")
    assert fit.fixef[:3].tolist() == [np.inf, -np.inf, -np.inf]
    assert fit.contrast("arm[T.c] - arm[T.b]")["estimate"].item() == pytest.approx(rest.fixef["arm[T.c]"], abs=1e-4)


def test_separation_among_many_sparse_columns():
    data = grouped("binomial", rows=6000).assign(herd=lambda rows: np.arange(6000) % 600)
    shares = data.groupby("herd")["y"].mean()
    with pytest.warns(slm.ModelWarning, match="separated"):
        fit = slm.glmm("y ~ 0 + factor(herd) + (1 | g)", data, family="binomial")
    assert fit.converged and (shares == 1).any()
    assert_allclose(np.sign(fit.fixef) * np.isinf(fit.fixef), 1.0 * (shares == 1) - (shares == 0))


def test_a_covariate_that_separates():
    data = grouped("binomial")
    with pytest.raises(slm.Error, match="'x'.* separate 'y' completely"):
        slm.glmm(MODEL, data.assign(y=1 * (data["x"] > 0.1)), family="binomial")
    dose = np.maximum(data["x"] - 1, 0)
    with pytest.warns(slm.ModelWarning, match="separated: 'dose'"):
        fit = slm.glmm("y ~ dose + (1 | g)", data.assign(dose=dose, y=data["y"] | (dose > 0)), family="binomial")
    assert fit.fixef["dose"] == np.inf and np.isfinite(fit.fixef["Intercept"])


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_a_random_level_with_only_zeros_keeps_a_finite_effect(approximation):
    data = grouped("binomial")
    data.loc[data["g"] == 0, "y"] = 0
    effects = slm.glmm(MODEL, data, family="binomial", approximation=approximation).ranef()
    assert -4 < effects["estimate"][0] < 0 < effects["mse"][0] < 4


def test_every_spelling_of_a_binary_outcome_gives_one_fit():
    data = grouped("binomial", rows=300)
    fit = slm.glmm("y ~ arm + (1 | g)", data, family="binomial")
    labelled = slm.glmm("y ~ arm + (1 | g)", data.assign(y=np.where(data["y"], "yes", "no")), family="binomial")
    assert "The event is y = 'yes'." in labelled.notes
    totals = data.groupby(["arm", "g"], as_index=False).agg(events=("y", "sum"), n=("y", "size"), share=("y", "mean"))
    others = [
        labelled,
        slm.glmm("y ~ arm + (1 | g)", data.assign(y=data["y"] == 1), family="binomial"),
        slm.glmm("cbind(events, n - events) ~ arm + (1 | g)", totals, family="binomial"),
        slm.glmm("share ~ arm + (1 | g)", totals, family="binomial", weights="n"),
        slm.glmm("events / n ~ arm + (1 | g)", totals, family="binomial", weights="n"),
    ]
    for other in others:
        assert_same(fit, other, 5e-4)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "ordinal"])
def test_a_weight_of_two_is_a_repeated_row(family):
    data = grouped(family).assign(w=lambda rows: 1 + np.arange(len(rows)) % 2)
    repeated = slm.glmm(MODEL, data.loc[data.index.repeat(data["w"])], family=family)
    weighted = slm.glmm(MODEL, data, family=family, weights="w")
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=2e-4)
    assert_same(weighted, repeated, 5e-4)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("binomial", 3, "is 3 in .*5.*cbind"),
        ("binomial", 0.5, "is 0.5 in .*5.*needs its trials"),
        ("poisson", -1, "is -1 in .*5.*offset"),
        ("negative_binomial", 1.5, "is 1.5 in .*5.*offset"),
        ("gamma", 0, "is 0 in .*5.*positive"),
    ],
)
def test_a_bad_value_is_refused_with_its_row(family, value, message):
    data = grouped(family).astype({"y": float})
    data.loc[5, "y"] = value
    with pytest.raises(slm.Error, match=message):
        slm.glmm(MODEL, data, family=family)


@pytest.mark.parametrize(
    "labels",
    [
        ["Grade-1", "Grade-2", "Grade-10"],
        ["change -2", "change \N{MINUS SIGN}1", "change 0"],
        ["$500-999", "$1,000-4,999", "$5,000+"],
        [".5 mg", "1 mg", "2.5 mg"],
        ["No.1", "No.2", "No.10"],
        ["0 none", "1 mild", "2 severe"],
        ["less than 1 day", "2 to 5 days", "6 days or more"],
    ],
)
def test_ordinal_labels_are_ordered_by_the_numbers_that_a_reader_sees(labels, tmp_path):
    data = grouped("ordinal")
    numbers = np.minimum(data["y"].to_numpy(int), 2)
    fit = slm.glmm("y ~ x", data.assign(y=np.array(labels)[numbers]), family="ordinal")
    assert_allclose(fit.fixef, slm.glmm("y ~ x", data.assign(y=numbers), family="ordinal").fixef)
    fit.save(tmp_path / "fit.slm")
    assert_allclose(slm.load(tmp_path / "fit.slm").fixef, fit.fixef, atol=1e-4)


@pytest.mark.parametrize(
    "labels", [["3 days", "1 week", "2 weeks"], ["$500", "$5k", "$20k"], ["Day 3", "Week 4", "Year 9"]]
)
def test_ordinal_labels_in_different_units_are_pointed_out(labels):
    data = grouped("ordinal")
    outcome = np.array(labels)[np.minimum(data["y"].to_numpy(int), 2)]
    with pytest.warns(slm.ModelWarning, match="different units"):
        slm.glmm("y ~ x", data.assign(y=outcome), family="ordinal")
    slm.glmm(f"ordered(y, levels=c{tuple(labels)}) ~ x", data.assign(y=outcome), family="ordinal")


def test_other_refusals():
    data = grouped("binomial")
    labels = np.where(data.index == 5, "maybe", np.where(data["y"], "yes", "no"))
    with pytest.raises(slm.Error, match="two labels.*5 holds 'maybe'"):
        slm.glmm(MODEL, data.assign(y=labels), family="binomial")
    with pytest.raises(slm.Error, match="no evident order"):
        slm.glmm(MODEL, data.assign(y=labels), family="ordinal")
    with pytest.raises(slm.Error, match="same end of its range"):
        slm.glmm(MODEL, data.assign(y=0), family="poisson")
    with pytest.raises(slm.Error, match="'row' is not identified"):
        slm.glmm("y ~ x + (1 | row)", data.assign(row=data.index), family="binomial")
    with pytest.raises(slm.Error, match="Use family='negative_binomial'"):
        slm.glmm(MODEL, data, family="nbinom2")
    with pytest.raises(slm.Error, match="has no link 'log'"):
        slm.glmm(MODEL, data, family="binomial", link="log")
    with pytest.raises(slm.Error, match="crossed.*approximation='ep'"):
        slm.glmm("y ~ (1 | g) + (1 | item)", data, family="binomial", approximation="quadrature")
    fit = slm.glmm(MODEL, data, family="binomial")
    with pytest.raises(slm.Error, match="kr1997.*Use variance='mar'"):
        fit.coefficients(variance="kr1997")
    with pytest.raises(slm.Error, match="information='expected'"):
        fit.coefficients(information="expected")


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_counts_with_no_overdispersion_give_the_poisson_fit(approximation):
    rng = np.random.default_rng(1)
    data = grouped("poisson")
    data["y"] = rng.binomial(12, special.expit(rng.normal(size=20)[data["g"]]))
    with pytest.warns(slm.ModelWarning, match="dispersion is on the boundary"):
        fit = slm.glmm(MODEL, data, family="negative_binomial", approximation=approximation)
    poisson = slm.glmm(MODEL, data, family="poisson", approximation=approximation)
    assert fit.loglik == pytest.approx(poisson.loglik, abs=1e-4)
    assert_same(fit, poisson)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("family", ["binomial", "ordinal", "gamma"])
def test_equal_groups_give_a_variance_of_exactly_zero(family, approximation):
    one = grouped(family, rows=30).drop(columns="g")
    data = pd.concat([one.assign(g=number) for number in range(8)])
    with pytest.warns(slm.ModelWarning, match="'g' is on the boundary"):
        fit = slm.glmm(MODEL, data, family=family, approximation=approximation)
    plain = slm.glmm("y ~ x", data, family=family)
    assert fit.converged and fit.covariance("g").iloc[0, 0] == 0 and fit.loglik == pytest.approx(plain.loglik, abs=1e-4)
    assert_allclose(fit.coefficients()[["estimate", "se"]], plain.coefficients()[["estimate", "se"]], atol=1e-4)
    effects = fit.ranef()
    assert np.all(np.abs(effects["estimate"]) < 1e-12) and np.all(effects["mse"] > 0)


def test_a_category_that_nobody_chose_shifts_no_label():
    data = grouped("ordinal")
    names = np.array(["none", "mild", "severe", "fatal"])
    outcome = pd.Categorical(names[data["y"]], ["none", "mild", "moderate", "severe", "fatal"], ordered=True)
    with pytest.warns(slm.ModelWarning, match="category 'moderate'"):
        fit = slm.glmm(MODEL, data.assign(y=outcome), family="ordinal")
    assert fit.fixef.index.tolist() == ["none|mild", "mild|severe", "severe|fatal", "x"]
    assert_same(fit, slm.glmm(MODEL, data, family="ordinal"))
    written = 'ordered(y, levels=c("none", "mild", "severe", "fatal")) ~ x + (1 | g)'
    assert_same(fit, slm.glmm(written, data.assign(y=names[data["y"]]), family="ordinal"))


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_from_zero_to_a_million(family, approximation):
    rng = np.random.default_rng(1)
    data = grouped("poisson", groups=30, rows=200)
    effects = np.linspace(-3, 13, 30)
    noise = 1 if family == "poisson" else rng.gamma(5, 1 / 5, 200)
    data["y"] = rng.poisson(noise * np.exp(effects[data["g"]] + 0.3 * data["x"]))
    fit = slm.glmm(MODEL, data, family=family, approximation=approximation)
    x = fit.coefficients().loc["x"]
    assert data["y"].min() == 0 and data["y"].max() > 5e5 and fit.converged and abs(x["estimate"] - 0.3) < 4 * x["se"]
    variance = fit.variance_components().iloc[0]
    assert abs(variance["estimate"] - effects.var()) < variance["se"] < effects.var() / 2


@pytest.mark.filterwarnings("ignore:.*on the boundary")
@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_large_groups_and_a_rare_event(approximation):
    rng = np.random.default_rng(1)
    g = np.arange(300_000) // 100_000
    data = {"g": g, "y": rng.random(len(g)) < np.array([0.5e-4, 1e-4, 3e-4])[g]}
    fit = slm.glmm("y ~ (1 | g)", data, family="binomial", approximation=approximation)
    assert fit.converged and fit.fixef["Intercept"] == pytest.approx(np.log(1e-4), abs=0.6)


@pytest.mark.parametrize("approximation", ["quadrature", "ep"])
def test_a_variance_that_runs_away_is_named(approximation):
    data = grouped("binomial")
    with pytest.warns(slm.ModelWarning, match="variance of 'g' grows without bound"):
        fit = slm.glmm("y ~ (1 | g)", data.assign(y=data["g"] % 2), family="binomial", approximation=approximation)
    assert not fit.converged


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
def test_invariances(approximation):
    """Shuffled rows, a covariate in other units, and an offset that the coefficients can take up."""
    data = grouped("poisson")
    fit = slm.glmm(MODEL, data, family="poisson", approximation=approximation)
    changed = data.sample(frac=1, random_state=1).assign(x=lambda rows: 1e6 * rows["x"] + 1e9, known=data["x"] + 2)
    other = slm.glmm("y ~ x + offset(known) + (1 | g)", changed, family="poisson", approximation=approximation)
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-4)
    assert 1e6 * other.fixef["x"] + 1 == pytest.approx(fit.fixef["x"], abs=1e-5)
    assert_allclose(other.ranef()[["estimate", "mse"]], fit.ranef()[["estimate", "mse"]], atol=1e-4)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize(("family", "link"), FAMILIES[1:8:2] + FAMILIES[4:5])
def test_a_saved_fit_gives_the_same_answers(family, link, approximation, tmp_path):
    fit = slm.glmm(MODEL, grouped(family), family=family, link=link, approximation=approximation)
    fit.save(tmp_path / "fit.slm")
    loaded = slm.load(tmp_path / "fit.slm")
    assert (loaded.deviance, loaded.converged, loaded.iterations) == (fit.deviance, True, fit.iterations)
    assert_same(loaded, fit, 1e-6)


@pytest.mark.parametrize("approximation", APPROXIMATIONS)
@pytest.mark.parametrize("family", ["binomial", "ordinal"])
def test_the_other_estimators_agree_with_the_default_where_the_model_is_right(family, approximation):
    data = grouped(family, groups=60, rows=480, sd=1.2)
    fit = slm.glmm(MODEL, data, family=family, approximation=approximation)
    se = fit.coefficients()["se"]
    assert np.all(fit.coefficients(variance="gls")["se"] < se)
    assert_allclose(fit.coefficients(variance="cr0")["se"], se, rtol=0.15)
    if family == "ordinal":
        return
    assert_allclose(fit.coefficients(variance="cr3")["se"], fit.coefficients(variance="cr0")["se"], rtol=0.05)
    assert_allclose(fit.coefficients(variance="bootstrap", replicates=40)["se"], se, rtol=0.4)
    assert_allclose(fit.ranef(variance="integrated", replicates=16)["mse"], fit.ranef()["mse"], rtol=0.15)
    limits = fit.variance_components(limits="profile").iloc[0]
    for end in limits[["lower", "upper"]]:
        held = slm.glmm(MODEL, data, family=family, approximation=approximation, hold={"g": end})
        assert held.deviance - fit.deviance == pytest.approx(1.96**2, abs=0.01)
