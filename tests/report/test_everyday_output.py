"""A table of several fits, the figures of fixed effects, a fit in a notebook, and other packages' names."""

import copy
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm
from sparselmm.inference.estimators import choices
from sparselmm.report import notebook
from sparselmm.report.spreadsheet import inert
from sparselmm.runtime.other_names import _FUNCTIONS, _SPELLINGS


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(20), 10)
    x = rng.uniform(2, 6, 200)
    eta = x - 4 + rng.normal(size=20)[g]
    arm = rng.choice(["0", "<b>_$&"], 200)
    return pd.DataFrame({"g": g, "x": x, "arm": arm, "y": eta + rng.normal(size=200)}).assign(
        event=eta + rng.logistic(size=200) > 0
    )


@pytest.fixture(scope="module")
def fit(data):
    return slm.lmm("y ~ x + arm + (1 | g)", data)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_table_has_each_fits_numbers_in_its_own_column(data, fit):
    null = slm.lmm("y ~ (1 | g)", data)
    table = slm.side_by_side({"null": null, "full": fit})
    assert table.loc["x", "null"] == ""
    shown = [float(number) for number in re.findall(r"[-\d.]+", table.loc["x", "full"])]
    assert_allclose(shown, fit.coefficients().loc["x", ["estimate", "se"]], atol=1e-4)
    assert table.loc["AIC"].tolist() == [f"{null.aic:.1f}", f"{fit.aic:.1f}"]
    assert "REML fits differ in their fixed effects" in str(table)
    assert table.rename(index={"x": "Dose"}).to_latex() == table.to_latex().replace("\nx &", "\nDose &")
    assert "cannot be compared" not in str(slm.side_by_side([fit, fit]))


def test_users_text_stays_text(fit):
    table = slm.side_by_side({"50% <i>": fit})
    for html in (table.to_html(), table._repr_html_(), fit._repr_html_()):
        assert "&lt;b&gt;" in html
        assert "<b>" not in html and "<i>" not in html
    assert r"50\% \textless{}i\textgreater{}" in table.to_latex()


def test_a_large_fit_shows_its_estimates_without_computing_errors(fit, monkeypatch):
    assert ">se<" in fit._repr_html_()
    monkeypatch.setattr(notebook, "_MOST_ROWS", 10)
    html = fit._repr_html_()
    assert ">se<" not in html and f"{fit.fixef['x']:#.5g}" in html


def test_other_packages_names_lead_to_ours(fit):
    for name, advice in _SPELLINGS.items():
        with pytest.raises(AttributeError, match=re.escape(advice)):
            getattr(fit, name)
        assert all(hasattr(fit, ours) for ours in re.findall(r"fit\.(\w+)", advice))
    assert not hasattr(fit, "_ipython_canary_method_should_not_exist_")
    assert copy.copy(fit).deviance == fit.deviance


def test_the_coefficients_of_a_logistic_fit_are_drawn_as_odds_ratios(data, ax):
    fit = slm.glmm("event ~ x + arm + (1 | g)", data, family="binomial")
    fit.plot("coefficients", ax=ax, level=0.9)
    table = fit.coefficients(exponentiate=True, level=0.9).drop("Intercept")
    assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    assert_allclose([segment[:, 0] for segment in ax.collections[0].get_segments()], table[["lower", "upper"]])
    assert ax.get_xlabel() == "Odds ratio, with 90% interval"


@pytest.mark.parametrize(("fixed", "names"), [("0 + arm", None), ("1", None), ("x", ["Intercept", "x"])])
def test_odds_are_not_called_odds_ratios(data, ax, fixed, names):
    fit = slm.glmm(f"event ~ {fixed} + (1 | g)", data, family="binomial")
    fit.plot("coefficients", ax=ax, names=names)
    assert ax.get_xlabel() == "Exponentiated coefficient, with 95% interval"
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit.fixef))


def test_the_effects_figure_draws_the_populations_predictions(data, fit, ax):
    fit.plot("effects", ax=ax, factor="x", by="arm")
    for line, arm in zip(ax.lines, fit.emmeans("arm")["arm"], strict=True):
        x, y = line.get_data()
        assert_allclose(x[[0, -1]], [data["x"].min(), data["x"].max()])
        assert_allclose(y, fit.predict(pd.DataFrame({"x": x, "arm": arm}), random=False)["estimate"])


@pytest.fixture(scope="module")
def logistic(data):
    return slm.glmm("event ~ scale(x) + arm + (0 + scale(x) | g)", data, family="binomial", hold={"g": 0.3})


@pytest.fixture(scope="module")
def visits():
    """The visits are in a column called t, and one is called p."""
    rng = np.random.default_rng(1)
    y = np.outer(rng.normal(size=30), [1, 1, -1]) + rng.normal(size=(30, 3))
    return pd.DataFrame({"id": np.repeat(range(30), 3), "t": list("fmp") * 30, "y": y.ravel()})


def test_other_packages_functions_lead_to_ours(fit):
    for name, advice in {**_SPELLINGS, **_FUNCTIONS}.items():
        with pytest.raises(AttributeError, match=re.escape(advice)):
            getattr(slm, name)
        assert all(ours in slm.__all__ for ours in re.findall(r"slm\.(\w+)", advice))
        assert all(hasattr(fit, ours) for ours in re.findall(r"fit\.(\w+)", advice))
    trends = fit.average(slope="x", by="arm", random=False)
    assert_allclose(trends["estimate"], fit.fixef["x"])


def test_joined_names_get_the_spelling_that_works(data, fit):
    with pytest.raises(slm.Error, match=re.escape("emmeans(['arm', 'x'])")):
        fit.emmeans("arm*x")
    with pytest.raises(slm.Error, match=re.escape("emmeans(['arm'], by=['g'])")):
        fit.emmeans("pairwise ~ arm | g")
    nested = slm.lmm(
        "y ~ (1 | nation / region)", data.assign(nation=data["g"] // 4, region=data["g"]), hold={"nation": 1}
    )
    with pytest.raises(slm.Error, match="Did you mean 'nation:region'"):
        nested.ranef("region:nation")


def test_the_table_of_odds_ratios(fit, logistic):
    table = slm.side_by_side([logistic], exponentiate=True)
    shown = [float(number) for number in re.findall(r"[\d.]+", table.loc["scale(x)", "(1)"])]
    assert_allclose(shown, np.exp(logistic.coefficients().loc["scale(x)", ["estimate", "lower", "upper"]]), atol=1e-3)
    assert "to odds ratios" in table.attrs["remarks"][1]
    with pytest.raises(slm.Error, match="the outcome is 'y'"):
        slm.side_by_side([logistic, fit], exponentiate=True)


def test_a_density_is_not_compared_with_a_probability(data):
    fits = [slm.lmm("event ~ x", data, method="ML"), slm.glmm("event ~ x", data, family="binomial")]
    assert "others as discrete" in slm.side_by_side(fits).attrs["remarks"][-1]


@pytest.mark.parametrize("scale", ["link", "response"])
def test_means_are_drawn_on_either_scale(logistic, scale, ax):
    logistic.plot("emmeans", factor="arm", scale=scale, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), logistic.emmeans("arm", scale=scale)["estimate"])
    assert ("logit" in ax.get_ylabel()) == (scale == "link")


def test_an_ordinal_fits_probabilities_have_a_line_for_each_category(data, ax):
    fit = slm.glmm("grade ~ x + arm", data.assign(grade=np.digitize(data["y"], [-1, 1])), family="ordinal")
    fit.plot("emmeans", scale="response", ax=ax)
    assert len(ax.lines) == 3
    assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    with pytest.raises(slm.Error, match="Leave by= out"):
        fit.plot("effects", by="arm", scale="response", ax=ax)


def test_labels_may_have_the_names_of_results(visits, ax):
    fit = slm.mmrm("y ~ t + us(t | id)", visits)
    fit.plot("emmeans", ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), visits.groupby("t")["y"].mean())
    first_row = str(fit.summary()).split("Residual covariance\n")[1].splitlines()[1]
    assert_allclose([float(cell) for cell in first_row.split()[1:]], fit.covariance("residual").iloc[0], atol=1e-3)


def test_variances_that_mean_something_else_are_pointed_out(data, logistic, visits):
    with pytest.warns(slm.ModelWarning, match="had other constants"):
        slm.glmm(logistic.formula, data[data["x"] > 3], family="binomial", variances=logistic)
    slm.glmm(logistic.formula, data[data["x"] > 3], family="binomial", variances=logistic, coding=logistic)
    visits = visits.assign(t=[1, 2, 3] * 30)
    earlier = slm.lmm("y ~ 1", visits, residual="ar1h(t | id)")
    with pytest.warns(slm.ModelWarning, match="structure 'ar1h', and this model has 'csh'"):
        slm.lmm("y ~ 1", visits, residual="csh(t | id)", variances=earlier)


def test_a_minus_that_reaches_beyond_its_brackets_is_pointed_out(data):
    with pytest.warns(slm.ModelWarning, match="also removes 'x' from before"):
        slm.lmm("y ~ x + (1 | g) + (x * arm - x)", data)
    assert "x" in slm.lmm("y ~ x + (x * arm - x) + x", data).fixef
    assert "x" not in slm.lmm("y ~ x + (arm - 1) - (x)", data).fixef


def test_a_variance_that_is_nan_stays_nan(fit, monkeypatch):
    monkeypatch.setattr(choices, "_engine_variance", lambda request: np.array([np.nan, -1.0, 1.0]))
    with pytest.warns(slm.ModelWarning, match="1 variance"):
        assert fit.coefficients(df="residual")["se"].isna().tolist() == [True, True, False]


def test_cells_that_hold_lists_are_written_as_text():
    table = pd.DataFrame({"codes": [np.array([1, 2]), None, {"a": 1}]})
    assert inert(table)["codes"].tolist() == ["[1, 2]", "", "{'a': 1}"]
