"""Cross-products of the same rows under weights that change, on a pattern that does not.

As in `rows.py`, S holds the sparse columns of U = [Z X y], and W is the diagonal matrix of the weights.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..linalg.dense.tiled import multiply
from ..linalg.sparse.pattern import csr_arrays, first_not_below, ones_like
from ..runtime.deferred import deferred_kernel
from ..runtime.limits import claim
from .rows import Gram, Rows


class RowPairs:
    """Where the product of each pair of a row's sparse entries falls in S′WS, for the sparse columns S.

    SciPy's product leaves out a sum that happens to be zero, as in a balanced design coded ±1, and other weights would
    bring it back. This pattern holds every pair of columns that share a row.

    Attributes:
        pattern: Of S′S, with sorted columns.
    """

    def __init__(self, sparse: sp.csr_matrix) -> None:
        self._sparse = csr_arrays(sparse)
        touched = ones_like(sparse)
        self.pattern = touched.T.tocsr() @ touched
        self.pattern.sort_indices()
        pairs = int(np.sum(np.diff(sparse.indptr).astype(np.int64) ** 2))
        claim(4.0 * pairs, "Reweighting the rows")
        self._places = np.empty(pairs, np.int32)  # row by row, each pair's position among the entries of `pattern`
        _find_places(*self._sparse[:2], *csr_arrays(self.pattern)[:2], self._places)

    def gram(self, rows: Rows, weights: np.ndarray) -> Gram:
        """U′WU for U = `rows`, whose sparse columns are S, and W = diag(weights)."""
        values = np.zeros(self.pattern.nnz)
        indptr, _, data = self._sparse
        _add_products(indptr, data, weights, self._places, values)
        sparse = sp.csr_matrix((values, self.pattern.indices, self.pattern.indptr), self.pattern.shape)
        weighted = rows.dense * weights[:, None]
        return Gram(sparse, rows.sparse.T @ weighted, multiply(rows.dense.T, weighted))

    def quadratic_forms(self, values: np.ndarray) -> np.ndarray:
        """s′Ms for each row s of S, given the symmetric M as its values on `pattern`."""
        indptr, _, data = self._sparse
        forms = np.empty(len(indptr) - 1)
        _quadratic_forms(indptr, data, values, self._places, forms)
        return forms


@deferred_kernel
def _find_places(
    indptr: np.ndarray, columns: np.ndarray, pattern_indptr: np.ndarray, pattern_columns: np.ndarray, places: np.ndarray
) -> None:
    pair = 0
    for row in range(len(indptr) - 1):
        for a in range(indptr[row], indptr[row + 1]):
            first = np.int64(pattern_indptr[columns[a]])
            stop = np.int64(pattern_indptr[columns[a] + 1])
            for b in range(indptr[row], indptr[row + 1]):
                places[pair] = first_not_below(pattern_columns, first, stop, columns[b])
                pair += 1


@deferred_kernel
def _add_products(
    indptr: np.ndarray, data: np.ndarray, weights: np.ndarray, places: np.ndarray, values: np.ndarray
) -> None:
    pair = 0
    for row in range(len(indptr) - 1):
        for a in range(indptr[row], indptr[row + 1]):
            weighted = weights[row] * data[a]
            for b in range(indptr[row], indptr[row + 1]):
                values[places[pair]] += weighted * data[b]
                pair += 1


@deferred_kernel
def _quadratic_forms(
    indptr: np.ndarray, data: np.ndarray, values: np.ndarray, places: np.ndarray, forms: np.ndarray
) -> None:
    pair = 0
    for row in range(len(indptr) - 1):
        total = 0.0
        for a in range(indptr[row], indptr[row + 1]):
            for b in range(indptr[row], indptr[row + 1]):
                total += data[a] * data[b] * values[places[pair]]
                pair += 1
        forms[row] = total
