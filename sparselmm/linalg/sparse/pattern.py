"""The fixed sparsity pattern of the equations. A symmetric matrix on it is one flat array of values."""

from __future__ import annotations

import copy
import functools

import numpy as np
import scipy.sparse as sp

from ...runtime.compiled import kernel
from ...runtime.deferred import deferred_kernel
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from ...runtime.threads import in_slices

_FEW_ROWS = 10_000
_BYTES_AN_ENTRY = 64  # for its indices, its position in the factor, and the copies of its value that one step holds


class OutsidePattern(ValueError):
    """A matrix has an entry for which the pattern has no place. That is a fault of the program, not of the input."""

    def __str__(self) -> str:
        return "The equations have an entry outside the pattern for which they were ordered."


def ones_like(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """The pattern of `matrix`, in values that cannot cancel in a product."""
    return sp.csr_matrix((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), shape=matrix.shape)


def no_entries(rows: int, columns: int) -> sp.csr_matrix:
    """A sparse matrix of zeros. A small one is copied, since SciPy's checks take as long as a step of a small fit."""
    if rows > _FEW_ROWS:
        return sp.csr_matrix((rows, columns))
    return copy.copy(_zeros(rows, columns))


@functools.lru_cache(64)
def _zeros(rows: int, columns: int) -> sp.csr_matrix:
    return sp.csr_matrix((rows, columns))


def csr_arrays(matrix: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Row pointers, columns and values, in the types for which the kernels are compiled."""
    return np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), np.asarray(matrix.data, float)


class Pattern:
    """The entries of a symmetric matrix, in both triangles. The columns of one node share their pattern.

    A node is a run of columns, such as the effects of one level of a term.

    Attributes:
        size: The number of columns.
        widths: The number of columns of each node.
        graph: (nodes, nodes). Which nodes are joined. It includes the diagonal.
        indptr, indices: The pattern of the columns in CSR form, sorted within each row.
    """

    def __init__(self, entries: sp.csr_matrix, widths: np.ndarray) -> None:
        self.size = entries.shape[0]
        self.widths = widths
        node_count = len(widths)
        has_wide_nodes = node_count < self.size

        graph = ones_like(entries)
        if has_wide_nodes:
            node_of_column = np.repeat(np.arange(node_count, dtype=np.int32), widths)
            ones = np.ones(self.size, np.float32)
            membership = sp.csr_matrix((ones, node_of_column, np.arange(self.size + 1)), (self.size, node_count))
            graph = membership.T.tocsr() @ (graph @ membership)
        self.graph = (graph + graph.T + sp.identity(node_count, np.float32, "csr")).tocsr()
        self.graph.sort_indices()

        entry_count = float(widths @ (ones_like(self.graph) @ widths.astype(float)))
        claim(_BYTES_AN_ENTRY * entry_count, "The sparse equations")
        by_column = self.graph
        if has_wide_nodes:
            by_column = membership @ (self.graph @ membership.T.tocsr())
            by_column.sort_indices()
        self.indptr = np.asarray(by_column.indptr, np.int32)
        self.indices = np.asarray(by_column.indices, np.int32)

    def matrix(self, values: np.ndarray) -> sp.csr_matrix:
        """The matrix that has these values on the pattern."""
        return sp.csr_matrix((values, self.indices, self.indptr), shape=(self.size, self.size))

    def values(self, matrix: sp.csr_matrix) -> np.ndarray:
        """The flat array of values of a matrix that lies within the pattern."""
        out = np.zeros(len(self.indices))
        if not _place(self.indptr, self.indices, *csr_arrays(matrix), np.full(self.size, -1), out):
            raise OutsidePattern
        return out

    def pick(self, values: np.ndarray, entries: sp.csr_matrix) -> np.ndarray:
        """Those of the `values` that stand at the stored entries of a matrix that lies within the pattern."""
        entries_indptr, entries_indices, _ = csr_arrays(entries)
        out = np.empty(entries.nnz)
        if not _pick(self.indptr, self.indices, entries_indptr, entries_indices, values, np.full(self.size, -1), out):
            raise OutsidePattern
        return out

    @cached_property
    def mirror(self) -> np.ndarray:
        """`values[mirror]` is the transpose."""
        return self.matrix(np.arange(len(self.indices), dtype=np.int32)).tocsc().data

    def products(self, values: np.ndarray, rows: sp.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`rows[left[n]] @ M @ rows[right[n]]` for each n, where M is the matrix with these `values`.

        A product is NaN if it needs an entry outside the pattern.
        """
        out = np.empty(len(left))
        matrices = (self.indptr, self.indices, values, *csr_arrays(rows))
        left = np.asarray(left, np.int64)
        right = np.asarray(right, np.int64)

        def fill(start: int, stop: int) -> None:
            _products(*matrices, left[start:stop], right[start:stop], out[start:stop])

        in_slices(fill, len(left), 100_000)
        return out


@kernel
def first_not_below(items: np.ndarray, low: int, high: int, wanted: int) -> int:
    """Binary search in the sorted `items[low:high]`."""
    while low < high:
        middle = (low + high) >> 1
        if items[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@deferred_kernel
def _place(
    indptr: np.ndarray,
    indices: np.ndarray,
    matrix_indptr: np.ndarray,
    matrix_indices: np.ndarray,
    matrix_data: np.ndarray,
    place_of_column: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Add a CSR matrix's entries to their places in `out`. Returns False if one is outside the pattern.

    `place_of_column` starts at −1, and holds each column's place in the latest row of the pattern that has it. So an
    entry of row i is outside the pattern if that place lies before the start of row i.
    """
    for i in range(len(matrix_indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            place_of_column[indices[k]] = k
        for k in range(matrix_indptr[i], matrix_indptr[i + 1]):
            place = place_of_column[matrix_indices[k]]
            if place < indptr[i]:
                return False
            out[place] += matrix_data[k]
    return True


@deferred_kernel
def _pick(
    indptr: np.ndarray,
    indices: np.ndarray,
    matrix_indptr: np.ndarray,
    matrix_indices: np.ndarray,
    values: np.ndarray,
    place_of_column: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Copy the values at a CSR matrix's entries to `out`. Returns False if one is outside the pattern, as `_place`."""
    for i in range(len(matrix_indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            place_of_column[indices[k]] = k
        for k in range(matrix_indptr[i], matrix_indptr[i + 1]):
            place = place_of_column[matrix_indices[k]]
            if place < indptr[i]:
                return False
            out[k] = values[place]
    return True


@kernel
def _products(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    rows_indptr: np.ndarray,
    rows_indices: np.ndarray,
    rows_data: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """The loop of `Pattern.products`. Entry a of the left row is in column i, and entry b of the right row in j."""
    for n in range(len(left)):
        total = 0.0
        for a in range(rows_indptr[left[n]], rows_indptr[left[n] + 1]):
            i = rows_indices[a]
            low = np.int64(indptr[i])
            high = np.int64(indptr[i + 1])
            for b in range(rows_indptr[right[n]], rows_indptr[right[n] + 1]):
                j = rows_indices[b]
                place = first_not_below(indices, low, high, j)
                in_pattern = place < high and indices[place] == j
                term = rows_data[a] * rows_data[b] * values[place] if in_pattern else np.nan
                total += term
        out[n] = total
