"""Products with a block-diagonal matrix whose blocks recur, one for each pattern of visits.

`batches.py` defines a block, a pattern and a batch. U = [Z X y] holds the model's rows.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ...design.rows import Rows
from ...linalg.dense.tiled import dense_factor, dense_invert, multiply
from ...linalg.sparse.pattern import csr_arrays, first_not_below, ones_like
from ...runtime.compiled import kernel
from ...runtime.deferred import deferred_kernel
from ...runtime.limits import claim
from .batches import PatternBatch

SMALL_BLOCK = 24  # rows: up to here BLAS gains nothing on one block
LARGE_BLOCK = 400  # rows: from here on a product of two blocks is worth avoiding, or sharing among threads
_WORTH_COMPILING = 2000  # blocks


def inverse_and_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse and the lower Cholesky factor of each matrix of (patterns, size, size)."""
    if matrices.shape[1] >= LARGE_BLOCK:
        return _large_inverse_and_root(matrices)
    roots = np.linalg.cholesky(matrices)
    if matrices.shape[1] <= SMALL_BLOCK:
        return np.linalg.inv(matrices), roots
    lower_triangles = np.array([lapack.dpotri(root, lower=1)[0] for root in roots])
    return lower_triangles + np.tril(lower_triangles, -1).transpose(0, 2, 1), roots


def _large_inverse_and_root(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same on threads. The transpose of a symmetric matrix is that matrix in the order that LAPACK wants."""
    inverses = np.empty(matrices.shape)
    transposed_roots = np.triu(matrices)
    for transposed_root, inverse in zip(transposed_roots, inverses, strict=True):
        dense_invert(dense_factor(transposed_root.T), out=inverse.T)
    return inverses, transposed_roots.transpose(0, 2, 1)


def triple_product(left: np.ndarray, middle: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ middle @ right, pattern by pattern. Blocks as large as a field's are multiplied on threads."""
    if left.shape[-1] < LARGE_BLOCK:
        return left @ middle @ right
    by_pattern = zip(*np.broadcast_arrays(left, middle, right), strict=True)
    return np.array([multiply(multiply(a, b), c) for a, b, c in by_pattern])


def times_blocks(matrices: np.ndarray, pattern: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`matrices[pattern[k]]` times block k of the columns, for each k. A single matrix serves every block."""
    size = matrices.shape[1]
    blocks = columns.reshape(len(pattern), size, -1)
    is_single = len(matrices) == 1
    if size >= LARGE_BLOCK:
        numbers = np.zeros_like(pattern) if is_single else pattern
        return np.vstack([multiply(matrices[number], block) for number, block in zip(numbers, blocks, strict=True)])
    if size > SMALL_BLOCK or len(pattern) < _WORTH_COMPILING:
        by_block = matrices if is_single else matrices[pattern]
        return (by_block @ blocks).reshape(columns.shape)
    if is_single:
        pattern = np.zeros_like(pattern)
    out = np.zeros(blocks.shape)
    _times_blocks(np.ascontiguousarray(matrices), pattern, np.ascontiguousarray(blocks), out)
    return out.reshape(columns.shape)


class BlockPairs:
    """Every pair of sparse entries within a block, with its place in U′R⁻¹U. The places are the same at every θ.

    Attributes:
        entries: The pattern of the sparse part of U′R⁻¹U, with sorted columns.
    """

    def __init__(self, batches: list[tuple[PatternBatch, Rows]]) -> None:
        self._batches = [(batch, *csr_arrays(rows.sparse)) for batch, rows in batches]
        width = batches[0][1].sparse.shape[1]
        # Each batch as a matrix with one row a block, which holds the entries of all that block's rows.
        merged = [
            sp.csr_matrix((data, indices, indptr[:: batch.size]), (len(batch.pattern), width))
            for batch, indptr, indices, data in self._batches
        ]
        pair_counts = [int(np.square(np.diff(blocks.indptr), dtype=np.int64).sum()) for blocks in merged]
        claim(4.0 * sum(pair_counts), "The residual structure's share of the equations")

        incidence = ones_like(sp.vstack(merged, "csr"))
        self.entries = incidence.T.tocsr() @ incidence
        self.entries.sort_indices()
        indptr, indices, _ = csr_arrays(self.entries)
        self._places = []
        for blocks, pair_count in zip(merged, pair_counts, strict=True):
            starts, columns, _ = csr_arrays(blocks)
            places = np.empty(pair_count, np.int32)
            _find_places(starts, columns, indptr, indices, places)
            self._places.append(places)

    def products(self, matrices: list[np.ndarray]) -> sp.csr_matrix:
        """The sparse part of U′MU, for a block-diagonal M that is given as (patterns, size, size) for each batch."""
        values = np.zeros(self.entries.nnz)
        for (batch, indptr, _, data), places, M in zip(self._batches, self._places, matrices, strict=True):
            _add_over_pairs(indptr, data, batch.pattern, places, np.ascontiguousarray(M), values, True)
        return sp.csr_matrix((values, self.entries.indices, self.entries.indptr), self.entries.shape)

    def sums(self, values: np.ndarray) -> list[np.ndarray]:
        """For each batch, the diagonal blocks of UMU′ summed by pattern, for the M with these values on `entries`."""
        by_batch = []
        for (batch, indptr, _, data), places in zip(self._batches, self._places, strict=True):
            sums = np.zeros((len(batch.counts), batch.size, batch.size))
            _add_over_pairs(indptr, data, batch.pattern, places, sums, values, False)
            by_batch.append(sums)
        return by_batch


@kernel
def _times_blocks(matrices: np.ndarray, pattern: np.ndarray, blocks: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(blocks)):
        for a in range(blocks.shape[1]):
            for b in range(blocks.shape[1]):
                weight = matrices[pattern[k], a, b]
                for column in range(blocks.shape[2]):
                    out[k, a, column] += weight * blocks[k, b, column]


@deferred_kernel
def _find_places(
    starts: np.ndarray, columns: np.ndarray, indptr: np.ndarray, indices: np.ndarray, places: np.ndarray
) -> None:
    """For every pair of a block's columns, finds its entry in the sparse pattern with this `indptr` and `indices`."""
    count = 0
    for block in range(len(starts) - 1):
        for left in columns[starts[block] : starts[block + 1]]:
            for right in columns[starts[block] : starts[block + 1]]:
                places[count] = first_not_below(indices, np.int64(indptr[left]), np.int64(indptr[left + 1]), right)
                count += 1


@deferred_kernel
def _add_over_pairs(
    indptr: np.ndarray,
    data: np.ndarray,
    pattern: np.ndarray,
    places: np.ndarray,
    matrices: np.ndarray,
    values: np.ndarray,
    to_values: bool,
) -> None:
    """Takes each pair of entries U[a, i] and U[b, j] of a block, in the order of `_find_places`, with its product p.

    With `to_values`, it adds p × matrices[a, b] to values[i, j]. Otherwise it adds p × values[i, j] to matrices[a, b].
    """
    size = matrices.shape[1]
    count = 0
    for block in range(len(pattern)):
        first = block * size
        number = pattern[block]
        for a in range(size):
            for left in range(indptr[first + a], indptr[first + a + 1]):
                for b in range(size):
                    for right in range(indptr[first + b], indptr[first + b + 1]):
                        product = data[left] * data[right]
                        if to_values:
                            values[places[count]] += product * matrices[number, a, b]
                        else:
                            matrices[number, a, b] += product * values[places[count]]
                        count += 1
