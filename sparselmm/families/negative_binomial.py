"""Counts with mean μ = exp(η) and variance μ + μ²/θ. The parameter is ψ = log θ.

In this module θ is the dispersion, by its usual name. It has nothing to do with the variance parameters.

With t = η − ψ and p = μ / (μ + θ) = 1 / (1 + e⁻ᵗ),

    ℓ = log Γ(y + θ) − log Γ(θ) + yt − (y + θ) log(1 + eᵗ) − log y!.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .family import Density, Family, ParameterDerivatives, Response
from .links import logistic_parts
from .poisson import LARGEST_DRAWN_MEAN, Poisson

_NO_OVERDISPERSION = 1e4  # a θ this many times a typical count adds under a ten-thousandth to the variance


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    dispersion_name = "theta"

    def start(self, y: Response) -> tuple[np.ndarray, np.ndarray]:
        return np.log(y.values + 0.5), np.log([2.0])

    def density(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> Density:
        theta = np.exp(psi[0])
        t = eta - psi[0]
        total = y.values + theta
        softplus, p, p_slope = logistic_parts(t)
        log = special.gammaln(total) - special.gammaln(theta) + y.values * t - total * softplus
        return Density(log, y.values - total * p, total * p_slope)

    def parameter_derivatives(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> ParameterDerivatives:
        theta = np.exp(psi[0])
        total = y.values + theta
        softplus, p, p_slope = logistic_parts(eta - psi[0])
        digammas = special.digamma(total) - special.digamma(theta)
        score = theta * (digammas - softplus) - (y.values - total * p)
        return ParameterDerivatives(score[None], (theta * p - total * p_slope)[None])

    def parameter_information(self, y: Response, eta: np.ndarray, psi: np.ndarray, shares: np.ndarray) -> np.ndarray:
        theta = np.exp(psi[0])
        total = y.values + theta
        softplus, p, p_slope = logistic_parts(eta - psi[0])
        digammas = special.digamma(total) - special.digamma(theta)
        trigammas = special.zeta(2, total) - special.zeta(2, theta)
        second = theta * (digammas - softplus + 2 * p) + theta**2 * trigammas - total * p_slope
        return np.array([[-np.vdot(shares, second)]])

    def limit(self, y: Response, psi: np.ndarray) -> Family | None:
        typical_count = 1 + np.sum(y.values**2) / max(np.sum(y.values), 1)
        return Poisson(self.link) if psi[0] > np.log(_NO_OVERDISPERSION * typical_count) else None

    def moments(self, y: Response, eta: np.ndarray, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta)
        return mean, mean + mean**2 / np.exp(psi[0])

    def at_most(self, y: Response, values: np.ndarray, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        below = special.betainc(np.exp(psi[0]), np.maximum(values, 0) + 1, special.expit(psi[0] - eta))
        return np.where(values < 0, 0.0, below)

    def draw(self, y: Response, eta: np.ndarray, psi: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        theta = np.exp(psi[0])
        rates = generator.gamma(theta, self.mean(eta) / theta)
        return generator.poisson(np.minimum(rates, LARGEST_DRAWN_MEAN)).astype(float)
