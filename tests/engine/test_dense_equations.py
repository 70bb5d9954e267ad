"""Few equations are factored whole, and must answer as the sparse ones do."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparselmm as slm
from sparselmm.design.rows import Gram, Rows
from sparselmm.engine.equations import dense
from sparselmm.inference.routes import cheapest
from tests import simulated
from tests.storage.saved_models import MODELS

MOST_COLUMNS = dense.MOST_COLUMNS  # read before any fixture changes it


def with_sparse_fixed_columns():
    data = simulated.crossed(400)
    data["site"] = simulated.names("s", np.arange(len(data)) % 20)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sparselmm.design.build._DENSE_WORK", 0)
        fit = slm.lmm("y ~ x + site + (1 | user) + (1 | item)", data, method="ML")
    assert fit._analysis.model.sparse_width
    return fit


def counts():
    data = simulated.crossed(300)
    data["count"] = np.random.default_rng(1).poisson(np.exp(data["y"] / 3))
    return slm.glmm("count ~ x + (1 | user) + (1 | item)", data, family="poisson")


FITS = {
    "slopes": lambda: slm.lmm("y ~ time + (time | id)", simulated.slopes(), weights="w"),
    "crossed": lambda: slm.lmm("y ~ x + (x | user) + (1 | item)", simulated.crossed()),
    "variance of zero": lambda: slm.lmm("y ~ x + (1 | g)", simulated.groups(0.0)),
    "sparse fixed columns": with_sparse_fixed_columns,
    "serial": lambda: slm.lmm("y ~ time + (1 | rater)", simulated.trial(rater_sd=1.0), residual="ar1(visit | id)"),
    "pedigree": MODELS["pedigree"],
    "neighbours": MODELS["neighbours"],
    "counts": counts,
}


@pytest.mark.filterwarnings("ignore::sparselmm.ModelWarning")
@pytest.mark.parametrize("name", FITS)
def test_dense_equations_answer_as_sparse_ones(name, monkeypatch, without_shortcut):
    without_shortcut()
    if name == "crossed":  # so that the variances of the effects are looked up, and not solved
        monkeypatch.setattr(cheapest, "SOLVE_ENTRIES", 0)
        monkeypatch.setattr(cheapest, "_solves_cost", lambda *sizes: float("inf"))
        monkeypatch.setattr(cheapest, "closed_form_cost", lambda *sizes: float("inf"))
    sparse_fit = FITS[name]()
    sparse_tables = [sparse_fit.variance_components(), sparse_fit.coefficients(), sparse_fit.ranef()]
    monkeypatch.setattr(dense, "MOST_COLUMNS", MOST_COLUMNS)
    fit = FITS[name]()
    assert "dense Cholesky" in fit.solver
    assert "sparse Cholesky" in sparse_fit.solver
    assert fit.deviance == pytest.approx(sparse_fit.deviance, abs=1e-8)
    for table, expected in zip(
        [fit.variance_components(), fit.coefficients(), fit.ranef()], sparse_tables, strict=True
    ):
        pd.testing.assert_frame_equal(table, expected, rtol=1e-5, atol=1e-8)


def test_a_named_back_end_is_used_however_small_the_model(monkeypatch):
    monkeypatch.setattr(dense, "MOST_COLUMNS", MOST_COLUMNS)
    monkeypatch.setenv("SPARSELMM_BACKEND", "numba")
    assert "sparse Cholesky by numba" in FITS["crossed"]().solver


@pytest.mark.parametrize("most_columns", [0, MOST_COLUMNS])
def test_another_outcome_gives_the_cross_products_of_its_own_rows(most_columns, monkeypatch):
    monkeypatch.setattr(dense, "MOST_COLUMNS", most_columns)
    likelihood = FITS["slopes"]()._analysis.estimates.likelihood
    rows = likelihood.model.rows
    columns = rows.dense.copy()
    columns[:, -1] = np.random.default_rng(1).normal(size=len(rows))
    U = np.hstack([rows.sparse.toarray(), columns])
    expected = U.T @ (likelihood.model.weights[:, None] * U)
    np.testing.assert_allclose(likelihood.with_data(Rows(rows.sparse, columns)).gram.whole, expected, atol=1e-10)


@pytest.mark.parametrize("count", [40, 2000])  # written out, and as a sparse product
def test_cross_products_are_the_same_however_they_are_summed(count):
    generator = np.random.default_rng(0)
    rows = Rows(sp.random(count, 30, 0.02, "csr", random_state=0), generator.normal(size=(count, 3)))
    weights = generator.uniform(1, 2, count)
    U = np.hstack([rows.sparse.toarray(), rows.dense])
    expected = U.T @ (weights[:, None] * U)
    gram = Gram.of(rows, rows.scaled(weights))
    assert gram.sparse.nnz == np.count_nonzero(expected[:30, :30])
    np.testing.assert_allclose(gram.with_scale(3.0).with_scale(0.5).whole, expected / 2, atol=1e-10)
