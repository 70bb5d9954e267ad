"""Correlations between visits, in structures of the form Σ[i, j] = σ_i σ_j C[i, j] that `scaled.py` defines.

A lag counts the steps between two visits in the schedule, whichever of them a subject has rows for.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .base import Cone, Pairs, indicators
from .lagged import Lagged
from .scaled import Scaled


class Autoregressive(Scaled, Lagged):
    """`ar1`: C[i, j] = ρ^lag(i, j); SAS's AR(1)."""

    sparse_inverse = True

    def precision(self, theta: np.ndarray, places: np.ndarray) -> sp.spmatrix:
        """The tridiagonal inverse, from the regression of each position on the one before it.

        For standardised values x with correlations φ_t between x_t and x_(t+1),
        x′C⁻¹x = x_0² + Σ_t (x_(t+1) − φ_t x_t)² / (1 − φ_t²).
        """
        if len(places) == 1:
            return super().precision(theta, places)
        phi = self.correlation(theta[self.split :], places[:-1], places[1:])
        innovation_precisions = 1 / (1 - phi**2)
        sd = np.sqrt(self.entries(theta, places, places))
        as_response = np.append(1, innovation_precisions)
        as_predictor = np.append(phi**2 * innovation_precisions, 0)
        diagonal = (as_response + as_predictor) / sd**2
        off_diagonal = -phi * innovation_precisions / (sd[:-1] * sd[1:])
        return sp.diags([off_diagonal, diagonal, off_diagonal], [-1, 0, 1])

    def _powers(self, rho: np.ndarray) -> np.ndarray:
        """1, ρ, ρ², and so on up to the longest lag."""
        return np.cumprod(np.append(1, np.repeat(rho, self.longest_lag)))

    def correlation_read(self, correlations: np.ndarray) -> np.ndarray:
        """ρ from the closest pair of neighbours, whose correlation is ρ^gap."""
        gaps = np.diff(self.coordinates)
        closest = np.diagonal(correlations, 1)[np.argmin(gaps)]
        return np.array([np.sign(closest) * abs(closest) ** (1 / gaps.min())])

    def correlation(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self._powers(rho)[self.lag(i, j)]

    def correlation_slopes(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """lag · ρ^(lag − 1)."""
        lag = self.lag(i, j)
        return (lag * self._powers(rho)[lag - 1])[None]


class HeterogeneousAutoregressive(Autoregressive):
    """`ar1h`: `ar1` with a variance for each position; SAS's ARH(1)."""

    heterogeneous = True


class Antedependence(Scaled):
    """`ad`: a correlation for each pair of neighbours, and their product for other pairs."""

    ordered = True

    def correlation_names(self) -> list[str]:
        return [f"rho({a}, {b})" for a, b in zip(self.labels, self.labels[1:], strict=False)]

    def correlation(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """C[i, j] = ρ_i ρ_(i+1) ⋯ ρ_(j−1), for i < j."""
        row, column = self.grid
        rho_into_column = np.append(1, rho)
        upper_triangle = np.cumprod(np.where(column > row, rho_into_column, 1), axis=1)
        return upper_triangle[np.minimum(i, j), np.maximum(i, j)]

    def correlation_slopes(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """∂C[i, j]/∂ρ_k is the product without ρ_k if step k lies between i and j, and zero otherwise."""
        steps = np.arange(len(rho))
        earlier = np.minimum(i, j)
        later = np.maximum(i, j)
        slopes = []
        for k in steps:
            without_k = self.correlation(np.where(steps == k, 1, rho), i, j)
            spans_k = (earlier <= k) & (k < later)
            slopes.append(without_k * spans_k)
        return np.reshape(slopes, (len(rho), *earlier.shape))


class HeterogeneousAntedependence(Antedependence):
    """`adh`: `ad` with a variance for each position; SAS's ANTE(1)."""

    heterogeneous = True


class HeterogeneousToeplitz(Scaled, Lagged):
    """`toeph`: a correlation for each lag, and a variance for each position; SAS's TOEPH."""

    heterogeneous = True

    def correlation_names(self) -> list[str]:
        return [f"rho(lag {lag})" for lag in range(1, self.longest_lag + 1)]

    def correlation(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.append(1, rho)[self.lag(i, j)]

    def correlation_slopes(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return indicators(self.lag(i, j) - 1, len(rho))

    def correlation_cones(self, keep: float) -> list[Cone]:
        at_lag = self.lag_indicators()
        return [Cone(at_lag[0], at_lag[1:], keep)]

    def correlation_start(self, correlation: float, neighbours: Pairs | None) -> np.ndarray:
        return correlation ** np.arange(1, self.longest_lag + 1)

    def correlation_read(self, correlations: np.ndarray) -> np.ndarray:
        return self.by_lag(correlations)[1:]


class HeterogeneousSymmetry(Scaled):
    """`csh`: one correlation for all pairs, and a variance for each position; SAS's CSH."""

    heterogeneous = True

    def correlation(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.where(i == j, 1, rho[0])

    def correlation_slopes(self, rho: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.asarray(i != j, float)[None]

    def correlation_cones(self, keep: float) -> list[Cone]:
        """The eigenvalues of C are 1 − ρ and 1 + (size − 1) ρ."""
        return [Cone.scalar(1, np.array([slope]), keep) for slope in (-1, self.size - 1)]

    def correlation_start(self, correlation: float, neighbours: Pairs | None) -> np.ndarray:
        return np.array([max(correlation, 0.0)])
