"""All of M₀ = Z′𝒫₀Z from C⁻¹, with no product of large matrices, where the levels of every term are independent.

The penalty is then I on the random effects, and with the symbols of `factor.py`,

    T′M₀T = I − C⁻¹,    and    M₀T = A T C⁻¹.

Between two different levels the first is −C⁻¹, which is no difference and keeps its digits even at a variance of zero.
Within a level it would cancel, so those few entries come from the second.
"""

from __future__ import annotations

import numpy as np

from ...runtime.threads import on_threads, slices
from .factor import Factor
from .sparse import SparseFactor

_ROWS_AT_ONCE = 32  # so that they stay in the cache
_OPERATIONS_AN_ENTRY = 100


def projection_from_inverse(factor: Factor) -> np.ndarray | None:
    """M₀, (random effects, random effects). None unless the factor is sparse and every K is I."""
    if not isinstance(factor, SparseFactor) or not all(K.independent for K in factor.relationships):
        return None
    q = factor.equations.random_size
    M0 = factor.whole_C_inv()[:q, :q]

    def unmix(strip: tuple[slice, np.ndarray]) -> None:
        """Turn some levels' rows of C⁻¹ into those of −T⁻ᵀC⁻¹T⁻¹, in place."""
        rows, L_inv = strip
        C_inv = M0[rows]
        left_done = (-L_inv.T @ C_inv.reshape(-1, len(L_inv), q)).reshape(C_inv.shape)
        for term, root in zip(factor.terms, factor.roots, strict=True):
            by_level = left_done[:, term.span].reshape(-1, term.width)
            M0[rows, term.span] = (by_level @ root.inverse).reshape(len(C_inv), -1)

    strips = []
    for term, root in zip(factor.terms, factor.roots, strict=True):
        step = term.width * max(_ROWS_AT_ONCE // term.width, 1)
        strips += [(rows, root.inverse) for rows in slices(term.span.stop, step, term.span.start)]
    on_threads(unmix, strips, _OPERATIONS_AN_ENTRY * M0.size)

    # The rows of one level have the same columns in the pattern.
    indptr = factor.pattern.indptr
    C_inv_Tt = factor.T.transposed_product(factor.pattern, factor.C_inv)
    for term, root in zip(factor.terms, factor.roots, strict=True):
        d = term.width
        for start in range(term.span.start, term.span.stop, d):
            entries = slice(indptr[start], indptr[start + d])
            ML = factor.unscaled_A[entries].reshape(d, -1) @ C_inv_Tt[entries].reshape(d, -1).T
            block = factor.scale * ML @ root.inverse
            M0[start : start + d, start : start + d] = (block + block.T) / 2
    return M0
