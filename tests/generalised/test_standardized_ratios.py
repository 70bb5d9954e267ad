"""`standardized_ratios`: against lme4's, against dense transcriptions, and under other spellings of the same data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm
from tests.dense import averages as dense

from .outcomes import grouped

RESULTS = ["n", "observed", "expected", "predicted", "estimate", "se", "lower", "upper", "rate"]


@pytest.fixture(scope="module")
def data():
    return grouped("binomial", groups=20, rows=600, seed=4)


@pytest.fixture(scope="module")
def fit(data):
    return slm.glmm("y ~ arm + (1 | g)", data, family="binomial")


def test_medpar_has_the_ratios_of_lme4(shared):
    folder = shared / "glmm" / "medpar"
    stays = pd.read_csv(folder / "data.csv")
    reference = pd.read_csv(folder / "providers.csv", index_col="provnum")
    fit = slm.glmm("died ~ hmo + white + age80 + factor(type) + (1 | provnum)", stays, family="binomial")
    ratios = fit.standardized_ratios("provnum")
    pd.testing.assert_frame_equal(ratios[["n", "observed"]], reference[["n", "observed"]])
    assert_allclose(ratios["expected"], reference["expected"], rtol=1e-5)
    assert_allclose(ratios[["predicted", "estimate"]], reference[["predicted", "ratio"]], rtol=0.01)
    assert_allclose(ratios["rate"], ratios["estimate"] * stays["died"].mean())


def test_a_linear_ratio_follows_the_delta_method():
    data = grouped("gamma", rows=300).assign(y=lambda table: 5 + np.log(table["y"]))
    fit = slm.lmm("y ~ x + (1 | g) + (1 | item)", data)
    variances = [fit.covariance(term).iloc[0, 0] for term in ("g", "item", "residual")]
    X = np.column_stack([np.ones(len(data)), data["x"]])
    Z = np.column_stack([np.eye(20)[data["g"]], np.eye(8)[data["item"]]])
    effects, covariance = dense.henderson(X, Z, data["y"], np.diag(np.repeat(variances[:2], [20, 8])), variances[2])
    predicted = Z[:, :20].T @ np.column_stack([X, Z])
    expected = predicted * np.repeat([1, 0, 1], [2, 20, 8])
    ratio = predicted @ effects / (expected @ effects)
    gradients = (predicted - ratio[:, None] * expected) / (expected @ effects)[:, None]
    ratios = fit.standardized_ratios("g", variance="gls")
    assert_allclose(ratios["estimate"], ratio, rtol=1e-8)
    assert_allclose(ratios["mse"], np.diag(gradients @ covariance @ gradients.T), rtol=1e-7)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_the_ratio_of_a_count_is_the_exponential_of_the_effect(family):
    """Exactly so where the effect's conditional distribution is normal, as it is under expectation propagation."""
    data = grouped(family, rows=400).assign(years=np.tile([1.0, 3.0], 200))
    fit = slm.glmm("y ~ x + offset(log(years)) + (1 | g)", data, family=family, approximation="ep")
    keywords = {"variance": "gls", "df": "residual"}
    ratios = fit.standardized_ratios("g", **keywords)
    assert_allclose(ratios[["lower", "upper"]], np.exp(fit.ranef(**keywords)[["lower", "upper"]]), rtol=1e-5)
    assert_allclose(ratios["rate"], ratios["estimate"] * data["y"].sum() / data["years"].sum())


def test_flags_and_limits(fit):
    ratios = fit.standardized_ratios("g")
    effects = fit.ranef()
    assert set(ratios["flag"]) == {"high", "low", ""}
    assert list(ratios["flag"] == "high") == list(ratios["lower"] > 1)
    assert list(ratios["flag"] == "low") == list(ratios["upper"] < 1)
    assert list(ratios["flag"] != "") == list(effects["estimate"].abs() > 2.3 * effects["se"])
    extreme = fit.standardized_ratios("g", level=0.999999)
    assert (extreme["lower"] > 0).all()
    assert (extreme["upper"] < extreme["n"] / extreme["expected"]).all()
    assert "flag" not in fit.standardized_ratios("g", variance=None)


def test_every_spelling_of_the_outcome_gives_the_same_ratios(fit, data):
    wanted = fit.standardized_ratios("g")[RESULTS]
    cells = data.groupby(["g", "arm"])["y"].agg(events="sum", trials="size", share="mean").reset_index()
    patterns = data.groupby(["g", "arm", "y"]).size().rename("cases").reset_index()
    spellings = [
        ("cbind(events, trials - events)", cells, None),
        ("share", cells, "trials"),
        ("y", patterns, "cases"),
        ("y", data.assign(y=np.where(data["y"], "yes", "no")), None),
    ]
    for outcome, table, weights in spellings:
        other = slm.glmm(f"{outcome} ~ arm + (1 | g)", table, family="binomial", weights=weights)
        assert_allclose(other.standardized_ratios("g")[RESULTS], wanted, rtol=1e-3)
        assert_allclose(other.standardized_ratios("g", data=table)[RESULTS], wanted, rtol=1e-3)
    survivors = table[table["y"] == "no"]
    assert (other.standardized_ratios("g", data=survivors)["observed"] == 0).all()


def test_a_row_of_weight_zero_adds_no_events(data):
    weighted = data.assign(w=np.random.default_rng(0).integers(3, size=len(data)))
    fit = slm.glmm("y ~ arm + (1 | g)", weighted, family="binomial", weights="w")
    of_table = fit.standardized_ratios("g", data=weighted)
    assert_allclose(of_table["observed"], (weighted["w"] * weighted["y"]).groupby(weighted["g"]).sum())
    assert_allclose(of_table[RESULTS], fit.standardized_ratios("g")[RESULTS])


def test_new_cases_need_no_outcome(fit):
    ratios = fit.standardized_ratios("g", data={"g": [0, 99, 99], "arm": ["a", "a", "b"]})
    assert list(ratios.index) == [0, 99]
    assert ratios["observed"].isna().all()
    assert ratios.loc[99, "lower"] < 1 < ratios.loc[99, "upper"]


def test_limits_stay_open_where_the_variance_is_zero():
    data = pd.DataFrame({"g": np.arange(1200) // 60, "y": np.arange(1200) % 4 == 0})
    data.loc[[1, 61, 121], "y"] = True
    with pytest.warns(slm.ModelWarning, match="zero|boundary"):
        fit = slm.glmm("y ~ 1 + (1 | g)", data, family="binomial")
    ratios = fit.standardized_ratios("g")
    assert_allclose(ratios["estimate"], 1)
    assert (ratios["lower"] < 0.97).all()
    assert (ratios["upper"] > 1.03).all()


def test_refusals(fit, data):
    with pytest.raises(slm.Error, match="no random term 'hospital'"):
        fit.standardized_ratios("hospital")
    with pytest.raises(slm.Error, match="row 1 has none"):
        fit.standardized_ratios("g", data={"g": [1, None], "arm": ["a", "a"]})
    with pytest.raises(slm.Error, match="an ordinal outcome"):
        slm.glmm("y ~ x + (1 | g)", grouped("ordinal"), family="ordinal").standardized_ratios("g")
    with pytest.raises(slm.Error, match="positive expected outcome"):
        slm.lmm("I(y - 2) ~ x + (1 | g)", data).standardized_ratios("g")
