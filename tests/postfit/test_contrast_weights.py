"""Contrasts of least-squares means with the user's own weights."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm

NUMBERS = ["estimate", "se", "df", "t", "p", "lower", "upper"]
INTERACTION = {("c", "M"): 1, ("a", "M"): -1, ("c", "F"): -1, ("a", "F"): 1}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"dose": rng.choice(list("abc"), 300), "sex": rng.choice(["F", "M"], 300)})
    site = rng.integers(15, size=300)
    eta = (table["dose"] == "c") * 0.8 + rng.normal(size=15)[site] * 0.8
    return table.assign(site=site, y=eta + rng.normal(size=300), event=eta + rng.logistic(size=300) > 0.5)


@pytest.fixture(scope="module")
def fit(data):
    return slm.lmm("y ~ dose * sex + (1 | site)", data)


def test_a_difference_of_differences_is_the_interaction(fit):
    with pytest.warns(slm.ModelWarning, match="'as a list' was read with 'dose' changing fastest"):
        table = fit.differences(["dose", "sex"], contrasts={"by level": INTERACTION, "as a list": [1, 0, -1, -1, 0, 1]})
    assert table["contrast"].tolist() == ["by level", "as a list"]
    assert_allclose(table[NUMBERS], fit.coefficients().iloc[[-1, -1]][NUMBERS])


def test_weights_apply_to_the_rows_of_emmeans_within_each_level_of_by(fit):
    weights = {"curve": [1, -2, 1], "mean": pd.Series({"c": 0.75, "a": 0.25})}
    table = fit.differences("dose", by="sex", contrasts=weights)
    means = fit.emmeans("dose", by="sex")["estimate"].to_numpy().reshape(2, 3)
    assert table[["contrast", "sex"]].to_numpy().tolist() == [[name, sex] for sex in "FM" for name in weights]
    assert_allclose(table["estimate"], (means @ np.array([[1, -2, 1], [0.25, 0, 0.75]]).T).ravel())


@pytest.mark.parametrize(
    "keywords", [{"adjust": "holm"}, {"ratio": True, "null": 1.5}, {"scale": "response", "alternative": "less"}]
)
def test_pairs_written_as_weights_give_the_same_tests(data, keywords):
    fit = slm.glmm("event ~ dose * sex + (1 | site)", data, family="binomial")
    written = fit.differences("dose", by="sex", contrasts={"b": [-1, 1, 0], "c": {"c": 1, "a": -1}}, **keywords)
    assert_allclose(written[NUMBERS], fit.differences("dose", by="sex", reference="a", **keywords)[NUMBERS])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"contrasts": {"t": [-1, 1]}}, "2 weights for 3 means"),
        ({"contrasts": {"t": {"z": 1}}}, "'z' is not a level"),
        ({"contrasts": {"a": 1, "b": -1}}, "Name each contrast"),
        ({"contrasts": {"t": [0, 0, 0]}}, "not all zero"),
        ({"contrasts": {"t": [np.nan, 0, 1]}}, "finite"),
        ({"contrasts": {}}, "is empty"),
        ({"contrasts": {"t": [-1, 0, 1]}, "reference": "a"}, "Leave reference= out"),
        ({"contrasts": {"t": [-1, 0, 1]}, "adjust": "tukey"}, "use adjust='holm'"),
    ],
)
def test_bad_weights_are_refused(fit, keywords, message):
    with pytest.raises(slm.Error, match=message):
        fit.differences("dose", **keywords)


def test_a_ratio_needs_weights_that_sum_to_zero(data):
    fit = slm.lmm("log(y) ~ dose + (1 | site)", data.assign(y=np.exp(data["y"])))
    with pytest.raises(slm.Error, match="do not sum to zero"):
        fit.differences("dose", contrasts={"t": [1, 1, -1]}, ratio=True)


def test_a_contrast_of_separated_means_is_infinite_or_else_undecided(data):
    with pytest.warns(slm.ModelWarning):
        fit = slm.glmm(
            "event ~ dose + (1 | site)", data.assign(event=data["event"] | (data["dose"] != "a")), family="binomial"
        )
    with pytest.warns(slm.ModelWarning, match="not estimable"):
        table = fit.differences("dose", contrasts={"rest": [-2, 1, 1], "curve": [1, -2, 1]})
    assert_allclose(table["estimate"], [np.inf, np.nan])


def test_a_list_that_sas_would_read_otherwise_is_shown_in_both_readings(fit):
    weights = [1, -1, 0, 0, -2, 2]
    with pytest.warns(slm.ModelWarning) as caught:
        fit.differences(["dose", "sex"], contrasts={"w": weights})
    ours, sas = map(ast.literal_eval, re.findall("{.*?}", str(caught[0].message)))
    assert ours == {("a", "F"): 1, ("b", "F"): -1, ("b", "M"): -2, ("c", "M"): 2}
    assert sas == {("a", "F"): 1, ("a", "M"): -1, ("c", "F"): -2, ("c", "M"): 2}
    fit.differences(["dose", "sex"], contrasts={"ours": ours, "the same in both orders": [-1, 0, 0, 0, 0, 1]})
