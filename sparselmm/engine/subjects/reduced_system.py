"""The reduced system: the columns that stay in the equations once the subjects' own effects are eliminated.

A pass over the subjects sums many symmetric matrices on these columns, all with the same pattern. Each is stored as
one array, with one *slot* for every pair of columns that meet in some subject's rows.

`__init__.py` defines its columns U and the letters in shapes, and `marginal.py` defines A, v and Ψ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...design.rows import Gram
from ...linalg.dense.tiled import multiply
from ...runtime.compiled import kernel, subroutine
from ...runtime.lazy import cached_property
from ...runtime.simd import SHORT, WIDTH, aligned_zeros, load, load_short, multiply_add, repeated, repeated_short, store
from ..residuals.weighting import Inverse
from .subject_batches import SubjectBatch

_NO_COLUMNS = sp.csr_matrix((0, 0), dtype=bool)
_FEW = 2 * SHORT  # matrices, up to which short vectors sum them quicker than long ones
_DENSE_FROM = 32  # with this many vectors, or at most this many columns, a dense product is quicker than a sparse one


def reduced_pattern(batches: Sequence[SubjectBatch], sparse_size: int, products: Gram | None) -> sp.csr_matrix:
    """Which sparse columns of the reduced system meet, in some subject's rows or in its cross-products."""
    if not sparse_size:
        return _NO_COLUMNS
    meet = np.eye(sparse_size, dtype=bool)
    for batch in batches:
        _mark_pairs(batch.starts, batch.columns, meet)
    if products is not None:
        sparse = products.sparse.tocoo()
        meet[sparse.row, sparse.col] = True
    return sp.csr_matrix(meet)


class ReducedSystem:
    """The slots of the reduced system, and algebra on the symmetric matrices that are stored in them.

    Attributes:
        sparse_size: The number of sparse columns, which come first. A dense column meets every column.
        count: The number of slots.
        slots: (columns, columns). Each pair's slot. All pairs that never meet share the last, which holds zero.
        left, right: (count − 1,). The two columns of each slot, with left ≤ right.
        entries: The pattern of the sparse columns.
    """

    def __init__(self, pattern: sp.csr_matrix, dense_width: int) -> None:
        self.sparse_size = pattern.shape[0]
        size = self.sparse_size + dense_width
        sparse_block = np.s_[: self.sparse_size, : self.sparse_size]
        meet = np.ones((size, size), bool)
        meet[sparse_block] = pattern.toarray()

        self.left, self.right = np.nonzero(np.triu(meet))
        self.count = len(self.left) + 1
        slot_numbers = np.arange(len(self.left))
        self.slots = np.full((size, size), self.count - 1, np.int32)
        self.slots[self.left, self.right] = slot_numbers
        self.slots[self.right, self.left] = slot_numbers

        self.entries = sp.csr_matrix(meet[sparse_block], dtype=np.float32)
        self._entry_slots = self.slots[sparse_block][meet[sparse_block]]
        self._occurrences = np.where(self.left == self.right, 1.0, 2.0)  # of each slot in the whole matrix

    def gram(self, values: np.ndarray) -> Gram:
        """The matrix with these values in its slots."""
        dense_columns = values[self.slots[:, self.sparse_size :]]
        sparse = self.entries
        if self.sparse_size:
            sparse = sp.csr_matrix((values[self._entry_slots], sparse.indices, sparse.indptr), sparse.shape)
        return Gram(sparse, dense_columns[: self.sparse_size], dense_columns[self.sparse_size :])

    def times(self, matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Each of the matrices, (matrices, slots), times the vectors. Returns (matrices, *vectors.shape)."""
        if len(self.slots) <= _DENSE_FROM:
            return matrices[:, self.slots] @ vectors
        if vectors.shape[1] >= _DENSE_FROM:
            return np.array([multiply(values[self.slots], vectors) for values in matrices])
        return np.array([self.gram(values) @ vectors for values in matrices])

    def times_vector(self, sums: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Each of the matrices, (slots, matrices), times one vector. Returns (columns, matrices)."""
        out = np.zeros((len(vector), sums.shape[1]))
        _add_times_vector(self.left, self.right, sums, np.ascontiguousarray(vector), out)
        return out

    def quadratic_weights(self, vector: np.ndarray) -> np.ndarray:
        """The weights w on the slots for which w @ A = v′Av, for any A."""
        return np.append(self._occurrences * vector[self.left, 0] * vector[self.right, 0], 0)

    def trace_weights(self, inverse: Inverse) -> np.ndarray:
        """The weights w on the slots for which w @ A = tr(ΨA), for any A."""
        if not self.sparse_size:
            return np.append(self._occurrences * inverse.dense_inverse[self.left, self.right], 0)
        # Ψ = Ψ₀ + BΦB′, as in `solution.py`.
        B = np.vstack([-inverse.border, np.eye(len(inverse.dense_inverse))])
        Psi = multiply(B @ inverse.dense_inverse, B.T).take(self.left * len(B) + self.right)
        Psi[self.right < self.sparse_size] += inverse.on_pattern(self._upper_entries)
        return np.append(self._occurrences * Psi, 0)

    @cached_property
    def _upper_entries(self) -> sp.csr_matrix:
        """The pattern's upper triangle, whose entries are in the order of their slots."""
        return sp.triu(self.entries, format="csr").sorted_indices()

    def zeros(self, matrix_count: int) -> np.ndarray:
        """Room for that many matrices, (slots, matrix_count or more). The kernels need whole vectors of them."""
        if matrix_count > 1 and self.sparse_size:
            length = SHORT if matrix_count <= _FEW else WIDTH
            return aligned_zeros(self.count, math.ceil(matrix_count / length) * length)
        return np.zeros((self.count, matrix_count))

    def add_sparse_products(self, batch: SubjectBatch, middles: np.ndarray, out: np.ndarray) -> None:
        """Adds Σ U′MU over the batch's subjects to `out`, in the slots with at least one sparse column.

        M is the symmetric part of each matrix of `middles`, (matrices, n, n, L). A single one must be symmetric.
        `out` comes from `zeros`.
        """
        scatter = _scatter_many
        if len(middles) == 1:
            scatter = _scatter_one
        elif len(middles) <= _FEW:
            scatter = _scatter_few
        scatter(batch.starts, batch.columns, batch.values, batch.dense, middles, self.slots, out)


@kernel
def _mark_pairs(starts: np.ndarray, columns: np.ndarray, meet: np.ndarray) -> None:
    for subject in range(len(starts) - 1):
        for a in range(starts[subject], starts[subject + 1]):
            for b in range(starts[subject], starts[subject + 1]):
                meet[columns[a], columns[b]] = True


@kernel
def _add_times_vector(
    left: np.ndarray, right: np.ndarray, sums: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    for slot in range(len(left)):
        a = np.uint64(left[slot])
        b = np.uint64(right[slot])
        mirrored = 0.0 if a == b else vector[a]
        for m in range(sums.shape[1]):
            out[a, m] += sums[slot, m] * vector[b]
            out[b, m] += sums[slot, m] * mirrored


@kernel
def _scatter_one(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    middles: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """Adds u_b′ M u_a to the slot of (a, b), for each subject's sparse columns a and all its columns b ≥ a.

    The slots of one a lie together, and end with those of the dense columns. Two entries of M u_a are taken at a time,
    since they stay in registers. An odd last one is paired with a zero.
    """
    size, width, subjects = dense.shape
    sums = out.reshape(-1)
    for subject in range(subjects):
        stop = np.uint64(starts[subject + 1])
        for p in range(0, size, 2):
            r = min(p + 1, size - 1)
            for a in range(np.uint64(starts[subject]), stop):
                Mu_p = 0.0
                Mu_r = 0.0
                for q in range(size):
                    Mu_p += middles[0, p, q, subject] * values[a, q]
                    Mu_r += middles[0, r, q, subject] * values[a, q]
                if r == p:
                    Mu_r = 0.0
                column = np.uint32(columns[a])
                for b in range(a, stop):
                    sums[np.uint32(slots[column, np.uint32(columns[b])])] += values[b, p] * Mu_p + values[b, r] * Mu_r
                first_dense = np.uint64(slots[column, len(slots) - width])
                for x in range(np.uint64(width)):
                    sums[first_dense + x] += dense[p, x, subject] * Mu_p + dense[r, x, subject] * Mu_r


@kernel
def _scatter_few(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    middles: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `_scatter_one`, for several matrices M at once, with one of them in each lane of a vector."""
    size, width, subjects = dense.shape
    length = out.shape[1]
    M = np.zeros((size + 1, size, length))  # the last row stays zero
    for subject in range(subjects):
        stop = np.uint64(starts[subject + 1])
        for p in range(size):
            for q in range(size):
                for m in range(len(middles)):
                    M[p, q, m] = (middles[m, p, q, subject] + middles[m, q, p, subject]) / 2
        for first in range(0, length, SHORT):
            for p in range(0, size, 2):
                r = min(p + 1, size - 1)
                for a in range(np.uint64(starts[subject]), stop):
                    Mu_p = repeated_short(0.0)
                    Mu_r = repeated_short(0.0)
                    for q in range(size):
                        u_q = repeated_short(values[a, q])
                        place = (p * size + q) * length + first
                        Mu_p = multiply_add(u_q, load_short(M, place), Mu_p)
                        Mu_r = multiply_add(u_q, load_short(M, place + size * length), Mu_r)
                    column = np.uint32(columns[a])
                    for b in range(a, stop):
                        place = slots[column, np.uint32(columns[b])] * length + first
                        total = multiply_add(repeated_short(values[b, np.uint64(p)]), Mu_p, load_short(out, place))
                        store(out, place, multiply_add(repeated_short(values[b, np.uint64(r)]), Mu_r, total))
                    place = slots[column, len(slots) - width] * length + first
                    for x in range(np.uint64(width)):
                        total = multiply_add(repeated_short(dense[p, x, subject]), Mu_p, load_short(out, place))
                        store(out, place, multiply_add(repeated_short(dense[r, x, subject]), Mu_r, total))
                        place += length


@subroutine
def _subject_columns(
    columns: np.ndarray,
    values: np.ndarray,
    first: int,
    stop: int,
    dense: np.ndarray,
    subject: int,
    numbers: np.ndarray,
    Ut: np.ndarray,
) -> None:
    """Copies one subject's columns into the rows of `Ut`, and their numbers in the reduced system into `numbers`.

    The dense columns come first here, although they are the last of the reduced system.
    """
    size, width, _ = dense.shape
    for x in range(width):
        numbers[x] = len(numbers) - width + x
        for p in range(size):
            Ut[x, p] = dense[p, x, subject]
    for entry in range(first, stop):
        numbers[width + entry - first] = columns[entry]
        for p in range(size):
            Ut[width + entry - first, p] = values[entry, p]


@kernel
def _scatter_many(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    middles: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `_scatter_few`, with long vectors. There is then enough work for each subject to repay copying it."""
    size, width, subjects = dense.shape
    length = out.shape[1]
    even_size = size + size % 2
    numbers = np.empty(len(slots), np.uint32)
    Ut = np.zeros((len(slots), even_size))
    M = np.zeros((size, even_size, length))
    for subject in range(subjects):
        _subject_columns(columns, values, starts[subject], starts[subject + 1], dense, subject, numbers, Ut)
        for p in range(size):
            for q in range(p + 1):
                for m in range(len(middles)):
                    symmetric = (middles[m, p, q, subject] + middles[m, q, p, subject]) / 2
                    M[p, q, m] = symmetric
                    M[q, p, m] = symmetric
        for first in range(0, length, WIDTH):
            for a in range(width, width + starts[subject + 1] - starts[subject]):
                slots_of_a = slots[numbers[a]]
                for p in range(0, size, 2):
                    Mu_p = repeated(0.0)
                    Mu_next = repeated(0.0)
                    for q in range(size):
                        u_q = repeated(Ut[a, q])
                        place = (q * even_size + p) * length + first
                        Mu_p = multiply_add(u_q, load(M, place), Mu_p)
                        Mu_next = multiply_add(u_q, load(M, place + length), Mu_next)
                    for b in range(np.uint64(a + 1)):
                        place = slots_of_a[numbers[b]] * length + first
                        total = multiply_add(repeated(Ut[b, np.uint64(p)]), Mu_p, load(out, place))
                        total = multiply_add(repeated(Ut[b, np.uint64(p + 1)]), Mu_next, total)
                        store(out, place, total)
