"""Least-squares means against averages of predictions over an explicit grid, and their differences."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparselmm as slm
from tests import simulated

NUMBERS = ["estimate", "se", "df"]


@pytest.fixture(scope="module")
def data():
    table = simulated.trial(n=60)
    number = table["id"].str[1:].astype(int)
    return table.assign(sex=np.where(number % 5 < 2, "F", "M"), week=2 * table["visit"].str[1].astype(int))


@pytest.fixture(scope="module")
def fit(data):
    return slm.mmrm("y ~ arm * visit + arm * sex + base + cs(visit | id)", data)


def grid_mean(fit, data, by, weight=lambda grid: 1.0, **fixed):
    columns = [name for name in ("arm", "visit", "sex") if name in data]
    grid = pd.MultiIndex.from_product([sorted(set(data[name])) for name in columns], names=columns).to_frame(False)
    grid = grid.assign(**{"base": data["base"].mean(), **fixed})
    grid["w"] = weight(grid)
    grid["wy"] = grid["w"] * fit.predict(grid, random=False, variance=None)["estimate"]
    sums = grid.groupby(by[::-1])[["wy", "w"]].sum()
    return sums["wy"] / sums["w"]


def test_equal_weights_and_covariates(fit, data):
    assert_allclose(fit.emmeans("arm")["estimate"], grid_mean(fit, data, ["arm"]))
    assert_allclose(fit.emmeans("arm", at={"base": 2})["estimate"], grid_mean(fit, data, ["arm"], base=2))


def test_cells_of_several_factors(fit, data):
    cells = fit.emmeans(["arm", "visit"])
    assert_allclose(cells["estimate"], grid_mean(fit, data, ["arm", "visit"]))
    pd.testing.assert_frame_equal(cells, fit.emmeans("arm", by="visit"))
    pairs = fit.differences(["arm", "visit"])
    assert len(pairs) == 28 and list(pairs.columns[:3]) == ["arm", "visit", "reference"]
    means = cells.set_index(["arm", "visit"])["estimate"]
    assert_allclose(pairs["estimate"], [means[r.arm, r.visit] - means[r.reference] for r in pairs.itertuples()])
    against = fit.differences(["arm", "visit"], reference=("control", "v4"))
    assert_allclose(against[NUMBERS].iloc[-1], fit.differences("arm", by="visit")[NUMBERS].iloc[-1])


def test_chosen_levels(fit, data):
    late = {"visit": ["v3", "v4"]}
    expected = grid_mean(fit, data, ["arm"], lambda grid: 1.0 * grid["visit"].isin(late["visit"]))
    assert_allclose(fit.emmeans("arm", at=late)["estimate"], expected)
    assert_allclose(fit.emmeans("arm", by="visit", at=late)[NUMBERS], fit.emmeans("arm", by="visit")[NUMBERS][4:])
    by_hand = "arm[T.test] + (arm[T.test]:visit[T.v3] + arm[T.test]:visit[T.v4] + arm[T.test]:sex[T.M]) / 2"
    assert_allclose(fit.differences("arm", at=late)[NUMBERS], fit.contrast(by_hand)[NUMBERS])
    numbered = slm.mmrm("y ~ arm * factor(week) + arm * sex + base + cs(week | id)", data)
    assert_allclose(numbered.emmeans("arm", at={"week": [6.0, "8"]})["estimate"], expected, rtol=1e-6)


def test_supplied_and_proportional_weights(fit, data):
    expected = grid_mean(fit, data, ["arm"], lambda grid: grid["sex"].map({"F": 3, "M": 1}))
    for given in ({"M": 0.25, "F": 0.75}, [3, 1], pd.Series({"F": 6, "M": 2})):
        assert_allclose(fit.emmeans("arm", weights={"sex": given})["estimate"], expected)
    for at, rows in (({}, data), ({"visit": ["v1", "v4"]}, data[data["visit"].isin(["v1", "v4"])])):
        counts = rows.groupby(["visit", "sex"]).size()

        def frequency(grid, counts=counts):
            return [counts.get(cell, 0) for cell in zip(grid["visit"], grid["sex"], strict=True)]

        found = fit.emmeans("arm", weights="proportional", at=at)
        assert_allclose(found["estimate"], grid_mean(fit, data, ["arm"], frequency))


def test_a_margin_and_equivalence(fit):
    estimate, se, df = fit.differences("arm")[NUMBERS].iloc[0]
    margin = fit.differences("arm", null=-0.5, alternative="greater").iloc[0]
    assert_allclose([margin["t"], margin["p"]], [(estimate + 0.5) / se, stats.t.sf((estimate + 0.5) / se, df)])
    assert margin["upper"] == np.inf and margin["lower"] == pytest.approx(estimate - stats.t.ppf(0.95, df) * se)
    both = fit.differences("arm", equivalence=(-0.5, 0.9), level=0.9).iloc[0]
    sides = [fit.differences("arm", null=m, alternative=a)["p"][0] for m, a in ((-0.5, "greater"), (0.9, "less"))]
    assert both["p"] == pytest.approx(max(sides)) and both["lower"] == pytest.approx(margin["lower"])
    assert fit.differences("arm", equivalence=(-9, both["upper"]))["p"][0] == pytest.approx(0.05)


def test_tests_on_the_integrated_distribution(fit):
    options = {"variance": "integrated", "replicates": 200}
    both = fit.differences("arm", level=0.9, **options).iloc[0]
    one = fit.differences("arm", null=both["lower"], alternative="greater", **options)
    assert_allclose(one.loc[0, ["p", "lower"]].astype(float), [0.05, both["lower"]], rtol=1e-6)
    assert "sampling_error" in one.attrs
    assert fit.differences("arm", equivalence=(-9, both["upper"]), **options)["p"][0] == pytest.approx(0.05)


@pytest.mark.parametrize("outcome", ["log(pk)", "log10(pk)", "log(pk, 3)"])
def test_ratios_of_geometric_means(data, fit, outcome):
    logged = slm.mmrm(fit.formula.replace("y ~", f"{outcome} ~"), data.assign(pk=np.exp(data["y"])))
    ratio, plain = logged.differences("arm", ratio=True), fit.differences("arm")
    assert_allclose(ratio[["estimate", "lower", "upper"]], np.exp(plain[["estimate", "lower", "upper"]]), rtol=1e-6)
    assert_allclose(ratio[["p", "se"]], plain[["p", "se"]] * [1, ratio["estimate"][0]], rtol=1e-6)
    within = logged.differences("arm", ratio=True, equivalence=(0.5, 3))["p"]
    assert_allclose(within, fit.differences("arm", equivalence=np.log([0.5, 3]))["p"], rtol=1e-6)


@pytest.mark.parametrize("adjust", ["bonferroni", "holm", "tukey"])
def test_adjustments_within_each_level_of_by(fit, adjust):
    plain, found = (fit.differences("visit", by="arm", adjust=each).iloc[6:] for each in (None, adjust))
    expected = {
        "bonferroni": np.minimum(6 * plain["p"], 1),
        "holm": np.minimum((plain["p"].sort_values() * np.arange(6, 0, -1)).cummax().sort_index(), 1),
        "tukey": stats.studentized_range.sf(np.sqrt(2) * plain["t"].abs(), 4, plain["df"]),
    }
    assert_allclose(found["p"], expected[adjust], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": {"visit": ["v9"]}}, "'v9' is not a level"),
        ({"at": {"visit": []}}, "one value or a list"),
        ({"at": {"bse": 1}}, "Did you mean 'base'"),
        ({"at": {"base": "high"}}, "finite numbers"),
        ({"at": {"base": [1, 2]}}, "Name it in by="),
        ({"at": {"base": pd.Timestamp("2020-01-01")}}, "holds plain numbers"),
        ({"weights": {"arm": [1, 2]}}, "averaged over"),
        ({"weights": {"sex": [1, -1]}}, "None may be negative"),
        ({"weights": {"sex": [1, 1, 1]}}, "list of 2 numbers"),
        ({"weights": "cells"}, "Choose from 'equal'"),
        ({"by": "arm"}, "named twice"),
        ({"by": [3]}, "name of a variable"),
        ({"reference": "Test"}, "Did you mean 'test'"),
        ({"ratio": True}, r"log\(y\)"),
        ({"equivalence": (1, -1)}, r"\(low, high\)"),
        ({"equivalence": (-1, 1), "null": 1}, "Leave out null="),
        ({"null": np.inf}, "finite number"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises(slm.Error, match=message):
        fit.differences("arm", **options)


def test_numbered_visits_and_the_advice(data):
    with pytest.warns(slm.ModelWarning, match=r"one straight line.*factor\(week\).*I\(week\)"):
        line = slm.mmrm("y ~ arm * week + cs(week | id)", data)
    assert slm.mmrm("y ~ arm * I(week) + cs(week | id)", data).deviance == pytest.approx(line.deviance)
    with pytest.warns(slm.ModelWarning, match=r"lie on one fitted line.*factor\(week\).*at="):
        listed = line.differences("arm", by="week")
    assert_allclose(line.differences("arm", by="week", at={"week": [2, 4, 6, 8]})[NUMBERS], listed[NUMBERS])
    two = slm.mmrm("y ~ dose * visit + cs(visit | id)", data.assign(dose=10 * (data["arm"] == "test")))
    assert len(two.differences("dose")) == 1


def test_a_clda_averages_over_the_later_visits(data):
    fit = slm.clda(data, outcome="y", subject="id", visit="visit", arm="arm", baseline="v1", covariance="cs")
    each = fit.differences("arm", by="visit")["estimate"]
    assert fit.differences("arm")["estimate"][0] == pytest.approx(each[1:].mean())
    counts = data["visit"].value_counts().sort_index()
    assert fit.differences("arm", weights="proportional")["estimate"][0] == pytest.approx(
        np.average(each[1:], weights=counts[1:])
    )
    assert fit.differences("arm", at={"visit": ["v1", "v4"]})["estimate"][0] == pytest.approx(each[3] / 2)
    assert fit.anova(by="visit")["visit"].tolist() == ["v2", "v3", "v4"]


@pytest.mark.parametrize("flag", ["flag", "I(base > 0)"])
def test_a_boolean_in_an_interaction(data, flag):
    table = data.assign(flag=data["base"] > 0)
    fit = slm.lmm(f"y ~ arm * {flag} + (1 | id)", table)
    for ask in (fit.anova, lambda: fit.emmeans("arm"), lambda: fit.differences("arm")):
        with pytest.warns(slm.ModelWarning, match="is the number 0 or 1.*factor"):
            ask()
    cells = fit.predict({"arm": "test", "flag": [False, True], "base": [-1, 1]}, random=False)["estimate"]
    advised = slm.lmm(f"y ~ arm * factor({flag}) + (1 | id)", table)
    assert advised.emmeans("arm")["estimate"][1] == pytest.approx(cells.mean())
    assert fit.emmeans("arm", at={"flag": True} if flag == "flag" else {"base": 1})["estimate"][1] == pytest.approx(
        cells[1]
    )
    assert len(slm.lmm(f"y ~ arm + {flag} + (1 | id)", table).anova()) == 2


def test_a_covariate_of_one_level_only(data):
    table = data.assign(base=data["base"].where(data["visit"] == "v4"))
    fit = slm.lmm("y ~ visit + arm + at(visit, 'v4'):base + (1 | id)", table)
    assert_allclose(fit.emmeans("visit")["estimate"], grid_mean(fit, table, ["visit"]))
    assert_allclose(fit.emmeans("arm")["estimate"], grid_mean(fit, table, ["arm"]))


def test_a_covariates_value_settles_a_factor_made_from_it(data):
    fit = slm.lmm("y ~ arm + base + cut(base, 3) + (1 | id)", data)
    means = fit.emmeans("arm", by="base", at={"base": [-1, 1.5]})
    assert_allclose(means["estimate"], fit.predict(means, random=False)["estimate"])


def test_an_instant_counts_wherever_it_is_given(data):
    table = data.assign(when=pd.Timestamp("2024-03-01 23:00", tz="UTC") + pd.to_timedelta(7 * data["week"], "D"))
    instant = table["when"].min()
    line, levels = slm.lmm("y ~ arm * when + (1 | id)", table), slm.lmm("y ~ arm * factor(when) + (1 | id)", table)
    expected = line.predict({"arm": ["control", "test"], "when": instant}, random=False)["estimate"]
    plain = instant.tz_localize(None)
    for given in (instant.tz_convert("Asia/Tokyo"), plain.to_datetime64(), plain.to_pydatetime(), instant.isoformat()):
        assert_allclose(line.emmeans("arm", at={"when": given})["estimate"], expected)
        assert_allclose(
            levels.emmeans("arm", at={"when": given})[NUMBERS], levels.emmeans("arm", by="when")[NUMBERS][:2]
        )
        assert_allclose(levels.differences("when", reference=given)[NUMBERS], levels.differences("when")[NUMBERS][:3])
        clda = slm.clda(table, outcome="y", subject="id", visit="when", arm="arm", baseline=given, covariance="cs")
        assert clda.differences("arm", by="when")["estimate"][0] == 0
    days = [datetime.date(2024, 4, 1), datetime.date(2024, 4, 3)]
    rise = line.differences("when", at={"when": days, "arm": "control"}, reference=pd.Timestamp(days[0]))
    assert rise["when"].tolist() == days[1:] and rise["estimate"][0] == pytest.approx(2 * line.fixef["when"])


@pytest.fixture(scope="module")
def varieties():
    rng = np.random.default_rng(2)
    table = pd.MultiIndex.from_product([range(12), list("xyz"), range(2)], names=["gen", "env", "rep"]).to_frame(False)
    table["kind"] = np.where(table["gen"] < 4, "check", "new")
    cell = rng.normal(size=(12, 3))[table["gen"], table["env"].map("xyz".index)]
    table["y"] = rng.normal(0, 2, 12)[table["gen"]] + cell + 2 * (table["env"] == "y") + rng.normal(0, 0.5, 72)
    return table.drop([3, 20, 41])


def test_means_of_a_random_genotype(varieties):
    fit = slm.lmm("y ~ env + (1 | gen) + (1 | gen:env)", varieties)
    average = {"Intercept": 1, "env[T.y]": 1 / 3, "env[T.z]": 1 / 3}
    expected = fit.contrast([average | {("gen", level): 1} for level in range(12)])
    assert_allclose(fit.emmeans("gen")[NUMBERS], expected[NUMBERS])
    cells = fit.emmeans("gen", by="env")
    assert_allclose(cells[["estimate", "se"]], fit.predict(cells)[["estimate", "se"]], rtol=1e-6)
    pair = fit.contrast({("gen", 5): 1, ("gen", 0): -1})
    assert_allclose(fit.differences("gen", reference=0)[NUMBERS].iloc[[4]], pair[NUMBERS])
    assert_allclose(fit.emmeans("env")["estimate"], fit.predict({"env": list("xyz")}, random=False)["estimate"])


def test_a_random_genotype_keeps_its_own_kind_and_averages_its_environments(varieties):
    fit = slm.lmm("y ~ env + kind + cs(0 + env | gen)", varieties)
    cells = varieties[["gen", "env", "kind"]].drop_duplicates()
    expected = fit.predict(cells, variance=None)["estimate"].groupby(cells["gen"]).mean()
    assert_allclose(fit.emmeans("gen")["estimate"], expected)


def test_tukey_in_a_disconnected_design_falls_back_on_bonferroni():
    plots = pd.DataFrame({"block": np.repeat(list("pqrstu"), 4), "variety": list("ab") * 6 + list("cd") * 6})
    plots["y"] = np.random.default_rng(0).normal(size=len(plots))
    with pytest.warns(slm.ModelWarning, match="aliased"):
        fit = slm.lmm("y ~ variety + block", plots)
    with pytest.warns(slm.ModelWarning, match="not estimable"):
        pairs = fit.differences("variety", adjust="tukey").dropna(subset="estimate")
    assert len(pairs) == 2
    assert_allclose(pairs["upper"] - pairs["estimate"], stats.t.ppf(1 - 0.05 / 4, pairs["df"]) * pairs["se"])
