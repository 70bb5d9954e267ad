"""Rows of the design, and their cross-products.

The rows [Z X y] are stored as [S D], where S holds the sparse columns and D the dense ones. Here W is a matrix of
weights, such as R⁻¹, and not the covariance of the estimate of θ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.dense.tiled import multiply
from ..linalg.sparse.cross_products import cross_products
from ..linalg.sparse.pattern import csr_arrays
from ..runtime.lazy import cached_property
from ..runtime.threads import on_threads

# BLAS is some ten times as quick as a sparse product, so it wins on many vectors once a tenth of the entries are there.
_MANY_VECTORS = 32
_DENSE_SHARE = 10
_FEW_CELLS = 20_000  # of the sparse columns, up to which their cross-products are quicker written out
_FEW_COLUMNS = 140  # up to which BLAS wins on any vectors, because a sparse product has more overhead
ROWS_AT_ONCE = 32_768  # of a large design, so that intermediate results stay in the cache and take little memory
_OPERATIONS_AN_ENTRY = 20.0  # of the sparse columns, in their product with the dense ones


@dataclass(frozen=True)
class Rows:
    """Rows of [Z X y], of data or of linear functions. A vector of coefficients runs over `sparse`, then `dense`.

    Attributes:
        sparse: The random effects, then the fixed columns that are mostly zero.
        dense: The other fixed columns, then the outcome.
    """

    sparse: sp.csr_matrix
    dense: np.ndarray

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: slice | np.ndarray) -> Rows:
        return Rows(self.sparse[rows], self.dense[rows])

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        split = len(vectors) - self.dense.shape[1]
        product = self.dense @ vectors[split:]
        if self.sparse.nnz:
            product += self.sparse @ vectors[:split]
        return product

    def sparse_times(self, vectors: np.ndarray) -> np.ndarray:
        """The product of the sparse columns alone with vectors over those."""
        return self.sparse @ vectors

    def written_out(self) -> Rows:
        """The same rows, with all their entries in `sparse` and `dense`."""
        return self

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """`self.T @ columns`."""
        if not self.sparse.shape[1]:
            return self.dense.T @ columns
        return np.concatenate([self.sparse.T @ columns, self.dense.T @ columns])

    def scaled(self, factors: np.ndarray | None) -> Rows:
        """diag(factors) times the rows. None stands for ones."""
        if factors is None:
            return self
        indptr, indices, data = csr_arrays(self.sparse)
        sparse = sp.csr_matrix((data * np.repeat(factors, np.diff(indptr)), indices, indptr), self.sparse.shape)
        return Rows(sparse, self.dense * factors[:, None])

    def combined(self, weights: sp.csr_matrix) -> Rows:
        """`weights @ self`: one linear combination of the rows for each row of weights."""
        return Rows((weights @ self.sparse).tocsr(), weights @ self.dense)


@dataclass(frozen=True)
class RowsLessBase(Rows):
    """Linear functions whose sparse columns are `sparse − loadings @ base`.

    Every animal's difference from the mean of many others is such a row. Written out, they would fill a dense matrix.

    Attributes:
        base: (k, sparse columns) A few long rows.
        loadings: (rows, k) The multiple of each that a row loses.
    """

    base: sp.csr_matrix
    loadings: sp.csr_matrix

    def __getitem__(self, rows: slice | np.ndarray) -> Rows:
        return RowsLessBase(self.sparse[rows], self.dense[rows], self.base, self.loadings[rows])

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        split = len(vectors) - self.dense.shape[1]
        return self.sparse_times(vectors[:split]) + self.dense @ vectors[split:]

    def sparse_times(self, vectors: np.ndarray) -> np.ndarray:
        product = self.sparse @ vectors
        product -= self.loadings @ (self.base @ vectors)
        return product

    def written_out(self) -> Rows:
        return Rows((self.sparse - self.loadings @ self.base).tocsr(), self.dense)

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        return self.written_out().transposed_times(columns)

    def scaled(self, factors: np.ndarray | None) -> Rows:
        return self.written_out().scaled(factors)

    def combined(self, weights: sp.csr_matrix) -> Rows:
        return self.written_out().combined(weights)


def _stored_sparse(matrix: np.ndarray) -> sp.csr_matrix:
    """`sp.csr_matrix(matrix)`, without its detour through another format."""
    rows, columns = matrix.nonzero()
    starts = rows.searchsorted(np.arange(len(matrix) + 1))
    return sp.csr_matrix((matrix[rows, columns], columns.astype(np.int32), starts.astype(np.int32)), matrix.shape)


@dataclass(frozen=True)
class Gram:
    """`scale` times the weighted cross-products of [Z X y]: sparse by sparse, sparse by dense, and dense by dense."""

    sparse: sp.csr_matrix
    cross: np.ndarray
    dense: np.ndarray
    scale: float = 1.0

    @classmethod
    def of(cls, rows: Rows, weighted: Rows) -> Gram:
        """[S D]′ W [S D], from the `rows` [S D] and the `weighted` rows W [S D]."""
        count, split = rows.sparse.shape
        if count * split <= _FEW_CELLS and split <= _FEW_COLUMNS:
            St = rows.sparse.toarray().T
            StWS = _stored_sparse(St @ weighted.sparse.toarray())
            return cls(StWS, St @ weighted.dense, rows.dense.T @ weighted.dense)
        StWS = cross_products(rows.sparse, weighted.sparse)
        left_factors = [rows.sparse.T, rows.dense.T]
        operations = _OPERATIONS_AN_ENTRY * rows.sparse.nnz
        StWD, DtWD = on_threads(lambda left: left @ weighted.dense, left_factors, operations)
        return cls(StWS, StWD, DtWD)

    def with_scale(self, scale: float) -> Gram:
        """The same cross-products, times another scale."""
        scaled = Gram(self.sparse, self.cross, self.dense, scale)
        if sum(self.cross.shape) <= _FEW_COLUMNS:  # Every product will need it, and SciPy is slow to fill it anew.
            scaled.__dict__["whole"] = self.whole * (scale / self.scale)
        return scaled

    def of_design(self) -> sp.csr_matrix:
        """The cross-products of [Z X] without y, as one sparse matrix."""
        cross = sp.csr_matrix(self.cross[:, :-1])
        return self.scale * sp.bmat([[self.sparse, cross], [cross.T, sp.csr_matrix(self.dense[:-1, :-1])]], "csr")

    @cached_property
    def whole(self) -> np.ndarray:
        """The cross-products as one dense matrix. Use it only where the equations are few."""
        split, width = self.cross.shape
        whole = np.empty((split + width, split + width))
        whole[:split, :split] = self.sparse.toarray()
        whole[:split, split:] = self.cross
        whole[split:, :split] = self.cross.T
        whole[split:, split:] = self.dense
        whole *= self.scale
        return whole

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        split = len(self.cross)
        if len(vectors) <= _FEW_COLUMNS:
            return self.whole @ vectors
        if vectors.shape[1] >= _MANY_VECTORS and 0 < split**2 < _DENSE_SHARE * self.sparse.nnz:
            return multiply(self.whole, vectors)
        upper = vectors[:split]
        scaled_lower = self.scale * vectors[split:]
        product = np.empty(vectors.shape)
        product[split:] = self.dense @ scaled_lower
        if split:
            product[split:] += self.scale * (self.cross.T @ upper)
            product[:split] = self.sparse @ upper
            product[:split] *= self.scale
            product[:split] += self.cross @ scaled_lower
        return product
