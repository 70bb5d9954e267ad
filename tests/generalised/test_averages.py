"""`average`: against dense transcriptions, against `predict` and `contrast`, and in small areas."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special

import sparselmm as slm
from sparselmm.postfit.averages import tables
from tests.dense import averages as dense
from tests.dense.generalised import CDF, log_density

from .outcomes import FAMILIES, grouped

RESULTS = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    return grouped("binomial", groups=30, rows=400)


@pytest.fixture(scope="module")
def fit(data):
    return slm.glmm("y ~ arm + x + (1 | g)", data, family="binomial")


@pytest.fixture(scope="module")
def census():
    """Groups 30 to 35 have no sample."""
    rng = np.random.default_rng(3)
    g = np.arange(108) // 3
    columns = {"x": rng.normal(size=108), "item": rng.integers(8, size=108), "people": rng.integers(1, 50, 108)}
    return pd.DataFrame({"g": g, "region": g % 2, "arm": np.tile(["a", "b", "c"], 36), **columns})


@pytest.fixture(scope="module")
def linear():
    data = grouped("gamma", groups=30, rows=400).assign(y=lambda table: 10 + np.log(table["y"]))
    return data, slm.lmm("y ~ x + (1 | g) + (1 | item)", data)


def test_a_linear_census_mean_counts_every_covariance(linear, census):
    data, fit = linear
    variances = [fit.covariance(term).iloc[0, 0] for term in ("g", "item", "residual")]

    def design(table):
        return np.column_stack([np.ones(len(table)), table["x"], np.eye(36)[table["g"]], np.eye(8)[table["item"]]])

    G = np.diag(np.repeat(variances[:2], [36, 8]))
    effects, covariance = dense.henderson(design(data)[:, :2], design(data)[:, 2:], data["y"], G, variances[2])
    L = (np.eye(2)[census["region"]].T * census["people"].to_numpy()) @ design(census)
    totals = fit.average(census, by="region", weights="people", total=True, variance="gls")
    assert_allclose(totals["estimate"], L @ effects, rtol=1e-8)
    assert_allclose(totals["mse"], np.diag(L @ covariance @ L.T), rtol=1e-8)

    means = L / L[:, :1]
    ratio = means[1] @ effects / (means[0] @ effects)
    gradient = (means[1] - ratio * means[0]) / (means[0] @ effects)
    compared = fit.average(census, by="region", weights="people", compare="ratio", variance="gls")
    assert_allclose(compared.loc[1, ["estimate", "mse"]], [ratio, gradient @ covariance @ gradient], rtol=1e-8)


@pytest.mark.parametrize("variance", ["mar", "kr", "cr2"])
def test_a_linear_slope_is_the_coefficient(variance):
    fit = slm.lmm("x ~ y + (1 | g)", grouped("poisson"))
    slope = fit.average(slope="y", random=False, variance=variance)
    columns = [*RESULTS, "df", "p"]
    assert_allclose(slope[columns].iloc[0], fit.coefficients(variance=variance).loc["y", columns], rtol=1e-6)


@pytest.mark.parametrize(("family", "link"), FAMILIES[:4])
@pytest.mark.parametrize("population", ["census", "new patients"])
def test_the_mse_is_the_conditional_variance_and_the_delta_method(family, link, population, census):
    """The package leaves out how the conditional variances move with β, and so differs a little in fitted groups."""
    data = grouped(family, groups=30, rows=400, item_sd=0)
    fit = slm.glmm("y ~ x + (1 | g)", data, family=family, link=link)
    tolerance = 0.02
    if population == "new patients":
        census = census.assign(g=np.arange(30, 138))
        tolerance = 0.002
    parameters = np.append(fit.fixef, fit.covariance("g").iloc[0, 0])
    people = census["people"].to_numpy()
    estimate, mse = dense.generalised_sum(
        lambda eta: log_density(family, link, data[["y"]].to_numpy(), eta),
        CDF.get(link, np.exp),
        np.column_stack([np.ones(len(data)), data["x"]]),
        data["g"].to_numpy(),
        parameters,
        np.column_stack([np.ones(len(census)), census["x"]]),
        census["g"].to_numpy(),
        people / people.sum(),
    )
    average = fit.average(census, weights="people", variance="mar-asymptotic").iloc[0]
    assert average["estimate"] == pytest.approx(estimate, rel=1e-4)
    assert average["mse"] == pytest.approx(mse, rel=tolerance)


@pytest.mark.parametrize(("family", "link"), FAMILIES)
def test_one_row_is_its_prediction(family, link):
    """A middle category joins two thresholds' higher terms, whose covariance is exact only for a normal effect."""
    approximation = "ep" if family == "ordinal" else "quadrature"
    fit = slm.glmm("y ~ x + (1 | g)", grouped(family), family=family, link=link, approximation=approximation)
    for group in (3, 99):
        row = {"x": 0.7, "g": group}
        average = fit.average(row, variance="gls")
        prediction = fit.predict(row, variance="gls")
        assert_allclose(average[["estimate", "se"]], prediction[["estimate", "se"]], rtol=1e-4)
    if family != "ordinal":
        for random in (True, False):
            keywords = {"random": random, "variance": "gls", "df": "residual"}
            assert_allclose(fit.average(row, **keywords)[RESULTS], fit.predict(row, **keywords)[RESULTS], rtol=1e-4)


def test_averages_are_weighted_means_of_predictions(fit, data, census):
    predicted = fit.predict(census)["estimate"] * census["people"]
    by = ["region", "arm"]
    totals = fit.average(census, by=by, weights=census["people"][::-1], total=True)
    assert_allclose(totals["estimate"], predicted.groupby([census[name] for name in by]).sum(), rtol=1e-6)
    assert totals.index.names == by
    repeated = census.loc[census.index.repeat(census["people"])]
    assert_allclose(fit.average(repeated, by=by, total=True)[RESULTS], totals[RESULTS], rtol=1e-7)
    assert_allclose(fit.average(by="site")[RESULTS], fit.average(data, by="site")[RESULTS], rtol=1e-9)


def test_a_new_level_counts_once(linear):
    _, fit = linear
    rows = pd.DataFrame({"x": np.zeros(50), "item": 0})
    one = fit.average(rows.head(1).assign(g=99), variance="gls")["mse"].item()
    assert fit.average(rows.assign(g=99), variance="gls")["mse"].item() == pytest.approx(one)
    unlabelled = fit.average(rows.assign(g=None), variance="gls")["mse"].item()
    assert one - unlabelled == pytest.approx(fit.covariance("g").iloc[0, 0] * (1 - 1 / 50))


def test_an_unlabelled_row_is_one_subject_under_every_setting(fit, census):
    labelled = census.assign(g=np.arange(100, 208))
    for keywords in ({"at": {"arm": ["a", "c"]}, "compare": "difference"}, {"slope": "x"}):
        assert_allclose(fit.average(census.assign(g=None), **keywords), fit.average(labelled, **keywords), rtol=1e-6)


def test_comparisons_of_one_row_are_the_coefficients(fit):
    row = {"x": 0.3}
    at = {"arm": ["a", "c", "b"]}
    odds_ratios = fit.average(row, at=at, compare="odds_ratio", random=False)
    assert list(odds_ratios.index) == ["c", "b"]
    coefficients = fit.coefficients(exponentiate=True).loc[["arm[T.c]", "arm[T.b]"]]
    assert_allclose(odds_ratios[[*RESULTS, "p"]], coefficients[[*RESULTS, "p"]], rtol=1e-6)


def test_a_risk_difference_and_ratio_follow_the_delta_method(fit, data):
    beta = fit.fixef.to_numpy()
    X = [np.column_stack([np.tile([1, 0, drug], (len(data), 1)), data["x"]]) for drug in (0, 1)]
    risks = [special.expit(rows @ beta) for rows in X]
    gradients = [(risk * (1 - risk)) @ rows / len(data) for risk, rows in zip(risks, X, strict=True)]
    control, treated = np.mean(risks, axis=1)
    ratio = treated / control
    wanted = {
        "difference": (treated - control, gradients[1] - gradients[0]),
        "ratio": (ratio, ratio * (gradients[1] / treated - gradients[0] / control)),
    }
    for compare, (estimate, gradient) in wanted.items():
        table = fit.average(at={"arm": ["a", "c"]}, compare=compare, random=False)
        assert_allclose(table.loc["c", ["estimate", "mse"]], [estimate, gradient @ fit.vcov() @ gradient], rtol=1e-6)


def test_a_slope_is_the_limit_of_differences(data):
    fit = slm.glmm("y ~ x + I(x ** 2) + (1 | g)", data, family="binomial")
    slope = fit.average(at={"x": 0.5}, slope="x").iloc[0]
    difference = fit.average(at={"x": [0.499, 0.501]}, compare="difference").iloc[0]
    assert_allclose(slope[RESULTS], difference[RESULTS] / 0.002, rtol=1e-4)
    by_arm = fit.average(slope="x", by="arm")["estimate"]
    assert_allclose(fit.average(slope="x", by="arm", compare="difference")["estimate"], by_arm[1:] - by_arm["a"])


def test_limits_stay_within_the_range(fit):
    rows = pd.DataFrame({"x": [-9.0, -8, 8, 9], "end": [0, 0, 1, 1], "arm": "a", "g": [98, 98, 99, 99]})
    totals = fit.average(rows, by="end", total=True)
    assert (totals["estimate"] - 2 * totals["se"]).iloc[0] < 0 < totals["lower"].iloc[0]
    assert (totals["estimate"] + 2 * totals["se"]).iloc[1] > 2 > totals["upper"].iloc[1]


def test_ordinal_shares_add_up():
    fit = slm.glmm("y ~ x + (1 | g)", grouped("ordinal"), family="ordinal")
    shares = fit.average(by="arm")
    assert shares.index.names == ["arm", "category"]
    assert_allclose(shares["estimate"].groupby("arm").sum(), 1)
    assert fit.average(slope="x")["estimate"].sum() == pytest.approx(0, abs=1e-9)


def test_long_sums_are_solved_in_batches_with_the_same_result(fit, census, monkeypatch):
    together = fit.average(census, by="g")
    monkeypatch.setattr(tables, "_MOST_PAIRS", 0)
    monkeypatch.setattr(tables, "_MOST_PAIRS_AN_ENTRY", 0)
    assert_allclose(fit.average(census, by="g"), together, rtol=1e-6)


def test_sums_that_share_their_fixed_columns_are_not_solved_one_by_one():
    """That would take a time that grows with the square of the number of hospitals."""
    hospitals = sp.hstack([sp.identity(3000), np.ones((3000, 60))], "csr")
    assert not tables._has_many_pairs(hospitals, random_width=3000)
    regions = sp.kron(sp.identity(20), np.ones((1, 1000)), "csr")
    assert tables._has_many_pairs(regions, random_width=20_000)


def test_a_separated_arm_has_no_error(data):
    with pytest.warns(slm.ModelWarning):
        fit = slm.glmm("y ~ arm + x + (1 | g)", data.assign(y=data["y"] * (data["arm"] != "c")), family="binomial")
    risks = fit.average(at={"arm": ["a", "b", "c"]})
    assert risks.loc["c", "estimate"] == 0
    assert list(risks["se"].isna()) == [False, False, True]
    differences = fit.average(at={"arm": ["a", "b", "c"]}, compare="difference")
    assert list(differences["se"].isna()) == [False, True]
    assert fit.average()["se"].item() > 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"at": {"age": 1}}, "at= names 'age'"),
        ({"at": {"arm": []}}, "needs a value for 'arm'"),
        ({"at": {"arm": "z"}}, "never saw the level"),
        ({"at": {"arm": "a"}, "by": "arm"}, "in both by= and at="),
        ({"compare": "ratio"}, "two or more averages"),
        ({"compare": "odds_ratio", "by": "arm", "total": True}, "is for means of probabilities"),
        ({"slope": "arm"}, "takes 'arm' as labels"),
        ({"slope": "g"}, "takes 'g' as labels"),
        ({"weights": "x"}, "not a finite number of 0 or more"),
        ({"weights": [1, 2]}, "one number for each of the 400 rows"),
        ({"weights": "y", "by": "y"}, "add up to zero"),
        ({"data": {"x": [1, None], "arm": ["a", "a"], "g": [1, 1]}}, "row 1 has a missing value"),
        ({"data": {"x": 1, "arm": "a", "g": 99}, "variance": "bootstrap"}, "an average over new groups"),
    ],
)
def test_refusals(fit, keywords, message):
    with pytest.raises(slm.Error, match=message):
        fit.average(**keywords)


@pytest.mark.parametrize("kind", ["sar", "car"])
def test_a_disease_map_borrows_from_neighbours(shared, kind):
    folder = shared / "glmm" / "lip_cancer"
    districts = pd.read_csv(folder / "data.csv")
    links = pd.read_csv(folder / "neighbours.csv")
    unsampled = districts["district"].isin([5, 49])  # with high rates around the first, and low around the second
    counted = districts.assign(observed=districts["observed"].mask(unsampled))
    formula = "observed ~ aff + offset(log(expected)) + (1 | gr(district, cov=W))"
    fit = slm.glmm(formula, counted, family="poisson", covariances={"W": slm.Neighbours(links, kind=kind)})

    risks = fit.average(districts, by="district", at={"expected": 1}).droplevel("expected")
    predicted = fit.predict(districts.assign(expected=1))
    assert_allclose(risks["estimate"], predicted["estimate"], rtol=1e-6)
    synthetic = fit.average(districts, by="district", at={"expected": 1}, random=False).droplevel("expected")
    assert risks.loc[5, "estimate"] > 1.5 * synthetic.loc[5, "estimate"]
    assert risks.loc[49, "estimate"] < synthetic.loc[49, "estimate"]

    # The score of the intercept makes the fitted total the observed one, which is Poisson.
    total = fit.average(total=True).iloc[0]
    assert total["estimate"] == pytest.approx(counted["observed"].sum(), rel=0.002)
    assert total["mse"] == pytest.approx(counted["observed"].sum(), rel=0.1)

    ratios = fit.standardized_ratios("district", data=counted)
    assert list(ratios.index[ratios["observed"].isna()]) == [5, 49]
    assert_allclose(ratios["estimate"], risks["estimate"] / synthetic["estimate"], rtol=1e-6)


def test_a_forecast_of_one_row_is_its_prediction():
    rng = np.random.default_rng(5)
    g, time = np.divmod(np.arange(600) // 4, 5)
    course = rng.multivariate_normal(np.zeros(5), 0.6 ** np.abs(np.subtract.outer(range(5), range(5))), 30)
    data = pd.DataFrame({"g": g, "time": time, "y": rng.poisson(np.exp(course[g, time]))})
    row = {"g": 2, "time": 5}
    linear = slm.lmm("y ~ 1 + ar1(0 + time | g)", data)
    assert_allclose(linear.average(row), linear.predict(row), rtol=1e-6)
    counts = slm.glmm("y ~ 1 + ar1(0 + time | g)", data, family="poisson")
    columns = ["estimate", "mse"]
    assert_allclose(
        counts.average(row, variance="gls")[columns], counts.predict(row, variance="gls")[columns], rtol=1e-6
    )


def test_traits_are_not_added_up_in_silence():
    data = grouped("poisson")
    fit = slm.lmm("cbind(x, y) ~ 0 + trait + (0 + at(trait, 'y') | g)", data)
    assert fit.average(data, by="trait").loc["x", "estimate"] == pytest.approx(data["x"].mean())
    with pytest.warns(slm.ModelWarning, match="adds up different traits"):
        fit.average(data)
