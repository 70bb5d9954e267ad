"""The cross-products of a large design equal the dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparselmm.linalg.sparse import cross_products as module


def design(rng, rows, *level_counts):
    """One effect of each factor in every row, with entries of ±1 so that some products cancel."""
    blocks = [
        sp.csr_matrix((rng.choice([-1.0, 1.0], rows), (np.arange(rows), rng.integers(count, size=rows))), (rows, count))
        for count in level_counts
    ]
    return sp.hstack(blocks, "csr")


@pytest.mark.parametrize("level_counts", [(900, 3, 5), (4, 2000, 300, 2), (700,), (2, 3)])
@pytest.mark.parametrize("banded", [False, True])
def test_three_parts_make_the_whole_product(level_counts, banded, monkeypatch):
    monkeypatch.setattr(module, "_ENTRIES_AT_ONCE", 400)
    rng = np.random.default_rng(1)
    S = design(rng, 1500, *level_counts)
    W = sp.diags([0.5, 2.0, 0.5], [-1, 0, 1], (1500, 1500)) if banded else sp.identity(1500)
    counts = module.column_counts(S)
    product = module.in_three_parts(S, sp.csr_matrix(W @ S), counts, np.flatnonzero(counts > 200))
    expected = (S.T @ W @ S).toarray()
    np.testing.assert_array_equal(product.toarray(), expected)
    assert product.nnz == np.count_nonzero(expected)


def test_crowded_columns_are_found(monkeypatch):
    monkeypatch.setattr(module, "MANY_ENTRIES", 0)
    S = design(np.random.default_rng(2), 1500, 900, 3, 4)
    np.testing.assert_array_equal(module._crowded_columns(module.column_counts(S)), np.arange(900, 907))
    np.testing.assert_array_equal(module.cross_products(S, S).toarray(), (S.T @ S).toarray())
