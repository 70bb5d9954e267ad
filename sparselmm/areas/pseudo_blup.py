"""You and Rao's (2002) predictor from a weighted sample, in the nested-error model, and its error at known θ.

A unit's outcome is y = x′α + u + e. Its area's effect u has the variance σ²ᵤ, and e has σ². Let w be the survey
weights, and w̃ the same scaled to sum to 1 in each area. Then an area has

    x̄ = Σ w̃x,    ȳ = Σ w̃y,    δ = Σ w̃²,    γ = σ²ᵤ / (σ²ᵤ + δσ²),    û = γ (ȳ − x̄′α̂).

α̂ solves Σ z (y − x′α̂) = 0 over all units, where z = w (x − γx̄).

A target is ℓ′α + m′u + a constant, and an argument `rows` has (m′, ℓ′, −constant) for each. Errors are variances
(targets,), or if `joint` a covariance (targets, targets). Everything is in the engine's units and columns.

W is the covariance of θ̂, and a *root* of it is a matrix B with BB′ = W.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..design.model import Model
from ..design.rows import Rows
from ..labels.groups import summing_matrix
from ..linalg.dense.complex_step import derivative
from ..runtime.limits import claim


class PseudoErrors(NamedTuple):
    """The parts of the targets' error variances, or of their whole covariance.

    Attributes:
        g1, g2: From the areas' effects, and from α.
        between: Twice the covariance of those two errors. With equal weights it is zero.
    """

    g1: np.ndarray
    g2: np.ndarray
    between: np.ndarray


def products(left: np.ndarray, right: np.ndarray, joint: bool) -> np.ndarray:
    """left right′ if `joint`, or else only its diagonal."""
    if joint:
        return left @ right.T
    return np.einsum("ij,ij->i", left, right)


class PseudoBlup:
    """The predictor, as a function of θ = (σ²ᵤ, σ²).

    Attributes:
        x, y, weights: (N, p), (N,) and (N,), of the sample.
        area_count: The number of sampled areas.
        area: (N,) Each unit's area.
        averaging: (areas, N) w̃, with a row for each area.
        x_means, y_means, delta: x̄ (areas, p), ȳ (areas,) and δ (areas,).
    """

    def __init__(self, model: Model, weights: np.ndarray) -> None:
        rows = model.held_rows("Survey weights")
        claim(48.0 * len(rows) * len(model.names), "Survey weights", "Use fewer fixed effects.")
        self.area_count = model.random_width
        self.x = self._fixed(rows)
        self.y = rows.dense[:, -1]
        self.weights = weights / weights.mean()
        self.area = model.memberships[0]
        self._summing = summing_matrix(self.area, self.area_count)
        area_totals = self._summing @ weights
        self.averaging = self._summing @ sp.diags(weights / area_totals[self.area])
        self.x_means = self.averaging @ self.x
        self.y_means = self.averaging @ self.y
        self.delta = self.averaging.power(2) @ np.ones(len(rows))

    def _fixed(self, rows: Rows) -> np.ndarray:
        """(rows, p) The columns of the fixed effects: x for the sample, or ℓ for targets."""
        return np.hstack([rows.sparse[:, self.area_count :].toarray(), rows.dense[:, :-1]])

    def _gamma(self, theta: np.ndarray) -> np.ndarray:
        return theta[0] / (theta[0] + theta[1] * self.delta)

    def _gains(self, gamma: np.ndarray) -> np.ndarray:
        """(N, p) z (x′z)⁻¹, so that α̂ = gains′ y. An aliased column is zero, and gets no gain."""
        z = self.weights[:, None] * (self.x - (gamma[:, None] * self.x_means)[self.area])
        is_aliased = ~self.x.any(0)
        return z @ np.linalg.inv(self.x.T @ z + np.diag(is_aliased.astype(float)))

    def estimate(self, theta: np.ndarray, rows: Rows) -> np.ndarray:
        """(targets,) ℓ′α̂ + m′û + the constant."""
        gamma = self._gamma(theta)
        alpha = self.y @ self._gains(gamma)
        area_effects = gamma * (self.y_means - self.x_means @ alpha)
        return rows @ np.concatenate([area_effects, alpha, [-1]])

    def sensitivities(self, theta: np.ndarray, rows: Rows, root: np.ndarray) -> np.ndarray:
        """𝔣, (targets, directions): the derivatives of `estimate` along the columns of a root of W."""
        slopes = [derivative(lambda at: self.estimate(at, rows), theta, move) for move in root.T]
        return np.reshape(slopes, (-1, len(rows))).T

    def _over_areas(self, rows: Rows, variances: np.ndarray, joint: bool) -> np.ndarray:
        """The targets' covariance from independent errors in the areas' effects, which have these variances."""
        loadings = rows.sparse[:, : self.area_count]
        if joint:
            return (loadings @ sp.diags(variances) @ loadings.T).toarray()
        return loadings.power(2) @ variances

    def errors(self, theta: np.ndarray, rows: Rows, joint: bool) -> PseudoErrors:
        """The error of ℓ′α + m′u is d′(α̂ − α) + m′(ũ − u), where d = ℓ − Σ m γ x̄, and ũ is û at the true α.

        So g₁ = Σ m² (1 − γ) σ²ᵤ and g₂ = d′Φd, where Φ is the covariance of α̂. The sums are over the areas.
        """
        area_variance, unit_variance = theta
        gamma = self._gamma(theta)[:, None]
        gains = self._gains(gamma[:, 0])  # (N, p)
        area_gains = self._summing @ gains  # (areas, p)
        m = rows.sparse[:, : self.area_count]
        d = self._fixed(rows) - m @ (gamma * self.x_means)
        Phi = unit_variance * gains.T @ gains + area_variance * area_gains.T @ area_gains
        # (areas, p) The covariance of ũ − u with α̂.
        with_alpha = (gamma - 1) * area_variance * area_gains + gamma * unit_variance * (self.averaging @ gains)
        covariance = products(m @ with_alpha, d, joint)
        g1 = self._over_areas(rows, (1 - gamma[:, 0]) * area_variance, joint)
        g2 = products(d @ Phi, d, joint)
        return PseudoErrors(g1, g2, covariance + covariance.T)

    def g3(self, theta: np.ndarray, rows: Rows, root: np.ndarray, joint: bool) -> np.ndarray:
        """What estimating θ adds: g₃ = Σ m² var(γ̂) var(ȳ − x̄′α) = Σ m² δ² h / (σ²ᵤ + δσ²)³.

        Here h = var(σ² σ̂²ᵤ − σ²ᵤ σ̂²), which comes from a `root` of W, (2, directions).
        """
        area_variance, unit_variance = theta
        variance_of_mean = area_variance + unit_variance * self.delta
        h = np.sum((np.array([unit_variance, -area_variance]) @ root) ** 2)
        return self._over_areas(rows, h * self.delta**2 / variance_of_mean**3, joint)

    def errors_along(self, theta: np.ndarray, rows: Rows, move: np.ndarray, joint: bool) -> PseudoErrors:
        """The derivatives of `errors` along a direction in θ."""
        return PseudoErrors(*derivative(lambda at: np.array(self.errors(at, rows, joint)), theta, move))
