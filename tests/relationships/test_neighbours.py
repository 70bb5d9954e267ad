"""SAR and CAR terms against the dense transcription, and the lists that users bring."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm
from sparselmm.engine.information import expected_information
from tests.dense import Model, Solution, maximise
from tests.inference.agreement import EVERY_CHOICE, TOLERANCE, assert_covariance, assert_inference

COUNT = 65  # a grid of 8 by 8, and an island
SEEN = np.arange(COUNT) % 13 != 5


def adjacency():
    row, column = np.divmod(np.arange(COUNT - 1), 8)
    return np.pad(1.0 * (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1), (0, 1))


def pairs(matrix):
    area, neighbour = np.nonzero(matrix)
    return pd.DataFrame({"area": [*area, COUNT - 1], "neighbour": [*neighbour, None]})


def correlation(kind, rho, matrix):
    sums = np.diag(np.maximum(matrix.sum(1), 1))
    spread = np.eye(COUNT) - rho * np.linalg.solve(sums, matrix)
    return np.linalg.inv(spread.T @ spread if kind == "sar" else sums - rho * matrix)


def simulated(kind, known, matrix=None):
    """With known errors an area has one row; otherwise two."""
    rng, matrix = np.random.default_rng(3), adjacency() if matrix is None else matrix
    area = np.tile(np.flatnonzero(SEEN), 2 - known)
    data = pd.DataFrame({"area": area, "x": rng.normal(size=len(area)), "v": rng.uniform(0.1, 0.6, len(area))})
    model = Model(
        y=None,
        X=np.column_stack([np.ones(len(area)), data["x"]]),
        Z=np.eye(COUNT)[area],
        G=lambda s: s[0] * correlation(kind, s[1], matrix),
        R=lambda s: np.diag(data["v"]) + 0 * s[0] if known else s[2] * np.eye(len(area)),
        start=np.array([2.0, 0.7, 0.5][: 3 - known]),
    )
    y = 3 + data["x"].to_numpy() + np.linalg.cholesky(model.Sigma(model.start)) @ rng.normal(size=len(area))
    return data.assign(y=y), replace(model, y=y)


def fitted_to(data, links, known=True, **options):
    options |= {"sampling_variance": "v"} if known else {}
    return slm.lmm("y ~ x + (1 | gr(area, cov=W))", data, covariances={"W": links}, **options)


@pytest.fixture(scope="module", params=[("sar", True, "REML"), ("sar", False, "ML"), ("car", False, "REML")], ids=str)
def case(request):
    kind, known, method = request.param
    data, model = simulated(kind, known)
    return fitted_to(data, slm.Neighbours(pairs(adjacency()), kind=kind), known, method=method), maximise(model, method)


def test_the_maximum(case):
    fit, dense = case
    assert fit.deviance == pytest.approx(dense.deviance, abs=1e-6)
    for information in ("observed", "expected", "average"):
        table = fit.variance_components(information=information)
        assert_allclose(table["estimate"], dense.sigma, rtol=TOLERANCE)
        assert_allclose(table["se"] ** 2, dense.W(information).diagonal(), rtol=2 * TOLERANCE)


@pytest.mark.filterwarnings("ignore:.*negative, and those are NaN")
def test_every_estimator(case):
    fit, dense = case
    effects = np.eye(dense.m + COUNT)[dense.m :]
    for choice in EVERY_CHOICE:
        assert_covariance(fit.vcov(**choice), dense.vcov(**choice), choice)
        assert_inference(fit.ranef(**choice), dense.contrasts(effects, **choice), choice)
    table = fit.ranef()
    assert_allclose(table["reliability"], 1 - table["mse"] / dense.G.diagonal(), atol=TOLERANCE)


@pytest.mark.parametrize("variance", ["mar", "kr1997", "kr2009", "prasad-rao"])
def test_sampled_errors_are_within_their_bound(case, variance, monkeypatch):
    fit, _ = case
    # So small a model would need thousands of draws to reach the usual bounds.
    monkeypatch.setattr("sparselmm.inference.routes.sampled.MSE_BOUND", 0.01)
    monkeypatch.setattr("sparselmm.engine.information.SE_BOUND", 0.05)
    sampled = fit.ranef(variance=variance, exact=False)
    assert_allclose(sampled["mse"], fit.ranef(variance=variance, exact=True)["mse"], rtol=0.02)


def test_simulation_and_new_areas_use_the_estimated_correlation(case):
    fit, dense = case
    assert_covariance(np.cov(fit.simulate(1500)), dense.Sigma, tolerance=0.15)
    new = fit.predict(pd.DataFrame({"area": [999], "x": [0.0]}), variance="gls")
    assert new["mse"].item() == pytest.approx(dense.G.diagonal().mean() + dense.Phi[0, 0], rel=TOLERANCE)


def test_the_bootstrap_and_the_mixture_are_near_the_formula(case):
    fit, _ = case
    for variance, replicates in (("bootstrap", 16), ("integrated", 32)):
        ratio = fit.ranef(variance=variance, replicates=replicates)["mse"].mean() / fit.ranef()["mse"].mean()
        assert 0.6 < ratio < 2


def test_saved_and_loaded(case, tmp_path):
    fit, _ = case
    fit.save(tmp_path / "fit.slm")
    pd.testing.assert_frame_equal(slm.load(tmp_path / "fit.slm").ranef(), fit.ranef())


@pytest.mark.parametrize("kind", ["sar", "car"])
def test_every_spelling_of_the_links_gives_one_fit(kind):
    (data, model), matrix = simulated(kind, True), adjacency()
    both = pairs(matrix)
    spellings = [
        pairs(np.triu(matrix)),
        pd.concat([both, both[:9]]).sample(frac=1, random_state=1),
        both.assign(weight=1 / both.groupby("area")["area"].transform("size")),
        both.astype({"area": str}),
        pd.DataFrame(matrix).iloc[::-1],
    ]
    expected = Solution(model, [2.0, 0.7]).deviance
    for links in spellings:
        fit = fitted_to(data, slm.Neighbours(links, kind=kind), hold={"area": {"var(Intercept)": 2, "rho": 0.7}})
        assert fit.deviance == pytest.approx(expected, abs=1e-8)


def test_one_way_links_are_taken_as_given_by_sar_and_refused_by_car():
    matrix = adjacency()
    matrix[1, 0] = 0
    data, model = simulated("sar", True, matrix)
    fit = fitted_to(data, slm.Neighbours(pairs(matrix)))
    assert fit.deviance == pytest.approx(maximise(model).deviance, abs=1e-6)
    assert any("one way only, such as that from '0' to '1'" in note for note in fit.notes)
    with pytest.raises(slm.Error, match="from '0' to '1' has none in return"):
        slm.Neighbours(pairs(matrix), kind="car")


@pytest.mark.filterwarnings("ignore:Nobody has an outcome")
def test_slopes_over_neighbours_and_a_new_year():
    rng, links = np.random.default_rng(1), {"W": slm.Neighbours(pairs(adjacency()))}
    area, year = np.indices((COUNT, 4)).reshape(2, -1)
    data = pd.DataFrame({"area": area, "year": year, "v": 0.5, "y": rng.normal(size=len(area))})
    related, seen = correlation("sar", 0.6, adjacency()), year < 3
    z = np.column_stack([np.ones(4), np.arange(4)])
    for term, held, within in (
        (
            "(year",
            {"var(Intercept)": 2, "cov(Intercept, year)": 0.2, "var(year)": 1, "rho": 0.6},
            z @ [[2, 0.2], [0.2, 1]] @ z.T,
        ),
        ("ar1(0 + year", {"var": 2, "rho": 0.3, "rho(neighbours)": 0.6}, 2 * 0.3 ** np.abs(z[:, 1:] - z[:, 1])),
    ):
        formula, options = f"y ~ 1 + {term} | gr(area, cov=W))", {"covariances": links, "hold": {"area": held}}
        fit = slm.lmm(formula, data.assign(y=data["y"].where(seen)), sampling_variance="v", **options)
        G, R, y = np.kron(related, within), 0.5 * np.eye(seen.sum()), data["y"].to_numpy()[seen]
        model = Model(y, np.ones((len(y), 1)), np.eye(len(area))[seen], lambda s, G=G: s[0] * G, lambda s, R=R: R, None)
        dense, rows = Solution(model, [1.0]), np.column_stack([np.ones(len(area)), np.eye(len(area))])
        table = fit.areas(variance="gls")
        assert_allclose(table["estimate"], rows @ dense.tau, atol=1e-7)
        assert_allclose(table["mse"], np.diag(rows @ dense.Psi @ rows.T), rtol=1e-7)


def test_an_area_that_the_list_lacks():
    data, _ = simulated("sar", True)
    with pytest.raises(slm.Error, match=r"lack 1 of the 60 areas of 'area': '64'.*neighbour is missing"):
        fitted_to(data, slm.Neighbours(pairs(adjacency())[:-1]))


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"a": [1, 2], "b": [2, 2]}, "'2' is its own neighbour"),
        ({"a": [1, 2], "b": [2, 1], "w": [1, -1]}, "0 or more"),
        ({"a": [1, 1], "b": [2, 2], "w": [1, 2]}, "listed twice"),
        ({"a": [1, 2], "b": [2, 1], "w": [3, 2]}, "symmetric weights"),
        ({"a": [1, None], "b": [2, 1]}, "missing area"),
        ({"a": [1, 2], "b": [None, None]}, "No area has a neighbour"),
        ({"a": [1, 2]}, "has 1 columns"),
        (np.eye(3), "needs the areas' labels"),
    ],
)
def test_bad_links(links, message):
    with pytest.raises(slm.Error, match=message):
        slm.Neighbours(links, kind="car")


@pytest.mark.parametrize("structure", ["ar1", "sp_exp"])
def test_a_series_over_neighbours_is_forecast(structure):
    rng, space = np.random.default_rng(2), correlation("sar", 0.6, adjacency())
    whole = pd.MultiIndex.from_product([range(COUNT), range(4)], names=["area", "year"]).to_frame(index=False)
    G, seen = np.kron(space, 2 * 0.5 ** np.abs(np.arange(4)[:, None] - np.arange(4))), (whole["year"] < 3).to_numpy()
    data = whole[seen].assign(y=rng.normal(size=seen.sum()))
    own = {"rho": 0.5, "rho(neighbours)": 0.6} if structure == "ar1" else {"range": 1 / np.log(2), "rho": 0.6}
    fit = slm.lmm(
        f"y ~ {structure}(0 + year | gr(area, cov=W))",
        data,
        covariances={"W": slm.Neighbours(pairs(adjacency()))},
        variances={"area": {"var": 2, **own}, "residual": 1},
    )
    inverse, across = np.linalg.inv(G[seen][:, seen] + np.eye(seen.sum())), G[~seen][:, seen]
    mean, left = inverse.sum(0) @ data["y"] / inverse.sum(), 1 - across @ inverse.sum(1)
    found = fit.predict(whole[~seen], variance="gls")
    assert_allclose(found["estimate"], mean + across @ inverse @ (data["y"] - mean), atol=1e-8)
    assert_allclose(found["mse"], G.diagonal()[~seen] - (across @ inverse * across).sum(1) + left**2 / inverse.sum())


def test_neighbours_beside_matrices(tmp_path):
    data, links = simulated("sar", known=False)[0], slm.Neighbours(pairs(adjacency()))
    X, Z = data[["x"]].assign(one=1), pd.get_dummies(data["area"], dtype=float)
    slm.from_matrices(data["y"], X, {"area": (Z, links)}).save(tmp_path / "fit.slm")
    expected = fitted_to(data, links, known=False).variance_components()
    pd.testing.assert_frame_equal(slm.load(tmp_path / "fit.slm").variance_components(), expected, rtol=1e-4)


def test_weighted_cross_products_alone_give_the_score_and_the_information_of_their_rows():
    """The area effects are so large that the residuals' squares cancel in the cross-products."""
    data, _ = simulated("car", known=False)
    data["y"] += 300 * np.sin(data["area"] / 8)
    estimates = fitted_to(data, slm.Neighbours(pairs(adjacency()), kind="car"), False, weights="v")._analysis.estimates
    likelihood = estimates.likelihood
    of_rows = likelihood.at(estimates.theta)
    of_products = likelihood.with_data(None, likelihood.gram).at(estimates.theta)
    assert_allclose(of_products.quadratic_forms, of_rows.quadratic_forms, rtol=1e-6)
    assert "equivalent_rows" not in vars(of_products.engine.residual)  # The score needs no eigendecomposition.
    in_errors = np.diag(of_rows.average.diagonal() ** -0.5)  # The raw entries span eleven orders of magnitude.
    assert_allclose(expected_information(of_products, in_errors), expected_information(of_rows, in_errors), atol=1e-6)
