"""Kernels for the selected inverse on the sparse head (Takahashi and others, 1973).

L is the Cholesky factor of the equations. Their inverse Z = (LL′)⁻¹, which is not the model's Z, is found only where L
has entries, and is stored in `inverse` just as L is in `store`.

A supernode is a run of `width` columns of L that have the same `height` rows. Its panel holds them densely, as the
triangle L₁₁ above the block L₂₁. Each row of L₂₁ is a column of a later supernode, which is one of its ancestors.
The supernodes are taken from last to first. For each, with Z₂₂ the inverse among the rows of its L₂₁,

    Z₂₁ = −Z₂₂ L₂₁ L₁₁⁻¹
    Z₁₁ = (L₁₁L₁₁′)⁻¹ − Z₂₁′ L₂₁ L₁₁⁻¹.

The lower triangle of Z₂₂ is already known, and is gathered from the panels of the supernode's ancestors. The product
Z₂₂L₂₁ is summed in the place of Z₂₁. `supernodal.py` explains the names of the indices and the addresses, and
`waves.py` defines the waves and `inner_rows`.
"""

from __future__ import annotations

import numpy as np
from numba import uint64

from ...runtime.compiled import kernel, subroutine
from ..dense.compiled_blas import LEFT, LOWER, PLAIN, RIGHT, TRANSPOSED, dgemm, dsymm, dtrsm
from .supernodal import STRIP, WIDE, ancestor_column, panel_shape, rows_between, workspace
from .symbolic import Supernodes

_MOST_BY_LOOPS = 20  # columns of a panel. With so few, BLAS takes longer to pack a strip than to multiply it.
_FEWEST_IN_FOURS = 100  # entries of L₂₁, from which it pays to gather four columns of Z₂₂ at a time


@kernel
def gather_later(
    store: np.ndarray,
    inverse: np.ndarray,
    supernodes: Supernodes,
    members: np.ndarray,
    inner_rows: np.ndarray,
    edges: np.ndarray,
) -> None:
    """Add the share of later waves' columns to these supernodes' Z₂₂L₂₁, between each pair of `edges` in turn."""
    relative, strip = workspace(supernodes, members)
    for k in range(len(edges) - 1):
        for s in members:
            start, stop = rows_between(supernodes, s, inner_rows[s], edges[k], edges[k + 1])
            if start < stop:
                _gather(store, inverse, supernodes, s, start, stop, relative, strip)


@kernel
def invert_subtrees(
    store: np.ndarray, inverse: np.ndarray, supernodes: Supernodes, members: np.ndarray, ungathered: np.ndarray
) -> None:
    """Find Z on these supernodes, last to first, given it on their ancestors.

    The first `ungathered[s]` columns of Z₂₂ are still to be added to Z₂₂L₂₁. `gather_later` has added the others.
    """
    relative, strip = workspace(supernodes, members)
    for s in members[::-1]:
        width, height = panel_shape(supernodes, s)
        _gather(store, inverse, supernodes, s, np.int64(0), ungathered[s], relative, strip)
        if width >= WIDE:
            _invert_wide(store, inverse, supernodes.offset[s], width, height)
        else:
            _invert_narrow(store, inverse, supernodes.offset[s], width, height)


@subroutine
def _gather(
    store: np.ndarray,
    inverse: np.ndarray,
    supernodes: Supernodes,
    s: int,
    start: int,
    stop: int,
    relative: np.ndarray,
    strip: np.ndarray,
) -> None:
    """Add to supernode s's Z₂₂L₂₁ the share of columns `start:stop` of Z₂₂'s lower triangle, and of their transpose."""
    width, height = panel_shape(supernodes, s)
    below = supernodes.row_start[s] + width
    count = height - width
    l21 = supernodes.offset[s] + width
    by_blas = width > _MOST_BY_LOOPS
    for a in range(start, stop):
        source = ancestor_column(supernodes, below, a, count, a == start, relative)
        if by_blas:
            top = a - (a - start) % STRIP  # the first column of Z₂₂ that the strip holds, and also its first row
            in_strip = uint64((a - top) * count - top)  # Z₂₂[r, a] goes to `strip[in_strip + r]`.
            for r in range(uint64(a), uint64(count)):
                strip[in_strip + r] = inverse[source + relative[r]]
            strip_is_complete = a + 1 == min(top + STRIP, stop)
            if strip_is_complete:
                L = np.int64(store.ctypes.data) + 8 * (l21 + top)
                out = np.int64(inverse.ctypes.data) + 8 * (l21 + top)
                _add_strip(np.int64(strip.ctypes.data), count, count - top, a + 1 - top, L, out, width, height)
            continue

        if width * count >= _FEWEST_IN_FOURS:
            # The strip takes four columns, with zeros above the diagonal and half of it. `_add_four` adds the rest.
            top = a - (a - start) % 4
            in_strip = uint64((a - top) * count)
            for r in range(uint64(top), uint64(a)):
                strip[in_strip + r] = 0.0
            for r in range(uint64(a), uint64(count)):
                strip[in_strip + r] = inverse[source + relative[r]]
            strip[in_strip + uint64(a)] /= 2
            if a + 1 == min(top + 4, stop):
                for c in range(width):
                    _add_four(store, inverse, l21 + c * height, strip, top, a + 1 - top, count)
            continue

        # Each Z₂₂[r, a] below the diagonal adds to row r of the product, and as Z₂₂[a, r] to row a.
        for c in range(width):
            column_c = uint64(l21 + c * height)
            L_ac = store[column_c + uint64(a)]
            row_a_total = L_ac * inverse[source + relative[a]]
            for r in range(uint64(a + 1), uint64(count)):
                Z_ra = inverse[source + relative[r]]
                row_a_total += Z_ra * store[column_c + r]
                inverse[column_c + r] += Z_ra * L_ac
            inverse[column_c + uint64(a)] += row_a_total


@subroutine
def _add_four(
    store: np.ndarray, inverse: np.ndarray, column: int, strip: np.ndarray, top: int, columns: int, count: int
) -> None:
    """out += (S + S′) L for one column of L₂₁ and of the product, which both start at `column` in their arrays.

    S is zero but for at most four `columns`, from number `top` on, which the strip holds. Where there are fewer than
    four, the first is read again with a weight of zero.
    """
    at_top = uint64(column + top)
    second = uint64(count if columns > 1 else 0)
    third = uint64(2 * count if columns > 2 else 0)
    fourth = uint64(3 * count if columns > 3 else 0)
    L_0 = store[at_top]
    L_1 = store[at_top + uint64(1)] if columns > 1 else 0.0
    L_2 = store[at_top + uint64(2)] if columns > 2 else 0.0
    L_3 = store[at_top + uint64(3)] if columns > 3 else 0.0
    total_0 = total_1 = total_2 = total_3 = 0.0
    for r in range(uint64(top), uint64(count)):
        L_r = store[uint64(column) + r]
        S_0 = strip[r]
        S_1 = strip[second + r]
        S_2 = strip[third + r]
        S_3 = strip[fourth + r]
        total_0 += S_0 * L_r
        total_1 += S_1 * L_r
        total_2 += S_2 * L_r
        total_3 += S_3 * L_r
        inverse[uint64(column) + r] += S_0 * L_0 + S_1 * L_1 + S_2 * L_2 + S_3 * L_3
    totals = (total_0, total_1, total_2, total_3)
    for k in range(columns):
        inverse[column + top + k] += totals[k]


@subroutine
def _add_strip(strip: int, stride: int, rows: int, columns: int, L: int, out: int, width: int, height: int) -> None:
    """out += S L, where S = [[D, B′], [B, 0]] and the strip holds the lower triangle of D above B.

    `strip` is the address of a matrix of shape (rows, columns), whose columns lie `stride` apart. `L` and `out` are the
    addresses of matrices of shape (rows, width), whose columns lie `height` apart.
    """
    dsymm((LEFT, LOWER, columns, width, 1.0, strip, stride, L, height, 1.0, out, height))
    B_rows = rows - columns
    if B_rows:
        B = strip + 8 * columns
        L_lower = L + 8 * columns
        out_lower = out + 8 * columns
        dgemm((PLAIN, PLAIN, B_rows, width, columns, 1.0, B, stride, L, height, 1.0, out_lower, height))
        dgemm((TRANSPOSED, PLAIN, columns, width, B_rows, 1.0, B, stride, L_lower, height, 1.0, out, height))


@subroutine
def _invert_wide(store: np.ndarray, inverse: np.ndarray, offset: int, width: int, height: int) -> None:
    """Finish a panel of Z by BLAS, given Z₂₂L₂₁ in the place of Z₂₁ and zeros in the place of Z₁₁."""
    count = height - width
    L11 = np.int64(store.ctypes.data) + 8 * offset
    L21 = L11 + 8 * width
    Z11 = np.int64(inverse.ctypes.data) + 8 * offset
    Z21 = Z11 + 8 * width

    # The place of Z₁₁ takes L₁₁⁻ᵀ.
    for c in range(width):
        inverse[offset + c * (height + 1)] = 1.0
    dtrsm((LEFT, LOWER, TRANSPOSED, PLAIN, width, width, 1.0, L11, height, Z11, height))
    # Z₂₁ = −(Z₂₂L₂₁) L₁₁⁻¹
    dtrsm((RIGHT, LOWER, PLAIN, PLAIN, count, width, -1.0, L11, height, Z21, height))
    # Z₁₁ = (L₁₁⁻ᵀ − Z₂₁′L₂₁) L₁₁⁻¹
    dgemm((TRANSPOSED, PLAIN, width, width, count, -1.0, Z21, height, L21, height, 1.0, Z11, height))
    dtrsm((RIGHT, LOWER, PLAIN, PLAIN, width, width, 1.0, L11, height, Z11, height))


@subroutine
def _invert_narrow(store: np.ndarray, inverse: np.ndarray, offset: int, width: int, height: int) -> None:
    """The same as `_invert_wide`, by the recurrence for one column c at a time, last to first.

    With sums over the rows k > c, Z[row, c] = −Σ_k Z[row, k] L[k, c] / L[c, c] below the diagonal, and
    Z[c, c] = (1 / L[c, c] − Σ_k Z[k, c] L[k, c]) / L[c, c].
    """
    for c in range(width - 1, -1, -1):
        # `_gather` has summed the terms of Z₂₂. These are the terms of the panel's own later columns.
        column_c = uint64(offset + c * height)
        for k in range(uint64(c + 1), uint64(width)):
            column_k = uint64(offset) + k * uint64(height)
            L_kc = store[column_c + k]
            total = L_kc * inverse[column_k + k]
            for row in range(k + uint64(1), uint64(height)):
                total += inverse[column_k + row] * store[column_c + row]
                inverse[column_c + row] += inverse[column_k + row] * L_kc
            inverse[column_c + k] += total

        L_cc_inv = 1 / store[column_c + uint64(c)]
        total = 0.0
        for row in range(uint64(c + 1), uint64(height)):
            inverse[column_c + row] *= -L_cc_inv
            total += inverse[column_c + row] * store[column_c + row]
        inverse[column_c + uint64(c)] = L_cc_inv * (L_cc_inv - total)
