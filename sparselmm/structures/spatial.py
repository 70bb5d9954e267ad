"""Correlations that fall with the Euclidean distance between numeric coordinates.

Σ[i, j] = σ² exp(−(distance / range)^power), and θ = (σ², range). The `rho` of `Scaled` holds only the range.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .base import Cone, Kind, Pairs
from .scaled import WEAKEST_START, Scaled


class Exponential(Scaled):
    """`sp_exp`: SAS's SP(EXP), exp(-distance / range)."""

    spatial = True
    correlation_kind = Kind.RANGE
    power = 1

    def distance(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        gaps = [axis[i] - axis[j] for axis in map(np.asarray, self.coordinates.T)]
        if len(gaps) == 1:
            return np.abs(gaps[0])
        squares = np.square(gaps[0], dtype=float)
        for gap in gaps[1:]:
            gap *= gap  # in place, since a field has millions of pairs
            squares += gap
        return np.sqrt(squares)

    def between(self, i: np.ndarray, j: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return functools.partial(self._first_at, self.distance(i, j) ** self.power)

    def _first_at(self, powered_distances: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """`first`, given distance^power. It works in place, because every subject passes through here.

        With e = −(distance / range)^power, Σ = σ² exp(e), ∂Σ/∂σ² = exp(e) and ∂Σ/∂range = −σ² power e exp(e) / range.
        """
        variance, range_ = theta
        slopes = np.empty((2, *powered_distances.shape), theta.dtype)
        by_variance, by_range = slopes
        exponent = np.multiply(powered_distances, -1 / range_**self.power, out=by_range)
        np.exp(exponent, out=by_variance)
        by_range *= by_variance
        by_range *= -variance * self.power / range_
        return slopes

    def curvature(self, theta: np.ndarray, weights: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """In closed form, since a complex step is slow on a field's many entries.

        With d = (distance / range)^p and C = exp(−d), ∂²Σ/∂σ²∂range = p d C / range, and
        ∂²Σ/∂range² = σ² p d C (p d − p − 1) / range².
        """
        variance, range_ = theta
        p = self.power
        d = (self.distance(i, j) / range_) ** p
        weighted_dC = weights * d * np.exp(-d)
        first_moment = weighted_dC.sum()
        second_moment = (weighted_dC * d).sum()
        mixed = p * first_moment / range_
        by_range = variance * p * (p * second_moment - (p + 1) * first_moment) / range_**2
        return np.array([[0.0, mixed], [mixed, by_range]])

    def correlation_names(self) -> list[str]:
        return ["range"]

    def correlation(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.exp(self.distance(i, j) ** self.power * (-1 / rho[0] ** self.power))

    def correlation_slopes(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        decay = (self.distance(i, j) / rho[0]) ** self.power
        return (np.exp(-decay) * decay * self.power / rho[0])[None]

    def correlation_cones(self, keep: float) -> list[Cone]:
        # The likelihood is flat at short ranges, so a long step could strand the search there.
        return [Cone.scalar(0, np.ones(1), keep=0.5, grow=3.0)]

    def correlation_start(self, correlation: float, neighbours: Pairs | None) -> np.ndarray:
        """The range at which neighbours, at their median distance, have this correlation."""
        i, j = neighbours or (np.arange(1, self.size), np.arange(self.size - 1))
        spacing = float(np.median(self.distance(i, j))) if len(i) else 1.0
        decay = -np.log(max(correlation, WEAKEST_START))
        return np.array([spacing / decay ** (1 / self.power)])

    def correlation_read(self, correlations: np.ndarray) -> np.ndarray:
        """The range, from the first position and the one that is most correlated with it."""
        nearest = 1 + int(np.argmax(correlations[0, 1:]))
        decay = -np.log(np.clip(correlations[0, nearest], 1e-300, 1 - 1e-15))
        return np.array([self.distance(np.array(0), np.array(nearest)) / decay ** (1 / self.power)])


class Gaussian(Exponential):
    """`sp_gau`: SAS's SP(GAU), exp(-(distance / range)²)."""

    power = 2
