"""The links of binary and ordered outcomes. Each is the distribution F of a latent residual, so that P = F(η)."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

LARGEST_EXPONENT = 300.0  # the square of its exponential is still finite


def bounded_exp(x: np.ndarray) -> np.ndarray:
    """exp(x), held finite far in the tails, where the points of a quadrature can lie and have no weight."""
    return np.exp(np.minimum(x, LARGEST_EXPONENT))


def logistic_parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """log(1 + eˣ) and its first two derivatives, p and p(1 − p). Most of a logistic fit's time is spent here."""
    overflows = not x.max(initial=0) <= LARGEST_EXPONENT
    odds = bounded_exp(x) if overflows else np.exp(x)
    total = odds + 1
    softplus = np.log(total)  # log1p takes three times as long, and a sum of these needs no relative accuracy
    if overflows:
        softplus += np.maximum(x - LARGEST_EXPONENT, 0)
    p = np.divide(odds, total, out=odds)
    return softplus, p, np.divide(p, total, out=total)


class Link(ABC):
    """A latent distribution, on the log scale so that its tails keep their digits.

    Attributes:
        variance: Of the latent residual.
        symmetric: Whether 1 − F(x) = F(−x).
    """

    variance: float
    symmetric = True

    @abstractmethod
    def log_cdf(self, x: np.ndarray) -> np.ndarray:
        """log F."""

    def log_survival(self, x: np.ndarray) -> np.ndarray:
        """log(1 − F)."""
        return self.log_cdf(-x)

    @abstractmethod
    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        """log f."""

    @abstractmethod
    def log_pdf_slope(self, x: np.ndarray) -> np.ndarray:
        """f′ / f."""

    @abstractmethod
    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """F⁻¹, which is the link itself."""

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.log_cdf(x))


class Logit(Link):
    variance = np.pi**2 / 3

    def log_cdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))

    def log_pdf_slope(self, x: np.ndarray) -> np.ndarray:
        return -np.tanh(x / 2)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return special.logit(probability)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.expit(x)


class Probit(Link):
    variance = 1.0

    def log_cdf(self, x: np.ndarray) -> np.ndarray:
        return special.log_ndtr(x)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return -(x**2 + np.log(2 * np.pi)) / 2

    def log_pdf_slope(self, x: np.ndarray) -> np.ndarray:
        return -x

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return special.ndtri(probability)


class ComplementaryLogLog(Link):
    """F(x) = 1 − exp(−eˣ)."""

    variance = np.pi**2 / 6
    symmetric = False

    def log_cdf(self, x: np.ndarray) -> np.ndarray:
        hazard = bounded_exp(np.maximum(x, -LARGEST_EXPONENT))
        return np.log(-np.expm1(-hazard)) + np.minimum(x + LARGEST_EXPONENT, 0)

    def log_survival(self, x: np.ndarray) -> np.ndarray:
        return -bounded_exp(x)

    def log_pdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(x, LARGEST_EXPONENT) - bounded_exp(x)

    def log_pdf_slope(self, x: np.ndarray) -> np.ndarray:
        return 1 - bounded_exp(x)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-probability))


LATENT_LINKS: dict[str, Link] = {"logit": Logit(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
