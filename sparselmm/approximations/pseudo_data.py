"""Normal stand-ins for the rows: how expectation propagation and Laplace's method each choose them.

Each of the N rows has a linear predictor η and a log-density ℓ = log p(y | η, ψ). The m parameters ψ (`psi`) are the
family's own, such as a log dispersion or thresholds. They have nothing to do with the error covariance Ψ.

A row's likelihood p(y | η) is replaced by t(η) = exp(bη − ½wη²), which is that of a normal pseudo-observation z = b / w
with precision w. Henderson's equations for the pseudo-data give each η a mean and a variance v. From those, each
method chooses new pseudo-data. Under both, the deviance at the fixed point is

    log|C| + û′G⁻¹û − 2 Σ log_terms,

up to a constant. Under ML, |C| = |I + G Z′ diag(w) Z|; `sweep.py` says what REML adds. `at_modes` and
`by_moments` each define a row's log term, and `Update.log_terms` holds their sum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.threads import on_threads, slices
from .approximation import RowScores
from .hermite import product_rule
from .problem import Observed

SMALLEST_WEIGHT = 1e-12  # keeps z = b / w finite
_SMALLEST_VARIANCE = 1e-10  # points that are closer together would show no curvature
_DIFFERENCE = 1e-4  # in η, for third derivatives
_ENTRIES_AT_ONCE = 30_000  # rows times points, so that the arrays stay in the cache
_COST_AN_ENTRY = 1000.0


@dataclass(frozen=True)
class PseudoData:
    """Each array is (N,).

    Attributes:
        precision: w.
        shift: b = wz, the coefficient of η in log t.
        skew: Under Laplace's method, ½ v ∂³ℓ/∂η³: how the determinant pulls on η. Otherwise zero.
    """

    precision: np.ndarray
    shift: np.ndarray
    skew: np.ndarray

    def score_at(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of log t."""
        return self.shift - self.precision * eta

    def flat(self) -> np.ndarray:
        return np.concatenate([self.precision, self.shift, self.skew])

    @classmethod
    def from_flat(cls, values: np.ndarray, fallback: PseudoData) -> PseudoData:
        """From an extrapolation. A row whose precision it has taken too near zero keeps that of `fallback`."""
        precision, shift, skew = np.split(values, 3)
        valid = precision > 0.1 * fallback.precision
        return cls(np.where(valid, precision, fallback.precision), np.where(valid, shift, fallback.shift), skew)


@dataclass(frozen=True)
class Update:
    """What the rows say at the present means and variances.

    Attributes:
        pseudo_data: The new w and b.
        rows: The derivatives of each row's ℓ.
        point: (N,) The η at which `rows` holds: the mode, or the mean of the tilted distribution of `by_moments`.
        log_terms: The sum over rows, as above.
        psi_information: (m, m) About ψ, if every η were known.
    """

    pseudo_data: PseudoData
    rows: RowScores
    point: np.ndarray
    log_terms: float
    psi_information: np.ndarray


def at_modes(observed: Observed, eta: np.ndarray, variance: np.ndarray | None, psi: np.ndarray) -> Update:
    """Laplace's method: t has the slope and the observed curvature of ℓ at the mode, and log_terms is ℓ there.

    That is, w = −∂²ℓ/∂η² and b = ∂ℓ/∂η + wη, with w at least `SMALLEST_WEIGHT`. `eta` and `variance` (v) are (N,).

    The determinant depends on η and ψ through w, which adds ½ v ∂³ℓ/∂η²∂x to the score of each x. With no `variance`
    that is left out, and the loop finds the joint mode of all the effects.
    """
    density = observed.density_at(eta, psi)
    precision = np.maximum(density.curvature, SMALLEST_WEIGHT)
    derivatives = observed.parameter_derivatives(eta[:, None], psi)
    psi_score = derivatives.score[:, :, 0].T
    skew = np.zeros(len(eta))
    if variance is not None:
        either_side = eta[:, None] + [-_DIFFERENCE, _DIFFERENCE]
        half_variance = variance / 2
        curvatures = observed.density(either_side, psi).curvature
        skew = -half_variance * np.diff(curvatures)[:, 0] / (2 * _DIFFERENCE)
        crosses = observed.parameter_derivatives(either_side, psi).cross
        psi_score = psi_score - (half_variance * np.diff(crosses)[:, :, 0] / (2 * _DIFFERENCE)).T
    return Update(
        PseudoData(precision, density.score + precision * eta, skew),
        RowScores(density.score + skew, precision, psi_score, derivatives.cross[:, :, 0].T),
        eta,
        float(density.log.sum()),
        observed.parameter_information(eta[:, None], psi, np.ones((len(eta), 1))),
    )


def points_for(variance: np.ndarray) -> int:
    """Enough Gauss-Hermite points for a logistic or a Poisson row with the largest of these variances."""
    return int(min(max(3 + 2 * np.ceil(3 * np.sqrt(variance.max())), 5), 61))


def by_moments(
    observed: Observed, old: PseudoData, mean: np.ndarray, variance: np.ndarray, psi: np.ndarray, points: int
) -> Update:
    """Expectation propagation (Minka, 2001): t gives η the mean and the variance that p(y | η) itself would.

    Taking a row's t out and putting its likelihood in gives the tilted distribution, N(η; mean, v) p(y | η) / t(η).
    With its expectations E, and integration by parts, the t that matches its first two moments has

        w = −Cov(η, ∂ℓ/∂η) / Var(η),    b = E(∂ℓ/∂η) + w E(η).

    The cavity is N(η; mean, v) / t(η), what the other rows say of η. In this form nothing is divided by its variance,
    which may be zero. If ℓ is concave, w is never negative; in any case it is kept at `SMALLEST_WEIGHT` or more.
    `mean` and `variance` (v) are (N,), and E is a Gauss-Hermite sum over `points` values of η for each row.
    log_terms is the log of the tilted distribution's integral, with t scaled to 1 at the mean.

    With s = ∂ℓ/∂ψ, (m,), a row's score for ψ is E(s). Its `cross` c and its share of `psi_information` are

        c = −Cov(η, s) / Var(η),    E(−∂²ℓ/∂ψ∂ψ′) − Var(s) + Var(η) cc′.
    """
    rule = product_rule(points, 1)
    sd = np.sqrt(np.maximum(variance, _SMALLEST_VARIANCE))
    old_score = old.score_at(mean)

    def part(rows: slice) -> tuple:
        deviation = (rule.nodes.T * sd[rows]).T  # stored point by point, which makes sums over the points quick
        eta = mean[rows, None] + deviation
        density = observed[rows].density(eta, psi)
        log_t = deviation * (old_score[rows, None] - old.precision[rows, None] / 2 * deviation)
        log_ratio = density.log - log_t + rule.log_weights
        peak = log_ratio.max(1, keepdims=True)
        log_ratio -= peak
        shares = np.exp(log_ratio, out=log_ratio)
        shares += 1e-200  # so that a variance is left, however poor the old t
        total = shares.sum(1, keepdims=True)
        shares /= total

        mean_change = np.einsum("ik,ik->i", shares, deviation)
        centred = deviation - mean_change[:, None]
        weighted_centred = shares * centred
        tilted_variance = np.einsum("ik,ik->i", weighted_centred, centred)
        score = np.einsum("ik,ik->i", shares, density.score)
        precision = -np.einsum("ik,ik->i", weighted_centred, density.score - score[:, None]) / tilted_variance

        log_terms = np.sum(peak + np.log(total))
        if not len(psi):
            no_columns = np.zeros((len(mean_change), 0))
            return mean_change, score, precision, no_columns, no_columns, log_terms, np.zeros((0, 0))

        derivatives = observed[rows].parameter_derivatives(eta, psi)
        psi_score = np.einsum("ik,mik->im", shares, derivatives.score)
        centred_psi_score = derivatives.score - psi_score.T[:, :, None]
        cross = -np.einsum("ik,mik->im", weighted_centred, centred_psi_score) / tilted_variance[:, None]
        # Louis's formula for this row, plus the part that the equations will take off again through `cross`.
        information = observed[rows].parameter_information(eta, psi, shares)
        information = information - np.tensordot(centred_psi_score * shares, centred_psi_score, ((1, 2), (1, 2)))
        information += (cross.T * tilted_variance) @ cross
        return mean_change, score, precision, psi_score, cross, log_terms, information

    parts = on_threads(part, slices(len(mean), _ENTRIES_AT_ONCE // points), _COST_AN_ENTRY * points * len(mean))
    *by_row, log_terms, informations = zip(*parts, strict=True)
    mean_change, score, precision, psi_score, cross = map(np.concatenate, by_row)
    precision = np.maximum(precision, SMALLEST_WEIGHT)
    return Update(
        PseudoData(precision, score + precision * (mean + mean_change), np.zeros(len(mean))),
        RowScores(score, precision, psi_score, cross),
        mean + mean_change,
        float(sum(log_terms)),
        np.sum(informations, axis=0),
    )
