"""Relationships with parameters ρ of their own and a sparse inverse Q(ρ), such as autoregressions in time or space.

Below, Q_j is ∂Q/∂ρ_j and Q_jk is ∂²Q/∂ρ_j∂ρ_k.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from ..linalg.dense.complex_step import derivative
from ..linalg.sparse.cholesky import Factoriser
from ..linalg.sparse.pattern import Pattern, ones_like
from ..runtime.lazy import cached_property
from .relationship import Relationship

# Q_jk is a central difference of exact first derivatives. With this step it is good to about 1e-10.
_STEP = 1e-5


class VaryingPrecision(Relationship, ABC):
    """K(ρ) = Q(ρ)⁻¹. ρ is the last `parameter_count` parameters of the term's structure, whose G₀ ignores them."""

    independent = False
    parameter_count: int

    @abstractmethod
    def matrix(self, rho: np.ndarray) -> sp.csr_matrix:
        """Q(ρ), with both triangles. It must accept a complex ρ, from which its derivatives follow."""

    def precision(self) -> sp.csr_matrix:
        """The pattern of Q, as a matrix of ones."""
        # At a complex ρ no entry vanishes by coincidence.
        general_rho = np.full(self.parameter_count, 0.3 + 0.1j)
        return ones_like(sp.csr_matrix(self.matrix(general_rho)))

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.precision(), np.ones(self.rank, int))

    @cached_property
    def solver(self) -> Factoriser:
        return Factoriser(self.pattern)

    def slope(self, rho: np.ndarray, direction: np.ndarray) -> sp.csr_matrix:
        """The derivative of Q along a direction of ρ."""
        return sp.csr_matrix(derivative(self.matrix, rho, direction))

    def at(self, rho: np.ndarray) -> PrecisionAt:
        """K at one value of ρ, with Q factorised."""
        return PrecisionAt(self, rho)


class PrecisionAt(Relationship):
    """K at one ρ. Raises `LinAlgError` unless Q is positive definite there."""

    independent = False

    def __init__(self, family: VaryingPrecision, rho: np.ndarray) -> None:
        super().__init__(family.levels)
        self.family = family
        self.rho = rho
        self._matrix = sp.csr_matrix(family.matrix(rho))
        self._factor = family.solver.factor(family.pattern.values(self._matrix))

    @property
    def logdet(self) -> float:
        return -self._factor.logdet()

    def precision(self) -> sp.csr_matrix:
        return self._matrix

    @cached_property
    def _selected(self) -> sp.csr_matrix:
        """The selected inverse of Q, which holds the entries of K on the pattern of Q."""
        return self.family.pattern.matrix(self._factor.selected_inverse())

    def diagonal(self) -> np.ndarray:
        return self._selected.diagonal()

    def multiply(self, values: np.ndarray) -> np.ndarray:
        return self._factor.solve(values)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self._factor.colour(noise)

    @cached_property
    def slopes(self) -> list[sp.csr_matrix]:
        """Q_j = ∂Q/∂ρ_j."""
        return [self.family.slope(self.rho, unit) for unit in np.eye(len(self.rho))]

    def logdet_slopes(self) -> np.ndarray:
        """∂ log|K| / ∂ρ_j = −tr(K Q_j)."""
        return -np.array([self._selected.multiply(slope).sum() for slope in self.slopes])

    def changed(self, related: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The derivative of K s along a direction of ρ, for any constant s, given `related` = K s, (q, columns).

        ΔK s = −K ΔQ K s, where ΔQ = Σ direction[j] Q_j.
        """
        delta_Q = sum(step * Q_j for step, Q_j in zip(direction, self.slopes, strict=True))
        return -self.multiply(delta_Q @ related)

    def curved(self, related: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A weighted sum of the second derivatives of K s, given `related` = K s, (q, columns).

        For symmetric weights w,

            Σ w_jk (∂²K/∂ρ_j∂ρ_k) s = K Σ w_jk (2 Q_j K Q_k − Q_jk) K s.

        The sum over k is a derivative along row j of w.
        """
        total = np.zeros(related.shape)
        for Q_j, unit, w_j in zip(self.slopes, np.eye(len(weights)), weights, strict=True):
            slope_above = self.family.slope(self.rho + _STEP * unit, w_j)
            slope_below = self.family.slope(self.rho - _STEP * unit, w_j)
            first_order = Q_j @ self.changed(related, w_j)  # −Σ_k w_jk Q_j K Q_k K s
            second_order = (slope_above - slope_below) @ related / (2 * _STEP)  # Σ_k w_jk Q_jk K s
            total -= 2 * first_order + second_order
        return self.multiply(total)
