"""Relationships given as a precision or as a dense matrix."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sparselmm as slm
from sparselmm.relationships.dense_covariance import DenseCovariance
from tests import simulated


def test_a_large_precision_is_factorised_and_refused_only_when_fitted():
    size = 600
    indefinite = slm.Precision(sp.diags([-0.9, 1, -0.9], [-1, 0, 1], (size, size)), range(size))
    records = pd.DataFrame({"id": range(size), "y": np.sin(range(size))})
    with pytest.raises(slm.Error, match="zero or negative eigenvalue"):
        slm.lmm("y ~ (1 | gr(id, cov=K))", records, covariances={"K": indefinite})


def test_a_singular_matrix_is_checked_without_its_eigenvalues(monkeypatch):
    matrix = slm.genomic_relationship(simulated.genotyped()[1])
    monkeypatch.setattr("sparselmm.linalg.dense.tiled.eigh", None)
    assert_allclose(DenseCovariance.of(matrix).matrix, matrix)


def test_a_rounded_matrix_is_the_same_in_every_form():
    known = DenseCovariance.of(slm.genomic_relationship(simulated.genotyped()[1]).round(6))
    assert_allclose(known.root @ known.root.T, known.multiply(np.eye(45)), atol=1e-11)


def test_the_columns_of_z_are_matched_by_label_however_it_is_stored():
    records, markers = simulated.genotyped()
    K, (codes, ids) = slm.genomic_relationship(markers), pd.factorize(records["id"])
    expected = slm.lmm("y ~ (1 | gr(id, cov=G))", records, covariances={"G": K})
    Z = pd.DataFrame(np.eye(len(ids))[codes], columns=K.index.get_indexer(ids))
    labels = [*map(str, range(len(K) - 1)), f"{len(K) - 1}.0"]
    fit = slm.from_matrices(records["y"], np.ones(len(Z)), {"id": (Z, pd.DataFrame(K.to_numpy(), labels, labels))})
    assert fit.deviance == pytest.approx(expected.deviance)


def test_a_pedigree_beside_matrices():
    table = simulated.pedigree()
    records, pedigree = simulated.animal_records(table, repeats=2), slm.Pedigree(table[table["id"] != "a052"])
    Z, X = pd.get_dummies(records["id"], dtype=float), np.ones(len(records))
    with pytest.warns(slm.ModelWarning, match="not in the pedigree"):
        expected = slm.lmm("y ~ (1 | gr(id, cov=A))", records, covariances={"A": pedigree})
    with pytest.warns(slm.ModelWarning, match="not in the pedigree"):
        assert slm.from_matrices(records["y"], X, {"id": (Z, pedigree)}).deviance == pytest.approx(expected.deviance)
    grouped = slm.Pedigree({"id": ["a"], "sire": ["old"], "dam": [None]}, groups=["old"])
    with pytest.raises(slm.Error, match="unknown-parent groups"):
        slm.from_matrices(records["y"], X, {"id": (Z, grouped)})


def test_a_term_named_y_does_not_hide_a_missing_outcome():
    y = np.repeat([0.0, 3, 6, 9], 3) + np.tile([0.0, 1, -1], 4)
    y[0] = np.nan
    fit = slm.from_matrices(y, np.ones(12), {"y": np.repeat(np.eye(4), 3, axis=0)})
    assert fit.dropped == {"missing y": 1}


def test_a_term_that_only_dropped_rows_have_is_refused():
    y = np.append([np.nan, np.nan], np.sin(range(20)))
    with pytest.raises(slm.Error, match="Z of 'g' is zero in all the usable rows"):
        slm.from_matrices(y, np.ones((22, 1)), {"g": np.eye(22, 2)})
