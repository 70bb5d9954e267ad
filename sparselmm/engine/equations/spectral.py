"""The equations after one eigendecomposition, for one dense K with one effect a level, and R known up to its scale.

As in `factor.py`, A = U′R⁻¹U on the sparse columns of U = [Z X], and Ψ₀ is the error covariance of their estimates.

Let the term's covariance be gK, and the residual variance 1/s. The term's block of A is diagonal, and is written s·a.
The subscript 1 marks the n levels that have records, and 2 those that have none. Then decompose

    a^½ K₁₁ a^½ = Q D Q′

(Patterson and Thompson, 1971; Kang and others, 2008). Write V = a^(−½) Q, E = K₂₁ a^½ Q, and w = (I + g s D)⁻¹.
D and w are diagonal, and are held as vectors. If the term were alone in the equations, Ψ₀ would have the blocks

    Ψ₁₁ = g V wD V′,    Ψ₂₁ = g E w V′,    Ψ₂₂ = g K₂₂ − g²s E w E′.

Nothing is divided by D or by g, so K may be singular and g may be zero. Any other sparse columns, which must be few,
are eliminated afterwards as a dense matrix. They have the subscript o, and A₁ₒ enters through H = V′A₁ₒ / s. Once the
term is eliminated, their block of A is

    Aₒₒ − Aₒ₁Ψ₁₁A₁ₒ = (Aₒₒ − s H′H) + s H′wH.

No step of the search factors anything of K's size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...design.rows import Gram
from ...linalg.dense.tiled import dense_factor, dense_invert, dense_logdet, eigh, multiply
from ...relationships.dense_covariance import DenseCovariance
from ...runtime.lazy import cached_property
from ...runtime.progress import stage
from ...runtime.threads import on_threads, slices
from ..random_covariance import RandomCovariance
from .dense_tail import claim_for_dense_covariance, dense_levels
from .factor import Cost, Equations, Factor

_MOST_OTHERS = 0.5  # columns for each level with records, beyond which one Cholesky factor of all is as quick
_NUMBERS_AT_ONCE = 200_000  # of rows in the eigenvectors' coordinates, so that they stay in the cache
_FEWEST_ROWS_AT_ONCE = 16


def suits_spectrum(terms: Sequence[RandomTerm], products: sp.csr_matrix) -> bool:
    """Whether one term is dense, with one effect a level and one level a row, beside few other columns."""
    dense_terms = [term for term in terms if len(dense_levels(term))]
    if len(dense_terms) != 1:
        return False
    (term,) = dense_terms
    if term.width != 1 or not term.relationship.dense:
        return False
    block = products[term.span, term.span]
    recorded_count = np.count_nonzero(block.diagonal())
    is_diagonal = block.count_nonzero() == recorded_count
    other_count = products.shape[0] - block.shape[0]
    return bool(recorded_count > 0 and is_diagonal and other_count <= _MOST_OTHERS * recorded_count)


class SpectralEquations:
    """The eigendecomposition waits until the first factor is asked for.

    Attributes:
        term: The dense term.
        products: A / s.
        recorded, unrecorded: The columns of the term's levels with records, and of those without.
        others: All the other sparse columns.
        memory: The bytes that the eigendecomposition needs.
    """

    description = "one eigendecomposition of the dense covariance, by LAPACK"
    sampled = False

    def __init__(self, terms: tuple[RandomTerm, ...], products: sp.csr_matrix) -> None:
        self.term = next(term for term in terms if term.relationship.dense)
        self.products = products
        in_term = np.zeros(products.shape[0], bool)
        in_term[self.term.span] = True
        has_records = products.diagonal() > 0
        self.recorded = np.flatnonzero(in_term & has_records)
        self.unrecorded = np.flatnonzero(in_term & ~has_records)
        self.others = np.flatnonzero(~in_term)

        levels = float(len(self.term.levels))
        others = len(self.others)
        self.memory = 48.0 * levels**2
        self.cost = Cost(evaluation=levels**2 * (150 + others) + 2 * levels * others**2, solve=3 * levels**2)

    @cached_property
    def rotation(self) -> _Rotation:
        return _Rotation(self)

    def factor(self, gram: Gram, covariance: RandomCovariance, fixed: bool) -> Factor:
        if gram.sparse is not self.products and (gram.sparse != self.products).nnz:
            raise ValueError("An eigendecomposition cannot take new weights: it holds for the first ones only.")
        return _SpectralFactor(self, gram.scale, covariance, fixed)

    def covering(self, rows: sp.csr_matrix) -> Equations:
        return self


class _Rotation:
    """What the eigendecomposition gives. None of it depends on the variances.

    Attributes:
        D: (n,).
        V: (n, n).
        E: (levels without records, n).
        K22: K on the levels without records.
        H: (n, others).
        within: Aₒₒ / s − H′H, (others, others). These are the other columns' cross-products within levels.
    """

    def __init__(self, equations: SpectralEquations) -> None:
        claim_for_dense_covariance(equations.memory)
        stage("Eigendecomposition of the covariance")
        relationship = equations.term.relationship
        assert isinstance(relationship, DenseCovariance)
        K = relationship.matrix
        products = equations.products
        others = equations.others
        recorded_levels = equations.recorded - equations.term.span.start
        unrecorded_levels = equations.unrecorded - equations.term.span.start
        root_a = np.sqrt(products.diagonal()[equations.recorded])

        weighted_K = K[np.ix_(recorded_levels, recorded_levels)]
        weighted_K *= root_a
        weighted_K *= root_a[:, None]
        eigenvalues, Q = eigh(weighted_K)
        self.D = np.maximum(eigenvalues, 0)
        self.E = multiply(K[np.ix_(unrecorded_levels, recorded_levels)] * root_a, Q)
        self.V = np.divide(Q, root_a[:, None], out=weighted_K)
        self.K22 = K[np.ix_(unrecorded_levels, unrecorded_levels)]

        QH = sp.diags(1 / root_a) @ products[equations.recorded][:, others]  # a^(−½) A₁ₒ / s, which is sparse
        self.H = np.ascontiguousarray((QH.T @ Q).T)
        self.within = (products[others][:, others] - QH.T @ QH).toarray()


class _RotatedRows(NamedTuple):
    """Rows ℓ = (ℓ₁, ℓ₂, ℓₒ), in the coordinates in which Ψ₀ is simple.

    Attributes:
        p: ℓ₁V.
        q: ℓ₂E, or None if ℓ₂ is zero.
        reduced: ℓₒ − (ℓ₁Ψ₁₁ + ℓ₂Ψ₂₁) A₁ₒ, which is what the rows leave on the other columns.
    """

    p: np.ndarray
    q: np.ndarray | None
    reduced: np.ndarray


class _SpectralFactor:
    """The equations at one point.

    Attributes:
        s, g, w: As in the module's description.
        schur: The other columns' block of A, once the dense term is eliminated.
        T, C_inv, Psi: T, C⁻¹ and Ψ₀ of `factor.py` on the other columns, as dense matrices. The last is Ψₒₒ.
        spans: Each other term's place among the other columns, by the term's number.
    """

    def __init__(self, equations: SpectralEquations, s: float, covariance: RandomCovariance, fixed: bool) -> None:
        rotation = equations.rotation
        self.equations = equations
        self.rotation = rotation
        self.covariance = covariance
        self.s = s

        # These start as they are for fixed columns. Each other term then writes its own block.
        size = len(equations.others)
        self.T = np.eye(size) if fixed else np.zeros((size, size))
        penalty = np.zeros((size, size)) if fixed else np.eye(size)
        self.spans: dict[int, slice] = {}
        logdet_K = 0.0
        for number, term in enumerate(covariance):
            if term.relationship.dense:
                self.g = float(term.root.factor[0, 0] ** 2)
                continue
            start = int(np.searchsorted(equations.others, term.rows.start))
            span = slice(start, start + term.rows.stop - term.rows.start)
            self.spans[number] = span
            self.T[span, span] = np.kron(np.eye(len(term.term.levels)), term.root.factor)
            penalty[span, span] = np.kron(term.relationship.precision().toarray(), np.eye(term.width))
            logdet_K += term.width * term.relationship.logdet

        self.w = 1 / (1 + self.g * s * rotation.D)
        self.schur = s * (rotation.within + multiply(rotation.H.T * self.w, rotation.H))
        T = sp.csr_matrix(self.T)
        cholesky = dense_factor(T.T @ (T.T @ self.schur).T + penalty)
        logdet_dense_term = -float(np.log(self.w).sum())  # log|I + g s D|
        self.logdet = logdet_K + (dense_logdet(cholesky) + logdet_dense_term)
        self.C_inv = dense_invert(cholesky)
        self.Psi = T @ (T @ self.C_inv).T

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """x = Ψ₀b. With p = V′b₁ and q = E′b₂, the other columns are solved first and then substituted:

        xₒ = Ψₒₒ (bₒ − s H′ gw (Dp + q)),
        p̃ = p − s H xₒ,
        x₁ = V gw (Dp̃ + q),
        x₂ = E gw (p̃ − g s q) + g K₂₂ b₂.
        """
        equations = self.equations
        rotation = self.rotation
        g = self.g
        s = self.s
        gw = g * self.w[:, None]
        D = rotation.D[:, None]
        b2 = sides[equations.unrecorded]
        p = multiply(rotation.V.T, sides[equations.recorded])
        q = multiply(rotation.E.T, b2)

        reduced_sides = sides[equations.others] - multiply(rotation.H.T, gw * (D * p + q), scale=s)
        x_others = multiply(self.Psi, reduced_sides)
        p -= multiply(rotation.H, x_others, scale=s)

        x = np.empty(sides.shape)
        x[equations.others] = x_others
        x[equations.recorded] = multiply(rotation.V, gw * (D * p + q))
        gKb = multiply(rotation.K22, b2, scale=g)
        x[equations.unrecorded] = multiply(rotation.E, gw * (p - g * s * q), add_to=gKb)
        return x

    def traces(self) -> list[np.ndarray]:
        """For each term, M[a, b] = tr(K Z_a′𝒫₀Z_b), (d, d).

        The dense term has Σ s w D − tr(Ψₒₒ H′ s²w²D H). For another term, with G₀ = LL′, ML is the sum over its
        levels of the diagonal blocks of `schur` T C⁻¹. The other symbols are those of `Factor.traces`.
        """
        H = self.rotation.H
        swD = self.s * self.w * self.rotation.D
        T_C_inv = sp.csr_matrix(self.T) @ self.C_inv
        traces = []
        for number, term in enumerate(self.covariance):
            if number in self.spans:
                span = self.spans[number]
                by_level = (-1, term.width, len(T_C_inv))
                ML = np.einsum("lac,lbc->ab", self.schur[span].reshape(by_level), T_C_inv.T[span].reshape(by_level))
                M = ML @ term.root.inverse
            else:
                share_of_others = np.vdot(multiply(H.T * (self.s * self.w * swD), H), self.Psi)
                M = np.array([[swD.sum() - share_of_others]])
            traces.append((M + M.T) / 2)
        return traces

    def penalty_trace(self, number: int, change: sp.csr_matrix) -> float:
        span = self.spans[number]
        width = self.covariance.terms[number].width
        return float(sp.kron(change, sp.identity(width)).multiply(self.C_inv[span, span]).sum())

    def products(self, rows: sp.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """ℓΨ₀m′ for each pair of rows ℓ and m. With p, q and `reduced` z as in `_RotatedRows`, that is

        p_ℓ gwD p_m′ + z_ℓ Ψₒₒ z_m′ + p_ℓ gw q_m′ + q_ℓ gw p_m′ − q_ℓ g²sw q_m′ + g ℓ₂K₂₂m₂′.
        """
        rotation = self.rotation
        g = self.g
        s = self.s
        D = rotation.D
        gw = g * self.w
        rows_1 = rows[:, self.equations.recorded]
        rows_2 = rows[:, self.equations.unrecorded]
        rows_others = rows[:, self.equations.others]
        uses_unrecorded = np.diff(rows_2.indptr) > 0
        only_variances = np.array_equal(left, right)
        sgwH = s * gw[:, None] * rotation.H
        Psi11_A1o = multiply(rotation.V, D[:, None] * sgwH)
        Psi21_A1o = multiply(rotation.E, sgwH)

        def rotated(chosen: np.ndarray) -> _RotatedRows:
            chosen_1 = rows_1[chosen]
            chosen_2 = rows_2[chosen]
            reduced = rows_others[chosen].toarray() - chosen_1 @ Psi11_A1o - chosen_2 @ Psi21_A1o
            q = chosen_2 @ rotation.E if uses_unrecorded[chosen].any() else None
            return _RotatedRows(chosen_1 @ rotation.V, q, reduced)

        def products_of(pairs: slice) -> np.ndarray:
            first = rotated(left[pairs])
            second = first if only_variances else rotated(right[pairs])
            products = (first.p * second.p) @ (gw * D)
            products += np.einsum("ij,ij->i", first.reduced @ self.Psi, second.reduced)
            if second.q is not None:
                products += (first.p * second.q) @ gw
            if first.q is not None:
                products += (first.q * second.p) @ gw
            if first.q is not None and second.q is not None:
                products += (first.q * second.q) @ (-g * s * gw)
                through_K22 = rows_2[right[pairs]].multiply(rows_2[left[pairs]] @ rotation.K22)
                products += g * np.asarray(through_K22.sum(1)).ravel()
            return products

        pairs_at_once = max(_NUMBERS_AT_ONCE // len(D), _FEWEST_ROWS_AT_ONCE)
        parts = on_threads(products_of, slices(len(left), pairs_at_once))
        return np.concatenate([np.zeros(0), *parts])

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray:
        size = entries.shape[0]
        row_of_entry = np.repeat(np.arange(size), np.diff(entries.indptr))
        return self.products(sp.identity(size, format="csr"), row_of_entry, entries.indices)

    def whole(self) -> np.ndarray:
        return self.solve(np.eye(self.equations.products.shape[0]))
