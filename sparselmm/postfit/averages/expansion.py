"""Each row's response h(η), expanded around what the data say of its linear predictor.

h is the inverse link. Given the data, and with the parameters known, the linear predictor η has the mean η̂ and the
variance v. It is taken to be η̂ + √v z, with z ~ N(0, 1), and E is the mean over z. In the Hermite polynomials
He₀ = 1, He₁ = z, He₂ = z² − 1 and so on,

    h(η) = Σ_k c_k He_k(z) / √k!,    c_k = E[h(η) He_k(z)] / √k! = v^(k/2) E h⁽ᵏ⁾(η) / √k!.

The constant c₀ is the prediction. The other terms are uncorrelated, and term k has the variance c_k². The term c₁z is
the best linear function of η, and the later ones are what a linearisation would miss.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from ...approximations.hermite import product_rule
from ...families.links import Link

ORDERS = 5  # c₀ to c₄
_NO_SD = 1e-4  # below this, h(η̂) is the mean to eight digits
_NARROW_SD = 0.5  # up to this, Gauss-Hermite's points are enough
_NARROW_POINTS = 7
_STEP = 0.45  # of η, between the points of the trapezoidal rule
_REACH = 10.0  # standard deviations
_ENTRIES = 60_000  # rows times points at a time, so that the arrays stay in the cache


class Curve(Protocol):
    """An inverse link. Every `Family` but the ordinal is one."""

    def mean(self, eta: np.ndarray) -> np.ndarray: ...

    def mean_slope(self, eta: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class AboveThreshold:
    """The probability that an ordinal outcome passes a threshold, as a function of η less that threshold."""

    latent: Link

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.latent.log_survival(-eta))

    def mean_slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.latent.log_pdf(-eta))


class Expansion(NamedTuple):
    """The expansion of each row's response.

    Attributes:
        mean: (rows,) c₀ = E h(η).
        slope: (rows,) c₁ / √v = E h′(η), which is the derivative of `mean` in η̂.
        variance_slope: (rows,) c₂ / (√2 v) = ½ E h″(η), which is its derivative in v.
        higher: (rows, 4) c₂, c₃, c₄, and the root of the sum of all the later squares. A linear h has no columns.
    """

    mean: np.ndarray
    slope: np.ndarray
    variance_slope: np.ndarray
    higher: np.ndarray


def linear_expansion(eta: np.ndarray) -> Expansion:
    """For a normal outcome, whose h is the identity."""
    return Expansion(eta, np.ones(len(eta)), np.zeros(len(eta)), np.zeros((len(eta), 0)))


def _rules(sd: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Quadrature rules for z: the numbers of the rows that each serves, its points and their weights.

    Rows with a small `sd` = √v take Gauss-Hermite's rule. To a wide η, h looks like a jump, so those rows take the
    trapezoidal rule, and share a grid if their sd rounds up to the same power of two. Rows with no sd take none.
    """
    narrow = product_rule(_NARROW_POINTS, 1)
    yield np.flatnonzero((sd > _NO_SD) & (sd <= _NARROW_SD)), narrow.nodes[0], np.exp(narrow.log_weights)
    wide_rows = np.flatnonzero(sd > _NARROW_SD)
    widest_sd = 2 ** np.ceil(np.log2(sd[wide_rows]))
    for widest in np.unique(widest_sd):
        step = _STEP / widest
        half_count = np.ceil(_REACH / step)
        nodes = step * np.arange(-half_count, half_count + 1)
        weights = np.exp(-(nodes**2) / 2)
        yield wide_rows[widest_sd == widest], nodes, weights / weights.sum()


def expand(curve: Curve, eta: np.ndarray, variance: np.ndarray) -> Expansion:
    """Find each c_k = E[h(η) He_k(z)] / √k! by quadrature. `eta` holds finite η̂, and `variance` v; each is (rows,)."""
    sd = np.sqrt(variance)
    count = len(eta)
    expansion = Expansion(np.empty(count), np.empty(count), np.zeros(count), np.zeros((count, ORDERS - 1), order="F"))
    known = sd <= _NO_SD
    expansion.mean[known] = curve.mean(eta[known])
    expansion.slope[known] = curve.mean_slope(eta[known])
    for members, nodes, weights in _rules(sd):
        polynomials = hermite_e.hermevander(nodes, ORDERS - 1) / np.sqrt(special.factorial(np.arange(ORDERS)))
        batch_size = max(_ENTRIES // len(nodes), 1)
        for start in range(0, len(members), batch_size):
            rows = members[start : start + batch_size]
            values = curve.mean(eta[rows] + nodes[:, None] * sd[rows])  # (points, rows)
            c = (polynomials.T * weights) @ values  # (orders, rows)
            later_terms = values - polynomials @ c
            expansion.mean[rows] = c[0]
            expansion.slope[rows] = c[1] / sd[rows]
            expansion.variance_slope[rows] = c[2] / (np.sqrt(2) * variance[rows])
            expansion.higher[rows, :-1] = c[2:].T
            expansion.higher[rows, -1] = np.sqrt(weights @ later_terms**2)
    return expansion
