"""Random effects, predictions and their errors against the dense transcription."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import sparselmm as slm
from tests.inference.agreement import (
    EVERY_CHOICE,
    MAIN_CHOICES,
    TOLERANCE,
    assert_covariance,
    assert_estimates,
    assert_inference,
    keys_of,
)
from tests.inference.cases import WITH_RANDOM_TERMS, solved

# The back end only factors the equations, so the later tests suffice for CHOLMOD.
ONE_BACK_END = pytest.mark.parametrize("route", ["solves", "selected-numba"], indirect=True)


def mixed_contrasts(design):
    """A fixed plus a random effect, a difference between levels, a mean of several, and a fixed effect alone."""
    keys, fixed = design.fitted_keys, design.fixed
    several = keys[1::4]
    return [
        {fixed[-1]: 1.0, keys[1]: 1.0},
        {keys[0]: 1.0, keys[-1]: -1.0},
        {fixed[0]: 0.5} | dict.fromkeys(several, 1 / len(several)),
        {fixed[1]: 2.0},
    ]


def predictions(design, dense, rows, **choice):
    expected = dense.contrasts(design.rows(rows), **choice)
    return expected | {"estimate": expected["estimate"] + design.offset(rows)}


@pytest.mark.parametrize(("name", "method"), WITH_RANDOM_TERMS, scope="class")
class TestEveryModel:
    def test_contrasts_of_fixed_and_random_effects(self, name, method):
        case, dense = solved(name, method)
        fit, contrasts = case.fit(method), mixed_contrasts(case.design)
        L = case.design.weights(contrasts)
        for choice in EVERY_CHOICE:
            assert_covariance(fit.contrast_vcov(contrasts, **choice), L @ dense.error(**choice) @ L.T, choice)
            assert_inference(fit.contrast(contrasts, **choice), dense.contrasts(L, **choice), choice)

    @ONE_BACK_END
    def test_ranef(self, name, method, route):
        case, dense = solved(name, method)
        fit = case.fit(method)
        keys = keys_of(fit.ranef(variance=None))
        assert sorted(keys) == sorted(case.design.fitted_keys)
        L = case.design.weights([{key: 1} for key in keys])
        prior = L[:, dense.m :] @ np.diag(dense.G)
        for choice in MAIN_CHOICES:
            table, expected = fit.ranef(**choice), dense.contrasts(L, **choice)
            assert_inference(table, expected, choice)
            assert_allclose(1 - table["reliability"], expected["mse"] / prior, 2 * TOLERANCE, err_msg=str(choice))

    @ONE_BACK_END
    def test_predict(self, name, method, route):
        """The new rows have new levels, levels without records and combinations that the data never held."""
        case, dense = solved(name, method)
        fit, design = case.fit(method), case.design
        for choice in MAIN_CHOICES:
            table = fit.predict(design.newdata, **choice)
            assert list(table.index) == list(design.newdata.index)
            assert_inference(table, predictions(design, dense, design.newdata, **choice), choice)
        assert_inference(fit.predict(), predictions(design, dense, design.data), "the fitted rows")


@pytest.mark.parametrize("name", ["slopes", "offset", "crossed", "nested", "maternal"])
@pytest.mark.parametrize("variance", ["gls", "kr", "mar"])
def test_a_future_observation_adds_the_residual(name, variance, route):
    case, dense = solved(name)
    rows = case.design.newdata
    expected = predictions(case.design, dense, rows, variance=variance, noise=lambda s: np.full(len(rows), s[-1]))
    assert_inference(case.fit().predict(rows, interval="observation", variance=variance), expected)


@pytest.mark.parametrize("name", ["slopes", "crossed", "rater_and_ar1", "ar1h"])
def test_predict_without_random_effects(name, route):
    case, dense = solved(name)
    assert_inference(case.fit().predict(case.design.data, random=False), dense.contrasts(dense.X))


def test_ranef_runs_by_term_then_level_then_effect():
    case, _ = solved("crossed")
    fit = case.fit()
    assert keys_of(fit.ranef()) == case.design.fitted_keys
    assert keys_of(fit.ranef("item")) == [key for key in case.design.fitted_keys if key[0] == "item"]


@pytest.mark.parametrize("method", ["REML", "ML"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", ["nested", "inbred", "genomic"])
def test_from_matrices(name, container, method, route):
    case, dense = solved(name, method)
    design, terms, keys = case.design, {}, []
    for term in design.terms:
        Z = container(term.Z(design.data, term.levels(design.data)))
        terms[term.name] = Z if term.K is None else (Z, term.K.to_numpy())
        keys += [key for key in design.fitted_keys if key[0] == term.name]
    fit = slm.from_matrices(dense.y, container(dense.X), terms, method=method)
    assert fit.deviance == pytest.approx(dense.deviance, abs=1e-6)
    assert_estimates(fit.fixef, dense.alpha, np.sqrt(np.diag(dense.Phi)))
    assert_covariance(fit.joint_vcov(), dense.joint_vcov())
    assert_inference(fit.ranef(), dense.contrasts(design.weights([{key: 1} for key in keys])))
