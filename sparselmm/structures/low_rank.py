"""Covariances from a few common factors (Smith, Cullis and Thompson, 2001).

Σ = LL′ + diag(ψ). L, (size, rank), holds the loadings of each position on each factor. ψ, (size,), holds the specific
variances, which are zero under `rr`. θ is the free loadings, followed under `fa` by ψ. `base.py` defines the other
symbols, and says what each method must give.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import Error, NotIdentified
from .base import Cone, FactorModel, Kind, Pairs, Structure, indicators

# At the start, each factor and each specific variance has at least this share of a variance. A factor whose loadings
# were all zero would have a score of zero, and the search would never move it.
_SMALLEST_SHARE = 0.05
_FACTORING_ROUNDS = 25  # Principal-axis factoring only has to give a start, so it need not converge.


class ReducedRank(Structure):
    """`rr`: Σ = LL′, with loadings L of `rank` columns; SAS's FA0.

    A rotation of L leaves LL′ unchanged. The loadings above the diagonal are therefore fixed at zero.

    Attributes:
        rows, factors: (loadings,). The row and the column in L of each parameter. They run column by column.
    """

    low_rank = True
    heterogeneous = True
    singular = True

    def __init__(self, labels: Sequence[str], coordinates: np.ndarray | None = None, rank: int = 1) -> None:
        self.rank = rank
        super().__init__(labels, coordinates)
        self.factors, self.rows = np.triu_indices(rank, m=self.size)
        self.names = [f"loading{k + 1}({labels[int(row)]})" for k, row in zip(self.factors, self.rows, strict=True)]
        self.kinds = [Kind.LOADING] * len(self.names)

    def count(self) -> int:
        if self.rank > self.size:
            raise Error(f"rank={self.rank} is more than the {self.size} effects of the term. Give a lower rank.")
        return _loading_count(self.size, self.rank)

    def loadings(self, theta: np.ndarray) -> np.ndarray:
        """L, (size, rank)."""
        loadings = np.zeros((self.size, self.rank), theta.dtype)
        loadings[self.rows, self.factors] = theta[: len(self.rows)]
        return loadings

    def specific(self, theta: np.ndarray) -> np.ndarray:
        """ψ, (size,): the variance of each position that the factors leave."""
        return np.zeros(self.size)

    def lost_factors(self, zero: np.ndarray) -> np.ndarray:
        loading_count = len(self.factors)
        nonzero_loadings = np.bincount(self.factors, weights=~zero[:loading_count])
        is_lost = nonzero_loadings == 0
        return np.pad(is_lost[self.factors], (0, len(zero) - loading_count))

    def factor_model(self, theta: np.ndarray) -> FactorModel:
        return FactorModel(self.labels, self.loadings(theta), self.specific(theta))

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        L = self.loadings(theta)
        common = (L[i] * L[j]).sum(axis=-1)
        identity = i == j
        return common + identity * self.specific(theta)[i]

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """∂Σ[i, j]/∂L[a, k] = δ_ia L[j, k] + δ_ja L[i, k]."""
        L_k = self.loadings(theta).T[self.factors]  # (loadings, size): the column of L that each parameter is in
        delta_ia = indicators(i, self.size)[self.rows]
        delta_ja = indicators(j, self.size)[self.rows]
        return delta_ia * L_k[:, j] + delta_ja * L_k[:, i]

    def curvature(self, theta: np.ndarray, weights: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """With the weights summed into a matrix M, ∂² tr(M′Σ)/∂L[a, k]∂L[b, l] = δ_kl (M + M′)[a, b]."""
        M = np.zeros((self.size, self.size))
        i, j = np.broadcast_arrays(i, j)
        np.add.at(M, (i.ravel(), j.ravel()), weights.ravel())
        delta_kl = self.factors[:, None] == self.factors
        among_loadings = (M + M.T)[np.ix_(self.rows, self.rows)] * delta_kl
        return np.pad(among_loadings, (0, len(theta) - len(self.rows)))

    def cones(self, keep: float) -> list[Cone]:
        return []

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        """The start near a matrix whose correlations fall from 1 towards a shared one as the lag grows."""
        shared = max(correlation, 0.3)
        lags = np.abs(np.subtract(*self.grid))
        # Falling correlations give the later factors distinct directions.
        correlations = shared + (1 - shared) * 0.3**lags
        return self.start_near(np.sqrt(np.outer(variances, variances)) * correlations)

    def start_near(self, matrix: np.ndarray) -> np.ndarray:
        """The principal components of the correlations."""
        sd = np.sqrt(matrix.diagonal())
        correlations = matrix / np.outer(sd, sd)
        loadings = _principal_axes(correlations, self.rank, _SMALLEST_SHARE)
        return self._packed(sd[:, None] * loadings)

    def read(self, matrix: np.ndarray) -> np.ndarray:
        return self._packed(_principal_axes(matrix, self.rank, 0.0))

    def _packed(self, loadings: np.ndarray) -> np.ndarray:
        """The parameters of any loadings: they are rotated to have zeros above the diagonal."""
        triangular = np.transpose(np.linalg.qr(loadings.T, mode="r"))
        return with_positive_sums(triangular)[self.rows, self.factors]


class FactorAnalytic(ReducedRank):
    """`fa`: Σ = LL′ + diag(ψ), with a specific variance ψ for each position; SAS's and ASReml's FA."""

    singular = False

    def __init__(self, labels: Sequence[str], coordinates: np.ndarray | None = None, rank: int = 1) -> None:
        super().__init__(labels, coordinates, rank)
        self.names += [f"specific({label})" for label in labels]
        self.kinds += [Kind.VARIANCE] * self.size

    def count(self) -> int:
        entries = self.size * (self.size + 1) // 2
        # Ledermann's bound is the highest rank at which the parameters do not outnumber those entries.
        highest = int(self.size + 0.5 - np.sqrt(2 * self.size + 0.25))
        if self.rank > highest:
            advice = f"Use rank={highest} or less, or us." if highest else "Use us."
            raise NotIdentified(
                f"fa with rank={self.rank} is not identified: it has more parameters than the {entries} variances and "
                f"covariances of {self.size} effects. {advice}"
            )
        return _loading_count(self.size, self.rank) + self.size

    def specific(self, theta: np.ndarray) -> np.ndarray:
        return theta[len(self.rows) :]

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        by_loading = super().first(theta, i, j)
        by_specific_variance = indicators(np.where(i == j, i, -1), self.size)
        return np.concatenate([by_loading, by_specific_variance])

    def cones(self, keep: float) -> list[Cone]:
        """No specific variance may be negative."""
        return [Cone.scalar(0, unit, keep) for unit in np.eye(len(self.names))[len(self.rows) :]]

    def start_near(self, matrix: np.ndarray) -> np.ndarray:
        """Principal-axis factoring of the correlations."""
        sd = np.sqrt(matrix.diagonal())
        correlations = matrix / np.outer(sd, sd)
        specific = np.full(self.size, 0.5)
        for _ in range(_FACTORING_ROUNDS):
            loadings = _principal_axes(correlations - np.diag(specific), self.rank, _SMALLEST_SHARE)
            communalities = (loadings**2).sum(axis=1)
            specific = np.maximum(1 - communalities, _SMALLEST_SHARE)
        return np.append(self._packed(sd[:, None] * loadings), sd**2 * specific)

    def read(self, matrix: np.ndarray) -> np.ndarray:
        """No formula gives the factors of a matrix, so the specific variances are found by least squares."""
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        if not matrix.any():
            return np.zeros(len(self.names))
        sd = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
        correlations = matrix / np.outer(sd, sd)

        def misfit(specific: np.ndarray) -> np.ndarray:
            common = correlations - np.diag(specific)
            loadings = _principal_axes(common, self.rank, 0.0)
            return (common - loadings @ loadings.T).ravel()

        # A specific variance is at most 1 − R², from the regression of its position on all the others.
        precision = np.linalg.inv(correlations + 1e-9 * np.eye(self.size))
        unexplained = np.clip(1 / precision.diagonal(), 0, 1)
        guesses = [share * unexplained for share in (0.9, 0.5, 0.1)]
        fits = [least_squares(misfit, guess, bounds=(0, 1), method="dogbox", gtol=1e-15) for guess in guesses]
        specific = min(fits, key=lambda fit: fit.cost).x
        loadings = _principal_axes(correlations - np.diag(specific), self.rank, 0.0)
        return np.append(self._packed(sd[:, None] * loadings), sd**2 * specific)


def _loading_count(size: int, rank: int) -> int:
    """The number of loadings on and below the diagonal."""
    return size * rank - rank * (rank - 1) // 2


def _principal_axes(matrix: np.ndarray, rank: int, floor: float) -> np.ndarray:
    """(size, rank). The leading eigenvectors, each times √max(λ, floor) for its eigenvalue λ."""
    values, vectors = np.linalg.eigh(matrix)
    axes = vectors * np.sqrt(np.maximum(values, floor))
    largest_first = axes[:, ::-1]
    return largest_first[:, :rank]


def with_positive_sums(loadings: np.ndarray) -> np.ndarray:
    """A factor's sign is arbitrary. Choose it so that the factor's loadings have a positive sum."""
    signs = np.where(loadings.sum(axis=0) < 0, -1, 1)
    return loadings * signs
