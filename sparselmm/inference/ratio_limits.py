"""Limits of heritabilities, shares and correlations that miss equally often on both sides.

The estimate of a variance from ν degrees of freedom is skewed, and so is the signed root r of the deviance's rise. With
ν = 7 the truth lies above Wald's limits several times too often, and above the plain profile's 1.5 times too often.

`profile.py` defines the regions and z, and `engine/score.py` defines Σ_j and 𝒫.
"""

from __future__ import annotations

import copy
from typing import Literal

import numpy as np

from ..engine.score import Evaluation
from ..engine.search.maximise import maximise
from .estimates import Estimates
from .profile import ProfileRegion

FunctionLimits = Literal["auto", "wald", "profile"]

_NO_DIVERGENCE = 1e-3  # so close to the estimate, the skewness is lost to rounding and does not matter
_MOST_SHIFT = 0.5  # of z; one degree of freedom needs a shift of about 0.47
_BUDGET = 2e9  # a `Cost`: one step for each ratio. A ratio's two limits take about ten steps.
_COST_A_PARAMETER = 5e6  # of a step, for the function's derivative
_ALWAYS_AFFORDED = 2  # ratios: their limits cost about as much as the fit
# Wald's limits serve if no variance changes by more than this share between the estimate and a limit.
_SMALL_REACH = 0.1
_SMALL_REACH_IF_COSTLY = 0.3


class CentredRegion(ProfileRegion):
    """The restricted likelihood's profile region, with the mean of the signed root r taken out.

    To first order r has the mean −γ/6, where γ is the skewness of the score towards the limit. So the limit is where
    r = z + γ/6. Where Σ is linear in θ, γ comes from the two Kullback-Leibler divergences between the estimate θ̂ and
    the limit θ, which need only the determinants D = log|Σ| + log|X′Σ⁻¹X| and the traces t_j = tr(𝒫Σ_j):

        A = t(θ̂)′(θ − θ̂) − (D(θ) − D(θ̂)),        B = (D(θ) − D(θ̂)) − t(θ)′(θ − θ̂).

    With x the logarithms of the eigenvalues of Σ(θ̂)⁻¹Σ(θ) on the error contrasts, A = Σ(eˣ − 1 − x) and
    B = Σ(e⁻ˣ − 1 + x). Expanding them gives γ/6 = Σx³ / 6(Σx²/2)^(3/2) ≈ log(A/B) / 2(AB)^(1/4).
    Where Σ is not linear in θ, there is no shift.
    """

    settled = 1e-2
    iterations = 60

    def __init__(self, estimates: Estimates, z: float) -> None:
        super().__init__(_restricted(estimates), z)

    def _allowed_rise(self, evaluation: Evaluation) -> float:
        if not self.likelihood.parameters.linear:
            return self.z**2
        change = evaluation.point.theta - self.start.point.theta
        logdet_change = evaluation.logdet - self.start.logdet
        A = self.start.traces @ change - logdet_change
        B = logdet_change - evaluation.traces @ change
        if min(A, B) < _NO_DIVERGENCE:
            return self.z**2
        shift = np.log(A / B) / (2 * (A * B) ** 0.25)
        most = _MOST_SHIFT * self.z
        return float(self.z + np.clip(shift, -most, most)) ** 2


def _restricted(estimates: Estimates) -> Estimates:
    """The REML estimates. ML's are too small by the fixed effects' degrees of freedom, and so would its limits be."""
    if estimates.reml:
        return estimates

    def refit() -> Estimates:
        likelihood = copy.copy(estimates.likelihood)
        likelihood.reml = True
        return Estimates(likelihood, maximise(likelihood, estimates.theta, check=False).solution)

    return estimates.kept("restricted", refit)


def has_profile(estimates: Estimates) -> bool:
    """Whether the estimates are the maximum of a likelihood that can be evaluated exactly."""
    return estimates.supplied is None and not estimates.sampled and estimates.converged


def worth_profiling(estimates: Estimates, reaches: np.ndarray) -> np.ndarray:
    """Which ratios get the limits of `CentredRegion`, from the `relative_reach` of each one's Wald limits."""
    step_cost = estimates.solution.engine.cost.evaluation + _COST_A_PARAMETER * estimates.parameters.size
    for small_reach in (_SMALL_REACH, _SMALL_REACH_IF_COSTLY):
        poorly_known = reaches > small_reach
        if step_cost * poorly_known.sum() <= _BUDGET:
            return poorly_known
    if poorly_known.sum() <= _ALWAYS_AFFORDED:
        return poorly_known
    return np.zeros(len(reaches), bool)
