"""Equations so few that LAPACK factors and inverts them whole sooner than a sparse factor could be planned.

They need no kernel, so a small model waits for no compilation. The symbols are those of `factor.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ...design.model import RandomTerm
from ...design.rows import Gram
from ...relationships.relationship import Relationship
from ...runtime import settings
from ...runtime.lazy import cached_property
from ..random_covariance import RandomCovariance, mix_effects
from .dense_tail import dense_levels
from .factor import Cost, Equations, Factor, keeps_digits
from .sparse import penalty_matrix

MOST_COLUMNS = 128  # Beyond about this many, the kernels are quicker once they are compiled.
_CALLS = 1e7  # Python's share of an evaluation, as a `Cost`
_WHOLE_T = 64  # columns, up to which one product with all of T is quicker than those with its blocks
_PAIRS_AT_ONCE = 4096


def suits_dense(terms: Sequence[RandomTerm], size: int) -> bool:
    """Whether `size` sparse columns are few, every K has an inverse, and the user has named no sparse back end."""
    if size > MOST_COLUMNS or settings.backend() != "auto":
        return False
    return not any(len(dense_levels(term)) for term in terms)


class DenseEquations:
    """C as a full matrix.

    Attributes:
        penalty: diag(K⁻¹ ⊗ I, I), (size, size).
    """

    description = "dense Cholesky by LAPACK"
    sampled = False

    def __init__(self, terms: tuple[RandomTerm, ...], size: int) -> None:
        self.terms = terms
        self.penalty = _full_penalty([term.relationship for term in terms], terms, size)
        self.memory = 48.0 * size**2
        self.cost = Cost(evaluation=size**3 + _CALLS, solve=2.0 * size**2)

    def factor(self, gram: Gram, covariance: RandomCovariance, fixed: bool) -> Factor:
        return _DenseFactor(self, gram, covariance, fixed)

    def covering(self, rows: sp.csr_matrix) -> Equations:
        return self


def _full_penalty(relationships: list[Relationship], terms: Sequence[RandomTerm], size: int) -> np.ndarray:
    if all(relationship.independent for relationship in relationships):
        return np.eye(size)
    return penalty_matrix(relationships, terms, size).toarray()


class _DenseFactor:
    """The Cholesky factor of C = T′AT + penalty, at one point."""

    def __init__(self, equations: DenseEquations, gram: Gram, covariance: RandomCovariance, fixed: bool) -> None:
        self.covariance = covariance
        self.fixed = fixed
        self.penalty = equations.penalty
        if any(term.varying for term in covariance):
            relationships = [term.relationship for term in covariance]
            self.penalty = _full_penalty(relationships, equations.terms, len(self.penalty))

        size = len(self.penalty)
        self.T: np.ndarray | None = None
        if size <= _WHOLE_T:
            self.T = self._times_T(np.eye(size))
        self.Tt_A = self._times_T(gram.whole[:size, :size], transposed=True)
        C = self._times_T(self.Tt_A.T, transposed=True)
        penalised = slice(0, covariance.size if fixed else size)  # fixed effects that are estimated have no penalty
        C[penalised] += self.penalty[penalised]
        self.cholesky, failed = lapack.dpotrf(C, lower=1)
        if failed or not math.isfinite(self.cholesky.trace()):
            raise np.linalg.LinAlgError("the equations are not positive definite")

    def _times_T(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """T or T′ times vectors, (size, k)."""
        if self.T is not None:
            return (self.T.T if transposed else self.T) @ vectors
        out = np.empty(vectors.shape)
        for term in self.covariance:
            L = term.root.factor
            out[term.rows] = mix_effects(L.T if transposed else L, vectors[term.rows])
        fixed_rows = slice(self.covariance.size, None)
        out[fixed_rows] = vectors[fixed_rows] if self.fixed else 0.0
        return out

    @cached_property
    def logdet(self) -> float:
        logdet_K = sum(term.width * term.relationship.logdet for term in self.covariance)
        return 2 * float(np.log(self.cholesky.diagonal()).sum()) + logdet_K

    def solve(self, sides: np.ndarray) -> np.ndarray:
        if not sides.size:
            return np.empty(sides.shape)
        solved, _ = lapack.dpotrs(self.cholesky, self._times_T(sides, transposed=True), lower=1)
        return self._times_T(solved)

    @cached_property
    def C_inv(self) -> np.ndarray:
        inverse_factor, _ = lapack.dtrtri(self.cholesky, lower=1)
        return inverse_factor.T @ inverse_factor

    @cached_property
    def Psi0(self) -> np.ndarray:
        """Ψ₀ = T C⁻¹ T′."""
        return self._times_T(self._times_T(self.C_inv).T)

    def traces(self) -> list[np.ndarray]:
        """For each term, M[a, b] = tr(K Z_a′𝒫₀Z_b), (d, d), by one of the two identities of `keeps_digits`."""
        traces = []
        for term in self.covariance:
            q = len(term.term.levels)
            L_inv = term.root.inverse
            C_inv_rows = self.C_inv[term.rows]
            LtML = q * np.eye(term.width) - _block_trace(self.penalty[term.rows], C_inv_rows, q)
            if keeps_digits(LtML, q):
                M = L_inv.T @ LtML @ L_inv
            else:
                M = _block_trace(self.Tt_A.T[term.rows], C_inv_rows, q) @ L_inv
            traces.append((M + M.T) / 2)
        return traces

    def penalty_trace(self, number: int, change: sp.csr_matrix) -> float:
        term = self.covariance.terms[number]
        return float(np.sum(self.C_inv[term.rows, term.rows] * np.kron(change.toarray(), np.eye(term.width))))

    def products(self, rows: sp.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        products = np.empty(len(left))
        for start in range(0, len(left), _PAIRS_AT_ONCE):
            pairs = slice(start, start + _PAIRS_AT_ONCE)
            left_Psi0 = rows[left[pairs]] @ self.Psi0
            products[pairs] = np.einsum("ij,ij->i", left_Psi0, rows[right[pairs]].toarray())
        return products

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray:
        rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
        return self.Psi0[rows, entries.indices]

    def whole(self) -> np.ndarray:
        return self.Psi0


def _block_trace(left: np.ndarray, right: np.ndarray, levels: int) -> np.ndarray:
    """The sum of the (d, d) diagonal blocks of `left` `right`′. Each is (levels × d, size)."""
    by_level = (levels, -1, left.shape[1])
    return np.einsum("lak,lbk->ab", left.reshape(by_level), right.reshape(by_level))
