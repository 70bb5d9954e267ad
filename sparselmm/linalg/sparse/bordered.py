"""The Cholesky factor of a diagonal matrix with a border of middling width, as crossed random intercepts give.

It needs no ordering and no kernel, so a first fit waits for no compilation. With the head's columns put first,

    C = [D  B]      W = D^(−½) B,      S = E − W′W,      L = [D^½   0 ]
        [B′ E],                                              [W′   S^½].

D is diagonal, and the Schur complement S is treated as dense. S^½ is its lower Cholesky factor. W is (head, border),
and has nothing to do with var(θ̂). With V = WS⁻¹, the inverse is

    C⁻¹ = [D^(−½) (I + VW′) D^(−½)   −D^(−½) V]
          [−V′ D^(−½)                  S⁻¹     ].

Both W′W and the entries of V on the pattern are sums over the *pairs* of entries (i, j) and (i, k) that share a row of
W, with k ≥ j. A pair adds W[i, j] W[i, k] to (W′W)[j, k]. It adds W[i, k] S⁻¹[j, k] to V[i, j], and likewise with j and
k exchanged. The pairs are listed once, in such a way that each sum is a product of a sparse matrix with a vector.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...runtime.compiled import is_cached
from ...runtime.threads import on_threads, slices
from ..dense.tiled import dense_factor, dense_invert, dense_logdet, dense_solve, mirror, substitute
from .ordering import SCATTER
from .pattern import Pattern
from .takahashi import invert_subtrees

WIDEST_BORDER = 1500  # Beyond these two sizes, an ordering and the kernels repay the wait for them.
_MOST_PAIRS = 2_500_000
_NARROW_BORDER = 300  # An ordering of a wider one can halve the work, which is worth having if there is no wait.
_ROWS_AT_ONCE = 128  # of S, so that they stay in the cache


@functools.cache
def _has_kernels() -> bool:
    """Whether the sparse kernels are compiled already. It is asked once, so that a process solves a model one way."""
    return is_cached(invert_subtrees)


def suits_border(pattern: Pattern, head: slice) -> bool:
    """Whether these columns are a diagonal block, and leave a Schur complement that is small and well filled."""
    tail = pattern.size - (head.stop - head.start)
    if not 0 < tail <= WIDEST_BORDER:
        return False
    if tail > _NARROW_BORDER and _has_kernels():
        return False
    starts = pattern.indptr[head.start : head.stop + 1]
    pairs = np.square(np.diff(starts) - 1.0).sum() / 2
    if not tail**2 / 2 <= pairs <= _MOST_PAIRS:
        return False
    columns = pattern.indices[starts[0] : starts[-1]]
    return np.count_nonzero((columns >= head.start) & (columns < head.stop)) == head.stop - head.start


@dataclass(frozen=True)
class _Strip:
    """The pairs whose j is among some rows of S, grouped by their entry (i, j) as in a CSR matrix.

    Attributes:
        rows, entries: Those rows, and the entries (j, i) of W′ in them.
        starts: Where the pairs of each of those entries start.
        partners: For each pair, the number of (i, k) among the entries of W.
        cells: For each pair, the place of (j, k) in those rows of S.
    """

    rows: slice
    entries: slice
    starts: np.ndarray
    partners: np.ndarray
    cells: np.ndarray

    def by_entry(self, values: np.ndarray, columns: np.ndarray, width: int) -> sp.csr_matrix:
        """The matrix with a row for each of the `entries`, in which each pair has this value in this column."""
        return sp.csr_matrix((values, columns, self.starts), (len(self.starts) - 1, width))


class Bordered:
    """Where the blocks of C are on a pattern. It stands for both an `Order` and a `Factoriser`.

    Attributes:
        head, border: The columns of D and those of E.
        D_places: Where the diagonal of D is among the values on the pattern.
        B_places, Bt_places, E_places: Those blocks, as sparse matrices whose values are their places.
        transposing: For each entry of W′, its number among those of W.
        strips: The pairs.
        memory, operations, solve_operations: As in `Order`.
    """

    def __init__(self, pattern: Pattern, head: slice) -> None:
        self.pattern = pattern
        self.head = head
        self.border = np.r_[0 : head.start, head.stop : pattern.size]
        places = pattern.matrix(np.arange(len(pattern.indices)))
        self.D_places = places.diagonal()[head]
        self.B_places = places[head][:, self.border]
        self.Bt_places = places[self.border][:, head]
        self.E_places = places[self.border][:, self.border].tocoo()

        tail = len(self.border)
        self.transposing = _with_values(self.B_places, np.arange(self.B_places.nnz)).tocsc().data
        self.strips = [self._strip(rows) for rows in slices(tail, _ROWS_AT_ONCE)]

        pairs = sum(len(strip.cells) for strip in self.strips)
        self.memory = 24.0 * (tail**2 + self.B_places.nnz) + 8.0 * pairs
        self.operations = tail**3 / 3 + SCATTER * (tail**2 + pairs)
        self.solve_operations = 3.0 * tail**2 + SCATTER * (self.B_places.nnz + 8.0 * pattern.size)

    def _strip(self, rows: slice) -> _Strip:
        """The partners of an entry are the entries of its row of W, from itself to the last."""
        row_starts = self.Bt_places.indptr[rows.start : rows.stop + 1]
        entries = slice(row_starts[0], row_starts[-1])
        first_partners = self.transposing[entries]
        counts = self.B_places.indptr[self.Bt_places.indices[entries] + 1] - first_partners
        starts = np.append(0, np.cumsum(counts))
        partners = np.arange(starts[-1]) + np.repeat(first_partners - starts[:-1], counts)
        first_cells = len(self.border) * np.arange(rows.stop - rows.start, dtype=np.int32)
        cells = self.B_places.indices[partners] + np.repeat(first_cells, np.diff(starts[row_starts - entries.start]))
        return _Strip(rows, entries, starts.astype(np.int32), partners.astype(np.int32), cells)

    def factor(self, values: np.ndarray) -> BorderedCholesky:
        """The factor of the matrix with these values. Raises `LinAlgError` unless it is positive definite."""
        return BorderedCholesky(self, values)


class BorderedCholesky:
    """One numeric factor, which answers as a `Cholesky` does."""

    def __init__(self, layout: Bordered, values: np.ndarray) -> None:
        self.layout = layout
        D = values[layout.D_places]
        if not (np.isfinite(D) & (D > 0)).all():
            raise np.linalg.LinAlgError("the equations are not positive definite")
        self.D_root = np.sqrt(D)
        B = layout.B_places
        self.W = _with_values(B, values[B.data] / np.repeat(self.D_root, np.diff(B.indptr)))
        self.Wt = _with_values(layout.Bt_places, self.W.data[layout.transposing])

        S = np.empty(layout.E_places.shape)  # Only its upper triangle is completed.

        def eliminate(strip: _Strip) -> None:
            rows_of_S = S[strip.rows]
            partners = strip.by_entry(self.W.data.take(strip.partners), strip.cells, rows_of_S.size)
            rows_of_S[:] = (partners.T @ -self.Wt.data[strip.entries]).reshape(rows_of_S.shape)

        on_threads(eliminate, layout.strips, layout.operations)
        S[layout.E_places.row, layout.E_places.col] += values[layout.E_places.data]
        self.S_root = dense_factor(S.T)

    def logdet(self) -> float:
        """log|C| = log|D| + log|S|."""
        return 2 * float(np.log(self.D_root).sum()) + dense_logdet(self.S_root)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """C⁻¹ sides, for a matrix of sides."""
        layout = self.layout
        D_root = self.D_root[:, None]
        solution = np.empty(sides.shape)

        def solve_some(columns: slice) -> None:
            x = sides[layout.head, columns] / D_root
            in_border = dense_solve(self.S_root, sides[layout.border, columns] - self.Wt @ x)
            solution[layout.border, columns] = in_border
            solution[layout.head, columns] = (x - self.W @ in_border) / D_root

        on_threads(solve_some, slices(sides.shape[1], 128), layout.solve_operations * sides.shape[1])
        return solution

    def _S_inv(self) -> np.ndarray:
        return dense_invert(self.S_root, np.empty(self.S_root.shape, order="F")).T

    def selected_inverse(self) -> np.ndarray:
        """The entries of C⁻¹ on the pattern of C, as a flat array of values."""
        layout = self.layout
        S_inv = self._S_inv()

        def share_of_V(strip: _Strip) -> np.ndarray:
            between = strip.by_entry(S_inv[strip.rows].take(strip.cells), strip.partners, self.W.nnz)
            V = between.T @ self.Wt.data[strip.entries]
            V[layout.transposing[strip.entries]] += between @ self.W.data
            return V

        V = sum(on_threads(share_of_V, layout.strips, layout.operations))
        V -= self.W.data * S_inv.diagonal()[self.W.indices]  # The pairs with k = j were counted twice.
        row = np.repeat(np.arange(len(self.D_root)), np.diff(self.W.indptr))
        VWt_diagonal = np.bincount(row, V * self.W.data, len(self.D_root))
        beside_head = -V / self.D_root[row]
        inverse = np.empty(len(layout.pattern.indices))
        inverse[layout.D_places] = (1 + VWt_diagonal) / self.D_root**2
        inverse[layout.B_places.data] = beside_head
        inverse[layout.Bt_places.data] = beside_head[layout.transposing]
        inverse[layout.E_places.data] = S_inv[layout.E_places.row, layout.E_places.col]
        return inverse

    def whole_inverse(self) -> np.ndarray:
        """All of C⁻¹."""
        head = self.layout.head
        border = self.layout.border
        S_inv = self._S_inv()
        Y = sp.diags(1 / self.D_root) @ self.W  # D⁻¹B
        Y_S_inv = Y @ S_inv
        inverse = np.empty((self.layout.pattern.size,) * 2)
        inverse[np.ix_(border, border)] = S_inv
        inverse[head, border] = -Y_S_inv
        inverse[border, head] = -Y_S_inv.T
        head_block = inverse[head, head]

        def fill(columns: slice) -> None:
            head_block[columns.start :, columns] = Y[columns.start :] @ Y_S_inv[columns].T

        on_threads(fill, slices(len(head_block), 64), float(Y.nnz) * len(head_block))
        head_block[np.diag_indices(len(head_block))] += 1 / self.D_root**2
        mirror(head_block)
        return inverse

    def quadratic_forms(self, rows: sp.csr_matrix) -> np.ndarray:
        """The diagonal of rows C⁻¹ rows′. For a row ℓ it is ‖L⁻¹ℓ‖²."""
        x = rows[:, self.layout.head] @ sp.diags(1 / self.D_root)
        remainders = rows[:, self.layout.border] - x @ self.W
        forms = np.asarray(x.multiply(x).sum(axis=1)).ravel()

        def add_border(some: slice) -> None:
            solved = substitute(self.S_root, remainders[some].T.toarray(order="C"))
            forms[some] += np.einsum("ij,ij->j", solved, solved)

        on_threads(add_border, slices(len(forms), 256), float(self.S_root.size) * len(forms))
        return forms


def _with_values(places: sp.csr_matrix, values: np.ndarray) -> sp.csr_matrix:
    return sp.csr_matrix((values, places.indices, places.indptr), places.shape)
