"""The default's distribution for the error of a prediction that has few degrees of freedom.

Satterthwaite's t takes Ψ̂ for a multiple of one χ², so that few degrees of freedom mean a heavy tail. That is right
for the mean of three groups. But a weak variance is the small difference of two mean squares, each of which may be
known well. Its ν = 2Ψ̂²/s², where s is the standard error of Ψ̂, then tends to zero only because Ψ̂ does, and the tail
is light. What matters there is that the variance cannot be negative, and so is probably larger than its estimate.

The default, `variance="mar"`, then takes the error to be √V times Student's t on ν₁ degrees of freedom, where V is its
variance averaged over the plausible values of θ. docs/method.md explains the steps under "Limits for weak random
effects".

A row is one prediction, and Ψ̂ is its Ψ at θ̂. ν₀ is the degrees of freedom of the mean squares behind Ψ̂
(`mean_squares.py`), or ν if that is larger. `mse_components.py` defines Ψ, Γ, Λ and W.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..engine.parameters import Parameters
from .mean_squares import mean_squares
from .request import Request

ENOUGH_DF = 5.0  # from here on the limits are Satterthwaite's
_LEAST_DF = 1.0  # up to here Satterthwaite's limits have no weight
_FAR = 30.0  # standard errors: a truncation this far away changes no digit
_NO_VARIANCE = 1e-32  # in the engine's units: below this is the stand-in for a variance of zero


class ScaledT(NamedTuple):
    """Each row's error is `scale` times Student's t on `df` degrees of freedom. Both are (rows,)."""

    scale: np.ndarray
    df: np.ndarray


def _mean_square_df(root: np.ndarray, slopes: np.ndarray, parameter_df: np.ndarray) -> np.ndarray:
    """Each row's harmonic mean of `parameter_df`, (r,), with weights g_j² W_jj, where g = ∂Ψ/∂θ.

    `root`, (r, directions), has root root′ = W, and `slopes`, (directions, rows), is root′g. So with each row of `root`
    scaled to unit length, the g_j √W_jj solve standardised′ z = slopes. If W is singular, the shortest z is taken.
    """
    errors = np.linalg.norm(root, axis=1)
    free = errors > 0
    standardised = root[free] / errors[free, None]
    weights = (np.linalg.pinv(standardised).T @ slopes) ** 2
    inverse_df = 1 / np.maximum(parameter_df[free], _LEAST_DF)
    return weights.sum(axis=0) / (inverse_df @ weights)


def _multiplies_sds(parameters: Parameters) -> bool:
    """Whether a random term is heterogeneous or has loadings, as `csh` and `fa` are."""
    structures = (component.structure for component in parameters.random)
    return any(not structure.linear and np.count_nonzero(structure.scale_powers) > 1 for structure in structures)


def _truncated_moments(centre: np.ndarray, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of N(centre, 1), truncated below at `floor`."""
    distance = np.minimum(centre - floor, _FAR)
    inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-distance / np.sqrt(2))
    variance = 1 - inverse_mills * (distance + inverse_mills)
    return centre + inverse_mills, np.maximum(variance, 0)


def _averaged(request: Request, rows: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """V, in the engine's units, and 1/ν₁ for these rows, whose Satterthwaite's degrees of freedom ν are `df`.

    Ψ̂ is the share √(ν/ν₀) of a mean square on ν₀ degrees of freedom. A t distribution allows for that share of s.
    The rest, a = s (1 − √(ν/ν₀)), does not shrink with Ψ̂. Let x be the distance of θ from θ̂, in standard errors, in
    the direction in which Ψ grows. Under a flat prior x is N(μ, 1), truncated where Ψ̂ + ax = 0. μ is the scoring step,
    min(score′ W (∂Ψ/∂θ) / s, 0), which is negative on the boundary and otherwise zero. With m = max(E x, 0),

        V = Ψ̂ + kam + k²Γ (m² + var x),    k = 1 / (1 + Λam/s²).

    k is there because Ψ and the prediction level off as a variance grows: Ψ̂ + sx / (1 + Λx/s) has Ψ's slope s and its
    curvature −2Λ (Lemma 4), and is exact for the effect of a group. The same curvature lightens the tail:

        1/√ν₁ = max(1/√ν₀ − Λ/(√2 s), 0).

    Where Ψ̂ is one mean square, ν₀ = ν and Γ = Λ = 0, which leaves the exact t distribution.

    Where covariances are products of standard deviations, s vanishes with one of them, although that one is no better
    known. s is then taken to be at least Λ √(ν₀/2), which is its value for the effect of a group, and a = s − Ψ̂ √(2/ν₀)
    grows with it.
    """
    components = request.mse_components
    psi = np.maximum(components.psi[rows], 0)
    gamma = components.gamma[rows]
    lambda_ = np.maximum(components.lambda_[rows], 0)
    slopes = components.slopes[:, rows]
    psi_se = np.linalg.norm(slopes, axis=0)  # s
    squares = mean_squares(request.estimates)

    square_df = np.maximum(_mean_square_df(components.root, slopes, squares.df), df)  # ν₀
    if _multiplies_sds(request.estimates.parameters):
        psi_se = np.maximum(psi_se, lambda_ * np.sqrt(square_df / 2))
    additive_error = psi_se - psi * np.sqrt(2 / square_df)  # a
    step = np.minimum((squares.score @ components.root) @ slopes / psi_se, 0)  # μ
    floor = -np.divide(psi, additive_error, out=np.full(len(rows), np.inf), where=additive_error > 0)
    mean, variance = _truncated_moments(step, floor)
    mean = np.maximum(mean, 0)  # m

    rise = np.maximum(additive_error, 0) * mean
    levelling = 1 / (1 + lambda_ * rise / psi_se**2)  # k
    averaged = psi + levelling * rise + levelling**2 * gamma * (mean**2 + variance)
    tail = np.maximum(1 / np.sqrt(square_df) - lambda_ / (np.sqrt(2) * psi_se), 0)  # 1/√ν₁
    return averaged, tail**2


def error_distribution(request: Request, mse: np.ndarray, df: np.ndarray) -> ScaledT:
    """From each row's MSE, in the users' units, and its degrees of freedom ν.

    It is √MSE times t(ν), but for the default's predictions with ν below five. At ν ≤ 1 it is then √V times t(ν₁), as
    `_averaged` gives them. In between, the squared scale and the reciprocal degrees of freedom are linear in ν.
    """
    options = request.options
    scale = np.sqrt(mse)
    is_default = request.question.prediction and options.variance == "mar" and options.df is None
    rows = np.flatnonzero(df < ENOUGH_DF)
    if not is_default or not len(rows):
        return ScaledT(scale, df)
    averaged, inverse_df = _averaged(request, rows, df[rows])

    # Survey weights and the adjusted likelihood have an MSE of their own, and V is scaled to it.
    components = request.mse_components
    plain_mse = (components.psi + components.gamma + components.lambda_)[rows]
    unit = np.full(len(rows), request.estimates.scale**2)
    averaged = averaged * np.divide(mse[rows], plain_mse, out=unit, where=plain_mse > _NO_VARIANCE)

    usual_df = np.maximum(df[rows], _LEAST_DF)
    weight = (usual_df - _LEAST_DF) / (ENOUGH_DF - _LEAST_DF)
    scale[rows] = np.sqrt(weight * mse[rows] + (1 - weight) * averaged)
    inverse_df = weight / usual_df + (1 - weight) * inverse_df
    tail_df = df.copy()
    tail_df[rows] = np.divide(1, inverse_df, out=np.full(len(rows), np.inf), where=inverse_df > 0)
    return ScaledT(scale, tail_df)
