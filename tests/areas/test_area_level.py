"""Transformed, multilevel and benchmarked Fay-Herriot models, against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import sparselmm as slm
from tests.dense import Model, Solution

SCALES = {
    "log": (np.log, np.exp, lambda d: d["v"] / d["y"] ** 2),
    "logit": (special.logit, special.expit, lambda d: d["v"] / (d["y"] * (1 - d["y"])) ** 2),
    "arcsine": (lambda y: np.arcsin(y**0.5), lambda z: np.sin(np.clip(z, 0, np.pi / 2)) ** 2, lambda d: 0.25 / d["n"]),
}
REGION = pd.Series(np.arange(30) // 10)


def shares():
    rng = np.random.default_rng(4)
    table = pd.DataFrame({"area": range(30), "x": rng.normal(size=30), "n": rng.integers(20, 90, 30)})
    y = special.expit(-1 + 0.4 * table["x"] + 0.7 * rng.normal(size=30))
    return table.assign(y=y.mask(table.index == 3), v=y * (1 - y) / table["n"])


def fitted(table, formula="y ~ x", **options):
    return slm.fay_herriot(formula, table, **{"area": "area", "sampling_variance": "v", **options})


def assert_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.slm")
    loaded = slm.load(tmp_path / "fit.slm")
    pd.testing.assert_frame_equal(loaded.areas(), fit.areas())
    assert str(loaded.summary()) == str(fit.summary()) and "Areas (standard errors by mar)" in str(fit.summary())


@pytest.mark.parametrize("transform", SCALES)
def test_transformed_estimates_come_back_in_the_users_units(transform, tmp_path):
    table, (forth, back, variance) = shares(), SCALES[transform]
    fit = fitted(table, transform=transform, sample_size="n" if transform == "arcsine" else None)
    by_hand = fitted(table.assign(y=forth(table["y"]), v=variance(table)))
    found, linear, a = fit.areas(), by_hand.areas(), by_hand.covariance("area").iloc[0, 0]
    for area, g1 in ((0, 1 / (1 / a + 1 / variance(table)[0])), (3, a)):
        eta, mse = linear.loc[area, ["estimate", "mse"]]

        def mean(function, spread, eta=eta):
            return integrate.quad(lambda z: function(eta + z * spread**0.5) * stats.norm.pdf(z), -9, 9)[0]

        best = mean(back, g1)
        assert found.loc[area, "estimate"] == pytest.approx(best, rel=1e-5)
        assert found.loc[area, "mse"] == pytest.approx(mean(lambda z, best=best: (back(z) - best) ** 2, mse), rel=1e-4)
    assert_allclose(found[["lower", "upper"]], back(linear[["lower", "upper"]]), rtol=1e-6)
    assert_allclose(found["cv"], found["se"] / found["estimate"])
    assert_allclose(found["direct"], table["y"])
    assert_allclose(fit.areas(variance=None)["estimate"], found["estimate"])
    alone = fit.areas(by=table["area"])
    assert_allclose(alone[["estimate", "mse"]], found[["estimate", "mse"]], rtol=1e-6)
    assert_saved(fit, tmp_path)


def test_a_total_of_log_normal_areas():
    table = shares()
    fit, size = fitted(table, transform="log"), table["n"].to_numpy()
    seen, a = table["y"].notna().to_numpy(), fit.covariance("area").iloc[0, 0]
    x, errors = np.column_stack([np.ones(30), table["x"]]), np.diag((table["v"] / table["y"] ** 2)[seen])
    model = Model(
        np.log(table["y"].to_numpy()[seen]),
        x[seen],
        np.eye(30)[seen],
        lambda s: s[0] * np.eye(30),
        lambda s: errors,
        None,
    )
    dense, rows = Solution(model, [a]), np.hstack([x, np.eye(30)])
    eta, psi = rows @ dense.tau, rows @ dense.Psi @ rows.T
    means, estimates = np.exp(eta + psi.diagonal() / 2), fit.areas()["estimate"].to_numpy()
    mse = (size * means) @ np.expm1(psi) @ (size * means)
    found = fit.areas(by=0 * REGION, weights=table["n"], total=True, variance="gls").iloc[0]
    assert found["estimate"] == pytest.approx(size @ estimates)
    assert found["mse"] == pytest.approx(mse, rel=2e-3)  # the pairs' second-order terms are left out


def test_an_outcome_that_the_formula_transforms():
    table = shares().eval("w = v / y ** 2")
    natural = fitted(table, "log(y) ~ x", sampling_variance="w")
    decimal = fitted(table.assign(w=table["w"] / np.log(10) ** 2), "log10(1000 * y) ~ x", sampling_variance="w")
    assert_allclose(natural.areas()["cv"], natural.areas()["se"])
    assert_allclose(fitted(table, "np.log(y) ~ x", sampling_variance="w").areas()["cv"], natural.areas()["cv"])
    assert_allclose(decimal.areas()["cv"], natural.areas()["cv"], rtol=1e-5)
    with pytest.raises(slm.Error, match=r"does not add up.*transform="):
        natural.areas(total=True)
    with pytest.warns(slm.ModelWarning, match="means of log"):
        natural.areas(by=REGION)
    with pytest.warns(slm.ModelWarning, match="cv means nothing"):
        assert fitted(table, "sqrt(y) ~ x").areas()["cv"].isna().all()


def test_proportions_of_zero():
    table = shares().assign(y=lambda d: d["y"].mask(d.index == 7, 0))
    with pytest.raises(slm.Error, match=r"end of its range in the area '7'.*'arcsine' with sample_size"):
        fitted(table, transform="logit")
    found = fitted(table, transform="arcsine", sample_size="n", sampling_variance=None).areas()
    assert found.loc[7, "estimate"] > 0 and found["lower"].min() >= 0
    with pytest.raises(slm.Error, match="divide a percentage"):
        fitted(table.eval("y = 100 * y"), transform="arcsine")


@pytest.mark.parametrize("transform", [None, "log"])
def test_benchmarks(transform):
    table = shares().assign(v=lambda d: d["v"].mask(d.index == 4, 0))
    with pytest.warns(slm.ModelWarning, match="sampling variance is zero"):
        fit = fitted(table, transform=transform)
    size = table["n"]
    free, met = fit.areas(), fit.areas(benchmark=0.33, weights=size)
    assert np.average(met["estimate"], weights=size) == pytest.approx(0.33)
    assert met.loc[4, "estimate"] == pytest.approx(table["y"][4]) and met.loc[4, "mse"] < 1e-30
    assert np.ptp((met["estimate"] / free["estimate"]).drop(4)) < 1e-12
    assert_allclose(met["mse"], free["mse"] + (met["estimate"] - free["estimate"]) ** 2)
    totals = fit.areas(benchmark={0: 150, 1: 160, 2: 170}, by=REGION, weights=size, total=True)
    assert_allclose(totals["estimate"].groupby(REGION).sum(), [150, 160, 170])
    regions = fit.areas(benchmark=0.33, by=REGION, weights=size)
    assert_allclose(regions["estimate"], (met["estimate"] * size).groupby(REGION).sum() / size.groupby(REGION).sum())
    with pytest.raises(slm.Error, match="no entry for the group '2'"):
        fit.areas(benchmark={0: 1, 1: 1}, by=REGION)


def panel(formula):
    """Area 2 has no sample at all, and area 5 none in its last row."""
    rng, (area, part) = np.random.default_rng(5), np.indices((30, 3)).reshape(2, -1)
    table = pd.DataFrame({"area": area, "part": part, "x": rng.normal(size=90), "v": rng.uniform(0.1, 0.4, 90)})
    errors = np.diag(table["v"]) + np.kron(np.eye(30), 0.03 * (1 - np.eye(3))) * ("factor" in formula)
    lags = np.abs(np.arange(3)[:, None] - np.arange(3))
    effects = rng.normal(size=(30, 3)) @ np.linalg.cholesky(2 + 0.3**lags).T
    y = table["x"] + effects.ravel() + np.linalg.cholesky(errors) @ rng.normal(size=90)
    return table.assign(y=y.mask((area == 2) | (table.index == 17))), errors, lags


@pytest.mark.parametrize(
    ("term", "within"),
    [
        ("ar1(0 + part | area)", lambda s, lags: s[0] + s[1] * s[2] ** lags),
        ("(1 | area:part)", lambda s, lags: s[0] + s[1] * (lags == 0)),
        ("(0 + factor(part) | area)", lambda s, lags: s[np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])]),
    ],
    ids=["Rao-Yu", "sub-area", "multivariate"],
)
def test_further_random_terms(term, within, tmp_path):
    table, errors, lags = panel(term)
    fit = fitted(table, f"y ~ x + {term}", sampling_variance=errors if "factor" in term else "v")
    seen, x = table["y"].notna().to_numpy(), np.column_stack([np.ones(90), table["x"]])
    G, R = lambda s: np.kron(np.eye(30), within(s, lags)), lambda s: errors[seen][:, seen] + 0 * s[0]
    model = Model(table["y"].to_numpy()[seen], x[seen], np.eye(90)[seen], G, R, None)
    dense, rows = Solution(model, fit.variance_components()["estimate"]), np.hstack([x, np.eye(90)])
    assert np.abs(dense.score).max() < 1e-3 and fit.areas().index.names == ["area", "part"]
    pairs = [((2, 0), (2, 1)), ((5, 2), (6, 2))]
    for options, weights in (
        ({}, np.eye(90)),
        ({"by": "area"}, np.kron(np.eye(30), np.full(3, 1 / 3))),
        ({"differences": pairs}, np.eye(90)[[6, 17]] - np.eye(90)[[7, 20]]),
    ):
        for variance in ("mar", "prasad-rao"):
            found, expected = fit.areas(variance=variance, **options), dense.contrasts(weights @ rows, variance)
            for column in ("estimate", "mse"):
                assert_allclose(found[column], expected[column], rtol=1e-4)
    assert_saved(fit, tmp_path)


def test_areas_of_a_general_fit_with_known_errors():
    table, *_ = panel("")
    general = slm.lmm("y ~ x + (1 | area) + (1 | area:part)", table, sampling_variance="v")
    assert_allclose(general.areas(), fitted(table, "y ~ x + (1 | area:part)").areas())


@pytest.mark.filterwarnings("ignore:Nobody has an outcome")
def test_a_year_with_no_sample_is_forecast():
    table, *_ = panel("")
    table = pd.concat([table, table[table["part"] == 2].assign(part=3, y=np.nan)], ignore_index=True)
    fit = fitted(table, "y ~ x + ar1(0 + part | area)")
    assert_allclose(fit.areas()[["estimate", "mse"]], fit.predict(table)[["estimate", "mse"]])
    past = pd.Series(1.0 * (table["part"] < 3).to_numpy(), fit.areas().index)
    assert fit.areas(by="area", weights=past)["mse"].notna().all()


def test_areas_that_cannot_be_estimated_leave_the_others():
    table = shares().assign(kind=lambda d: np.where(d.index == 3, "new", np.where(d.index % 2, "a", "b")))
    table.loc[12, "x"] = np.nan
    with pytest.warns(slm.ModelWarning, match="'3', '12' has a missing covariate"):
        fit = fitted(table, "y ~ x + kind", transform="log")
    with pytest.warns(slm.ModelWarning, match="not estimable"):
        found, regions = fit.areas(), fit.areas(by=REGION)
    assert found.loc[[3, 12], ["estimate", "mse"]].isna().all(axis=None)
    assert regions["estimate"].isna().tolist() == [True, True, False]
    assert_allclose(found.drop([3, 12]), fitted(table.drop([3, 12]), "y ~ x + kind", transform="log").areas(), 1e-6)
    counted = 1.0 * found["estimate"].notna()
    with pytest.warns(slm.ModelWarning, match="not estimable"):
        assert fit.areas(benchmark=0.3, weights=counted)["estimate"].mean() == pytest.approx(0.3)
