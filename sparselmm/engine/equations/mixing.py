"""Matrices such as T = diag(I ⊗ L, I), which mix the effects within each level and never those of two levels.

They are applied to vectors, and to symmetric matrices on a `Pattern`. The rows of one level have the same columns in
the pattern, so a product has that pattern too.

`factor.py` defines T, L and the d effects of a level. `sparse.py` says how a matrix is held *on the pattern*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...linalg.sparse.pattern import Pattern
from ...runtime.compiled import lean_kernel
from ...runtime.deferred import deferred_kernel
from ...runtime.threads import on_threads, slices

_LEVELS_AT_ONCE = 50_000
_TERMS_OF_A_SUM = 16_384
_LEVELS_A_SUM = 1024
_OPERATIONS_AN_ENTRY = 30  # what BLAS could do in the time that one entry is read and written


@dataclass(frozen=True)
class Mixing:
    """T = diag(I ⊗ matrices[0], I ⊗ matrices[1], ..., fixed_scale × I), with one (d, d) matrix for each term."""

    terms: Sequence[RandomTerm]
    matrices: Sequence[np.ndarray]
    fixed_scale: float

    @property
    def transposed(self) -> Mixing:
        return Mixing(self.terms, [matrix.T for matrix in self.matrices], self.fixed_scale)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        starts = np.arange(len(vectors) + 1) * vectors.shape[1]
        values = np.ascontiguousarray(vectors, float).ravel()
        return self._mix_rows(values, starts).reshape(vectors.shape)

    def sparse(self, size: int) -> sp.csr_matrix:
        """T as a sparse matrix with that many rows."""
        blocks = []
        for term, matrix in zip(self.terms, self.matrices, strict=True):
            blocks.append(sp.kron(sp.identity(len(term.levels)), matrix))
        fixed_size = size - sum(block.shape[0] for block in blocks)
        blocks.append(self.fixed_scale * sp.identity(fixed_size))
        return sp.block_diag(blocks, "csr")

    def transposed_product(self, pattern: Pattern, values: np.ndarray) -> np.ndarray:
        """(TM)′ = MT′ on the pattern, for the symmetric M with these values."""
        out = np.empty(len(values))
        _take(self._mix_rows(values, pattern.indptr.astype(np.int64)), pattern.mirror, out)
        return out

    def around(self, pattern: Pattern, values: np.ndarray) -> np.ndarray:
        """TMT′ on the pattern, for the symmetric M with these values."""
        M_Tt = self.transposed_product(pattern, values)
        return self._mix_rows(M_Tt, pattern.indptr.astype(np.int64))

    def _mix_rows(self, values: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """T times the matrix whose row i is `values[starts[i]:starts[i + 1]]`, stored in the same way."""
        out = np.empty(len(values))
        pieces = []
        for term, matrix in zip(self.terms, self.matrices, strict=True):
            for rows in slices(term.span.stop, _LEVELS_AT_ONCE * term.width, term.span.start):
                pieces.append((starts[rows.start : rows.stop + 1], np.array(matrix, order="C")))

        def mix(piece: tuple[np.ndarray, np.ndarray]) -> None:
            row_starts, matrix = piece
            if len(matrix) == 1:  # so that intercepts alone need no kernel
                entries = slice(row_starts[0], row_starts[-1])
                np.multiply(values[entries], matrix[0, 0], out=out[entries])
            else:
                _mix_levels(values, row_starts, matrix, out)

        on_threads(mix, pieces, _OPERATIONS_AN_ENTRY * len(values))
        first_fixed = starts[self.terms[-1].span.stop] if self.terms else 0
        np.multiply(values[first_fixed:], self.fixed_scale, out=out[first_fixed:])
        return out


def block_trace(pattern: Pattern, term: RandomTerm, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of the (d, d) diagonal blocks of `left` `right`′ over the term's levels. Both are on the pattern."""
    # Two stages keep rounding small in a sum of millions, which is later differenced.
    if term.width == 1:
        pieces = slices(pattern.indptr[term.span.stop], _TERMS_OF_A_SUM, pattern.indptr[term.span.start])
        return np.full((1, 1), math.fsum(left[piece] @ right[piece] for piece in pieces))
    by_chunk = np.zeros((len(term.levels) // _LEVELS_A_SUM + 1, term.width, term.width))
    _add_block_trace(pattern.indptr, left, right, term.span.start, term.span.stop, by_chunk)
    return by_chunk.sum(0)


@deferred_kernel
def _take(values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """`out[:] = values[places]`. NumPy would first widen 32-bit places, and check each."""
    for k in range(len(places)):
        out[k] = values[np.uint64(places[k])]


@lean_kernel
def _mix_levels(values: np.ndarray, starts: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """For each level, row a of `out` is Σ_b matrix[a, b] × row b of `values`. A level has two rows or more.

    The indices are unsigned, so that the compiled loops need not test for negative ones.
    """
    width = len(matrix)
    for row in range(0, len(starts) - 1, width):
        first_row = np.uint64(starts[row])
        second_row = np.uint64(starts[row + 1])
        length = np.uint64(starts[row + 1] - starts[row])
        for a in range(width):
            target = np.uint64(starts[row + a])
            first_weight = matrix[a, 0]
            second_weight = matrix[a, 1]
            for k in range(length):
                out[target + k] = first_weight * values[first_row + k] + second_weight * values[second_row + k]
            for b in range(2, width):
                weight = matrix[a, b]
                source = np.uint64(starts[row + b])
                for k in range(length):
                    out[target + k] += weight * values[source + k]


@lean_kernel
def _add_block_trace(
    indptr: np.ndarray, left: np.ndarray, right: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    """out[chunk, a, b] += Σ over a chunk's levels of the inner product of row a of `left` with row b of `right`."""
    width = out.shape[1]
    for level in range((stop - start) // width):
        row = start + level * width
        length = np.uint64(indptr[row + 1] - indptr[row])
        for a in range(width):
            row_a = np.uint64(indptr[row + a])
            for b in range(width):
                row_b = np.uint64(indptr[row + b])
                total = 0.0
                for k in range(length):
                    total += left[row_a + k] * right[row_b + k]
                out[level // _LEVELS_A_SUM, a, b] += total
