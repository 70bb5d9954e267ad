"""Subgroups, margins, deltas by subject, formula terms, `pool` and saving, against analyses by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sparselmm as slm
from tests import simulated

FORMULA = "y ~ visit * arm + base + cs(visit | id)"
NUMBERS = ["estimate", "se", "df", "p", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    table = simulated.trial(n=36)[["id", "visit", "arm", "base", "y"]]
    number = pd.factorize(table["id"])[0]
    return table.assign(sex=np.where(number % 5 < 2, "F", "M"), age=30.0 + 7 * number % 23)


def impute(data, **options):
    return slm.impute(FORMULA, data, arm="arm", reference="control", strategy="JR", **options)


@pytest.fixture(scope="module")
def imputed(data):
    return impute(data)


def by_hand(rows):
    """The average difference in y ~ arm * log(age) + base, its variance, and the residual degrees of freedom."""
    treated = 1.0 * (rows["arm"] == "test")
    log_age = np.log(rows["age"])
    X = np.column_stack([np.ones(len(rows)), rows["base"], log_age, treated, treated * log_age])
    b, rss = np.linalg.lstsq(X, rows["y"], rcond=None)[:2]
    contrast = np.array([0, 0, 0, 1, log_age.mean()])
    df = len(X) - 5
    return contrast @ b, rss[0] / df * contrast @ np.linalg.inv(X.T @ X) @ contrast, df


TERMS = ["base", "arm * log(age)"]
LAST_OF_MEN = "visit == 'v4' and sex == 'M'"


def test_a_subgroups_jackknife_equals_imputing_without_each_subject(data, imputed):
    deltas = data.groupby("id")["age"].first() / 20
    estimates = []
    for subject in deltas.index:
        rest = impute(data[data["id"] != subject]).completed(delta=deltas.drop(subject))
        estimates.append(by_hand(rest.query(LAST_OF_MEN))[0])
    estimate = by_hand(imputed.completed(delta=deltas).query(LAST_OF_MEN))[0]
    se = np.sqrt((len(deltas) - 1) * np.var(estimates))
    row = imputed.differences(by="sex", null=1, delta=deltas[::-1], covariates=TERMS).query(LAST_OF_MEN).iloc[0]
    assert_allclose(row[["estimate", "se", "t"]].astype(float), [estimate, se, (estimate - 1) / se], rtol=1e-3)


def test_rubins_rules_in_a_subgroup_equal_pool_of_the_completed_tables(imputed):
    tables = imputed.completed(draws=6).query(LAST_OF_MEN)
    estimates, variances, df = np.transpose([by_hand(rows) for _, rows in tables.groupby("draw")])
    ours = imputed.differences(by="sex", covariates=TERMS, inference="rubin", draws=6).query(LAST_OF_MEN)
    assert_allclose(ours[NUMBERS], slm.pool(estimates, variances, df=df[0])[NUMBERS])


def test_pool_against_its_formulas():
    estimates = pd.DataFrame({"a": [1.2, 0.9, 1.5, 1.1], "b": [3.0, 3.0, 3.0, 3.0]})
    variances = pd.DataFrame({"b": [1.0] * 4, "a": [0.25, 0.24, 0.26, 0.29]})[::-1]
    between = 1.25 * estimates["a"].var()
    total = 0.26 + between
    old_df = 3 * (total / between) ** 2
    observed_df = 21 / 23 * 20 * (1 - between / total)
    assert_allclose(slm.pool(estimates, variances)["df"], [old_df, np.inf])
    df = old_df * observed_df / (old_df + observed_df)
    row = slm.pool(estimates, variances, df=20).loc["a"]
    assert_allclose(row[["se", "df", "upper"]], [total**0.5, df, 1.175 + stats.t.ppf(0.975, df) * total**0.5])
    for bad, message in [(([1], [1]), "two or more"), (([1, 2], [1]), "shape"), (([1, np.nan], [1, 1]), "missing")]:
        with pytest.raises(slm.Error, match=message):
            slm.pool(*bad)


def test_terms_and_deltas_reduce_to_the_plain_forms(data, imputed):
    plain = imputed.means(covariates=["base", "sex"], delta=2)
    deltas = 2.0 * (data.groupby("id")["arm"].first() == "test")
    assert_allclose(imputed.means(covariates="I(2 * base) + sex", delta=deltas[deltas > 0])[NUMBERS], plain[NUMBERS])


def test_the_tipping_point_of_a_margin(imputed):
    delta = imputed.tipping_point(visit="v4", null=-9)
    assert imputed.differences(delta=delta)["lower"].iloc[-1] == pytest.approx(-9)


def test_saved_imputations_answer_alike(data, tmp_path):
    extra = {"sex": data["sex"].astype("category"), "seen": pd.Timestamp("2020-01-02", tz="UTC"), "note": None}
    events = data.query("visit == 'v3'").iloc[:6][["id", "visit"]].assign(strategy=["JR", "CR", "MAR"] * 2)
    imputed = impute(data.assign(**extra).set_index("id"), events=events, method="ML")
    imputed.save(tmp_path / "trial.slm")
    loaded = slm.load(tmp_path / "trial.slm")
    options = {"by": "sex", "covariates": ["age"], "inference": "rubin", "draws": 4}
    pd.testing.assert_frame_equal(loaded.differences(**options), imputed.differences(**options))
    pd.testing.assert_frame_equal(loaded.completed(), imputed.completed())
    pd.testing.assert_frame_equal(loaded.events, imputed.events)
    loaded.fit.save(tmp_path / "model.slm")
    assert slm.load(tmp_path / "model.slm").deviance == pytest.approx(imputed.fit.deviance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "visit"}, "by cannot be"),
        ({"by": "age"}, "lack an arm"),
        ({"covariates": "(1 | sex)"}, "fixed terms only"),
        ({"covariates": "log(y)"}, "cannot use 'y'"),
        ({"delta": pd.Series({"nobody": 1.0})}, "not a subject"),
        ({"delta": pd.Series({"s001": np.nan})}, "missing"),
    ],
)
def test_bad_analyses(imputed, options, message):
    with pytest.raises(slm.Error, match=message):
        imputed.differences(**options)


@pytest.mark.parametrize("covariates", [["stress"], ["I(2 * stress)"]])
def test_a_covariate_that_changes_over_time_is_read_at_each_visit(imputed, covariates):
    every_visit = imputed.completed()
    every_visit["y"] = every_visit["y"].mask(every_visit.pop("imputed"))
    every_visit["stress"] = np.random.default_rng(0).normal(size=len(every_visit))
    with_stress = impute(every_visit)
    expected = []
    for _, rows in with_stress.completed().groupby("visit", observed=True):
        X = np.column_stack([np.ones(len(rows)), rows["stress"], rows["arm"] == "test"])
        expected.append(np.linalg.lstsq(X, rows["y"], rcond=None)[0][-1])
    assert_allclose(with_stress.differences(covariates=covariates)["estimate"], expected)
