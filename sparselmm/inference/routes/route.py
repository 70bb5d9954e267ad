"""The interface of a route, which is one way to compute Ψ, its derivatives and Λ for the rows ℓ′ of L.

All routes give the same quantities, at different costs. `cheapest.py` chooses among them, and `../mse_components.py`
defines Ψ, Λ, W, 𝒫, 𝔠 and 𝔣. The routes share these words:

    row         One target ℓ′τ, and not a row of the data.
    move        A change ΔG and ΔR of the covariances, along a straight line. A change δ of θ gives the move with
                ΔG = Σ_j δ_j ∂G/∂θ_j, and likewise for R.
    root        A matrix with root root′ = W, for the r parameters θ. Its columns are the directions.
    slopes      The derivatives of ℓ′Ψℓ along the moves of those directions. Their sum of squares is the variance of
                its estimate, which gives Satterthwaite's degrees of freedom.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ...structures.base import Move


class Route(ABC):
    """For rows ℓ, in the engine's units: diagonals (rows,), or for a joint question matrices (rows, rows).

    Attributes:
        root: (r, directions). A root of W, which may be a rotation of the one that was given.
    """

    root: np.ndarray

    @property
    @abstractmethod
    def psi(self) -> np.ndarray:
        """ℓ′Ψℓ (paper, equations 5 and 28)."""

    @property
    @abstractmethod
    def slopes(self) -> np.ndarray:
        """The derivatives of `psi` along the columns of `root`. The first axis is the direction."""

    @property
    @abstractmethod
    def lambda_(self) -> np.ndarray:
        """ℓ′Λℓ, with Λ = Σ W_jk 𝔠_j 𝒫 𝔠_k′ (equations 8 and 29)."""

    @abstractmethod
    def along(self, move: Move) -> np.ndarray:
        """The derivative of `psi` along any move."""

    def lambda_error(self) -> np.ndarray | float:
        """A bound on the error that `lambda_` brings to an MSE, however often it is added. It is zero if Λ is exact."""
        return 0.0

    def psi_error(self) -> np.ndarray | None:
        """The Monte Carlo standard error of `psi`; None if it is exact."""
        return None
