"""A start from a part of the data: the part is the model of its rows, and the search ends where it would have."""

import numpy as np
import pytest

import sparselmm as slm
from benchmarks import workloads
from sparselmm.engine.likelihood import Likelihood
from sparselmm.engine.search import part

TRAITS = "y ~ 0 + trait:factor(herd) + trait:sex + (0 + trait | gr(id, cov=A))"


@pytest.fixture
def any_size(monkeypatch):
    def allow():
        monkeypatch.setattr(part, "_COSTLY", 0)
        monkeypatch.setattr(part, "_EVALUATIONS", 0)

    return allow


def traits(**options):
    records, pedigree = workloads.traits(4000, count=2)
    covariances = {"A": slm.Pedigree(pedigree)}
    return slm.lmm(TRAITS, records, covariances=covariances, residual="us(trait | id)", **options)


def crossed(**options):
    records = workloads.crossed(12_000)
    records["weight"] = 1 + np.arange(len(records)) % 3
    return slm.lmm("y ~ x + (1 | user) + (1 | item)", records, weights="weight", method="ML", **options)


@pytest.mark.parametrize("fit", [traits, crossed])
def test_a_start_from_a_part_leads_to_the_same_maximum(fit, any_size):
    usual = fit()
    any_size()
    from_part = fit()
    assert from_part.history["deviance"].iloc[0] != usual.history["deviance"].iloc[0]
    assert from_part.deviance == pytest.approx(usual.deviance, abs=1e-7)
    np.testing.assert_allclose(from_part.fixef, usual.fixef, atol=1e-5)


def test_a_part_has_the_score_of_a_table_of_its_rows():
    records, pedigree = workloads.animal(3000)
    options = {"covariances": {"A": slm.Pedigree(pedigree)}}
    formula = "y ~ factor(herd) + age + (1 | gr(id, cov=A))"
    whole = slm.lmm(formula, records, **options)._analysis.estimates
    chosen = np.arange(700)
    of_table = slm.lmm(formula, records.iloc[chosen], **options)._analysis.estimates

    of_part = Likelihood(part.part_of(whole.model, chosen), reml=True)
    theta = np.linalg.solve(of_part.parameters.to_user, of_table.parameters.in_user_units(of_table.theta))
    assert len(of_part.model.terms[0].levels) < 1100
    np.testing.assert_allclose(of_part.gradient(of_part.at(theta)), 0, atol=1e-3)


def test_a_model_that_is_not_identified_is_still_refused(any_size):
    any_size()
    records = workloads.crossed(12_000)
    with pytest.raises(slm.Error, match="not identified"):
        slm.lmm("y ~ x + (1 | user) + (1 | same)", records.assign(same=records["user"]))
