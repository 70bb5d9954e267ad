"""Keeps what one question about many rows has computed, for the next: `ranef()` after `coefficients()`.

`engine/solution.py` defines Ψ₀, Φ, and the sparse and the dense columns.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows, RowsLessBase
from ...engine.solution import Solution
from ...runtime.lazy import cached_property
from ...runtime.limits import has_room

T = TypeVar("T", np.ndarray, "LevelVariances")
_SPARE_BYTES = 2e9  # With less room than this, the memory is left to the work itself.
_MOST_BYTES = 5e8


@dataclass(frozen=True)
class LevelVariances:
    """As much of a solution as gives the variance of a row within one level, and any dense columns.

    Attributes:
        blocks: (sparse, sparse) Ψ₀ between the effects of each level. Ψ₀ is Ψ with the dense columns' effects known.
        border: (sparse, dense) The regression of the dense columns on the sparse ones, Ψ₀ times their cross-products.
        dense_inverse: (dense, dense) Φ, the dense columns' block of Ψ.
    """

    blocks: sp.csr_matrix
    border: np.ndarray
    dense_inverse: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.blocks.data.nbytes + self.border.nbytes

    def variances(self, rows: Rows) -> np.ndarray:
        """ℓ′Ψℓ = a′Ψ₀a + d′Φd for each row, where a is its sparse part and d = its dense part − a′border."""
        reduced = rows.dense - rows.sparse @ self.border
        with_dense_known = (rows.sparse @ self.blocks).multiply(rows.sparse) @ np.ones(len(self.border))
        return with_dense_known + np.einsum("ij,ij->i", reduced @ self.dense_inverse, reduced)


class SharedWork:
    """The results that are kept for one solution. Whether something is kept never changes a result."""

    def __init__(self, solution: Solution, worthwhile: bool) -> None:
        self._widths = [(len(term.term.levels), term.width) for term in solution.covariance]
        self._widths.append((solution.sparse_size - solution.covariance.size, 1))
        self.worthwhile = worthwhile and solution.weighting.eliminated is None
        self._kept: dict[Hashable, Any] = {}

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, which is kept if that is worthwhile and there is room."""
        if key in self._kept:
            return self._kept[key]
        result = compute()
        bytes_kept = sum(earlier.nbytes for earlier in list(self._kept.values()))
        if self.worthwhile and result.nbytes + bytes_kept < _MOST_BYTES and has_room(_SPARE_BYTES):
            self._kept[key] = result
        return result

    @cached_property
    def _level_pattern(self) -> sp.csr_matrix:
        """A block-diagonal pattern with one full block for the effects of each level."""
        blocks = [sp.kron(sp.identity(count), np.ones((width, width))) for count, width in self._widths if count]
        return sp.block_diag(blocks, "csr")

    def serves(self, rows: Rows) -> bool:
        """Whether `LevelVariances` are worth keeping, and can give these rows' variances."""
        if not self.worthwhile or isinstance(rows, RowsLessBase):
            return False
        # A level is known by its first column. Every entry of a row must be in the level of the row's first entry.
        pattern = self._level_pattern
        level_of_entry = pattern.indices[pattern.indptr[:-1]][rows.sparse.indices]
        first_entry_of_row = np.repeat(rows.sparse.indptr[:-1], np.diff(rows.sparse.indptr))
        return bool(np.all(level_of_entry == level_of_entry[first_entry_of_row]))

    def level_variances(self, solution: Solution) -> LevelVariances:
        pattern = self._level_pattern
        blocks = sp.csr_matrix((solution.on_pattern(pattern), pattern.indices, pattern.indptr), pattern.shape)
        return LevelVariances(blocks, solution.border, solution.dense_inverse)
