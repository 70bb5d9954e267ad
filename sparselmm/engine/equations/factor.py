"""What the engine asks of any way to solve Henderson's equations for the sparse columns.

A term has q levels with d effects each, and covariance K ⊗ G₀. Write G₀ = LL′, and T = diag(I ⊗ L, I), with a block for
each term and a last one for the sparse fixed columns. With A = U′R⁻¹U on the sparse columns of U = [Z X], the
equations' matrix is

    C = T′AT + diag(K⁻¹ ⊗ I, 0).

Its second term is called the *penalty*. Without the dense columns, the estimates would have the error covariance

    Ψ₀ = T C⁻¹ T′.

Unlike the usual form, which has G⁻¹, this holds where G₀ is singular. Where the fixed effects count as known, their
block of T is zero, and their block of the penalty is I so that C stays positive definite.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...design.rows import Gram
from ...linalg.dense.small import least_eigenvalue
from ..random_covariance import RandomCovariance

_CANCELS = 1e-2  # a difference below this share of its parts has lost two digits


def keeps_digits(LtML: np.ndarray, levels: int) -> bool:
    """Whether the first of two identities for a term's traces M is accurate.

    Let btr be the sum of the (d, d) diagonal blocks over the term's q levels. Then

        L′ML = qI − btr((K⁻¹ ⊗ I) C⁻¹),    and    ML = btr(A T C⁻¹).

    The first is quicker, but it cancels where a variance is small.
    """
    return least_eigenvalue(LtML) > _CANCELS * levels


@dataclass(frozen=True)
class Cost:
    """Predicted work, in multiply-adds of dense BLAS, of which a core does 3e10 a second.

    Slower operations count as several.

    Attributes:
        evaluation: The work of a factor with its traces.
        solve: The work of one right-hand side, when many are solved together.
    """

    evaluation: float
    solve: float


class Factor(Protocol):
    """The equations at one point."""

    @property
    def logdet(self) -> float:
        """log|C| + Σ d log|K|. It is asked for only when a deviance is."""

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Ψ₀ times the right-hand sides, which are (sparse columns, sides)."""

    def traces(self) -> list[np.ndarray]:
        """For each term, M[a, b] = tr(K Z_a′𝒫₀Z_b), (d, d).

        Z_a holds the columns of the term's effect a, and 𝒫₀ = R⁻¹ − R⁻¹UΨ₀U′R⁻¹, with U's sparse columns alone.
        """

    def penalty_trace(self, number: int, change: sp.csr_matrix) -> float:
        """tr(C⁻¹ (change ⊗ I)) on the columns of that term, for a change of its K⁻¹."""

    def products(self, rows: sp.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`rows[left[k]] @ Ψ₀ @ rows[right[k]]` for each k."""

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray:
        """Ψ₀ at the stored entries of a matrix, all of which A has."""

    def whole(self) -> np.ndarray:
        """All of Ψ₀, for equations that are few."""


class Equations(Protocol):
    """What is settled once for a model.

    Attributes:
        description: What the summary says of the solver.
        memory: The bytes that a fit holds for them.
        sampled: Whether its determinant, traces and products are Monte Carlo estimates.
    """

    description: str
    memory: float
    sampled: bool
    cost: Cost

    def factor(self, gram: Gram, covariance: RandomCovariance, fixed: bool) -> Factor:
        """The equations for this A and G. Raises `LinAlgError` unless C is positive definite.

        With `fixed` false, the fixed effects count as known.
        """

    def covering(self, rows: sp.csr_matrix) -> Equations:
        """Equations whose factors can give the variance of each of these rows."""
