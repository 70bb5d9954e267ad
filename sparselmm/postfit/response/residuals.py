"""Residuals of an outcome that is not normal. They take each row's linear predictor η at its estimate.

w is a row's weight, and ℓ its log-density. Φ is the standard normal distribution function here.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ...approximations.problem import Observed
from ...errors import Error, at_least
from ...families.binomial import Binomial
from ...families.gamma import Gamma
from ...families.ordinal import Ordinal
from ..analysis import Analysis
from .fitted_family import profile_of

_SMALLEST_TAIL = 1e-16  # 1 − F has no digits below this, so a quantile residual lies within ±8.3


def residuals(analysis: Analysis, kind: str, seed: int) -> pd.Series:
    """Of a kind that `Fit.residuals` describes. A separated row is fitted exactly."""
    at_least("seed", seed, 0)
    profile = profile_of(analysis)
    observed = profile.problem.observed
    eta = profile.problem.linear_predictor(profile.solved.effects)[:, None]
    psi = profile.solved.psi
    if kind == "quantile":
        # A child stream: the seed's own could be the very one from which a user drew the outcome.
        stream = np.random.SeedSequence(seed).spawn(1)[0]
        values = _quantile_residuals(observed, eta, psi, np.random.default_rng(stream))
    elif kind == "pearson":
        values = pearson_residuals(observed, eta, psi)
    elif kind == "deviance":
        values = _deviance_residuals(observed, eta, psi)
    else:
        raise Error(
            f"kind='{kind}' is for a normal outcome. Use kind='quantile', which is standard normal if the model is "
            "right, or 'pearson' or 'deviance'."
        )
    return pd.Series(values[:, 0], analysis.fitted_index(), name="residual")


def row_weights(observed: Observed) -> np.ndarray:
    """(N, 1) What multiplies each row's log-likelihood. It is zero for a separated row."""
    return np.ones(observed.y.values.shape) if observed.y.weights is None else observed.y.weights


def pearson_residuals(observed: Observed, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """√w (y − E y) / sd(y), (N, 1). An ordinal y is its category's number."""
    mean, variance = observed.family.moments(observed.y, eta, psi)
    deviations = np.sqrt(row_weights(observed)) * (observed.y.values - mean)
    return np.divide(deviations, np.sqrt(np.maximum(variance, 0)), out=np.zeros(eta.shape), where=variance > 0)


def _quantile_residuals(
    observed: Observed, eta: np.ndarray, psi: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Φ⁻¹(U), with U uniform between P(Y < y) and P(Y ≤ y), (N, 1). These are Dunn and Smyth's residuals."""
    family = observed.family
    y = observed.y
    at_most = family.at_most(y, y.values, eta, psi)
    below = at_most if isinstance(family, Gamma) else family.at_most(y, y.values - 1, eta, psi)
    position = generator.random(eta.shape)
    uniform = np.where(row_weights(observed) > 0, below + position * (at_most - below), position)
    return special.ndtri(np.clip(uniform, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def _deviance_residuals(observed: Observed, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """±√(2w (ℓ* − ℓ)), with the sign of y − E y, (N, 1). ℓ* is the log-likelihood of a row that is fitted exactly."""
    family = observed.family
    y = observed.y
    shortfall = _saturated(observed, psi) - family.density(y, eta, psi).log
    sign = np.sign(y.values - family.moments(y, eta, psi)[0])
    return sign * np.sqrt(2 * row_weights(observed) * np.maximum(shortfall, 0))


def _saturated(observed: Observed, psi: np.ndarray) -> np.ndarray:
    """ℓ where the mean is y. It is zero for a y that can be made certain: a category, or one at an end of its range."""
    family = observed.family
    y = observed.y
    if isinstance(family, Ordinal):
        return np.zeros(y.values.shape)
    at_an_end = family.open_side(y)[:, None] != 0
    if isinstance(family, Binomial):
        trials = 1.0 if y.trials is None else np.maximum(y.trials, 1)
        at_an_end |= y.values == 0
        eta = family.latent.quantile(np.where(at_an_end, 0.5, y.values / trials))
    else:
        eta = np.log(np.where(at_an_end, 1, y.values))
    return np.where(at_an_end, 0, family.density(y, eta, psi).log)
