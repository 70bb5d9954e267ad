"""The choices of `variance=` for an outcome that is not normal.

Φ, Ψ, Γ and Λ are as in `mse_components.py`. Here `psi` is not Ψ but ψ, the family's own parameters, such as a
dispersion or thresholds. They follow the coefficients α among the unknowns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...approximations.likelihood import GeneralisedLikelihood
from ...design.model import refuse_tied
from ...design.rows import Rows
from ...engine.score import Evaluation
from ...errors import Error
from ...labels.groups import summing_matrix
from ...runtime.limits import claim
from ..clusters import clusters_of
from ..request import Estimator, Request
from .choices import ESTIMATORS

_AS_FOR_NORMAL = ("gls", "mar-asymptotic", "bootstrap", "integrated")


@dataclass(frozen=True)
class GeneralisedPredictor:
    """The `SubstitutePredictor` of such a fit. Its estimates are the solution's; only its estimators differ."""

    solution: Evaluation

    def estimate(self, theta: np.ndarray, rows: Rows) -> np.ndarray:
        return -self.solution.residuals(rows)

    def estimator(self, name: str) -> Estimator:
        if self.solution.engine.sampled:
            raise Error(
                "With this family, an iterative fit has estimates but no standard errors: they need the variance of "
                "each row's linear predictor. Read fixef, pass variance=None, or fit with solver='direct'."
            )
        if name in _AS_FOR_NORMAL:
            return ESTIMATORS[name]
        if name == "mar":
            return replace(ESTIMATORS[name], variance=_mar)
        if name == "cr0":
            return replace(ESTIMATORS[name], variance=_cr0, degrees_of_freedom=_clusters_less_one)
        if name in ("cr2", "cr3"):
            return replace(ESTIMATORS[name], variance=_with_leverage)
        raise Error(
            f"variance='{name}' rests on the moments of a normal outcome, and has no meaning for this family. Use "
            "variance='mar', which also counts the uncertainty in the variances, or 'bootstrap'."
        )


def _mar(request: Request) -> np.ndarray:
    """For coefficients Φ + Γ, the inverse of the observed information of all parameters. For predictions Ψ + Γ + Λ."""
    components = request.mse_components
    if request.question.prediction:
        return components.psi + components.gamma + components.lambda_
    return components.psi + components.gamma


def _clusters(request: Request) -> np.ndarray:
    """Each row's cluster: the one that the user named, or else the smallest sets of rows that are independent."""
    model = request.estimates.model
    purpose = f"variance='{request.options.variance}'"
    if not all(term.relationship.independent for term in model.terms):
        refuse_tied(purpose)
    clusters = request.question.clusters
    if clusters is None:
        clusters = request.estimates.kept("row clusters", lambda: clusters_of(model, purpose))
    if not clusters.any():
        refuse_tied(purpose)
    return clusters


def _clusters_less_one(request: Request) -> np.ndarray:
    return np.full(len(request.question), float(_clusters(request).max()))


def _cr0(request: Request) -> np.ndarray:
    """Φ (Σ s s′) Φ + Γ, over the clusters' scores s for the coefficients α and the family's parameters ψ.

    Let ℓ be a row's log-density, η its linear predictor and x its row of X. `RowScores` holds its `score` g = ∂ℓ/∂η,
    its `weight` w = −∂²ℓ/∂η², its `psi_score` ∂ℓ/∂ψ and its `cross` c = −∂²ℓ/∂η∂ψ. The row adds to its cluster's s

        x (g − w m) for α,    and    ∂ℓ/∂ψ − c m for ψ,    where m = Z (Z′ diag(w) Z + G⁻¹)⁻¹ (Z′g − G⁻¹û).

    The terms in m, (N,), are there because the modes û move with α and ψ. Under Laplace's method the scores include the
    slope of the log-determinant, so Z′g differs from G⁻¹û. Under the other methods the two are equal, and m is zero.
    """
    estimates = request.estimates
    likelihood = estimates.likelihood
    assert isinstance(likelihood, GeneralisedLikelihood)
    solution = estimates.solution
    estimates.model.held_rows("variance='cr0'")
    design = likelihood.profile.problem.design
    rows = likelihood.equivalent.rows
    assert rows is not None
    clusters = _clusters(request)
    claim(24.0 * len(clusters) * len(request.question), "variance='cr0'", "Ask for fewer coefficients at a time.")

    Ginv_u = likelihood.profile.solved.Ginv_u
    random_width = len(Ginv_u)
    excess = np.zeros((solution.size, 1))
    excess[:random_width, 0] = (design.sparse.T @ rows.score)[:random_width] - Ginv_u
    m = design.sparse @ solution.known_fixed.solve(excess)[: solution.sparse_size, 0]

    # ΦL′ for the targets L, with zeros in the places of the random effects.
    influence = solution.solve(solution.columns(request.question.rows))[:-1]
    influence[:random_width] = 0
    of_alpha, of_psi = np.split(influence, [len(influence) - rows.psi_score.shape[1]])
    by_row = (design @ of_alpha) * (rows.score - rows.weight * m)[:, None]
    by_row += (rows.psi_score - rows.cross * m[:, None]) @ of_psi
    by_cluster = summing_matrix(clusters, clusters.max() + 1) @ by_row
    sandwich = by_cluster.T @ by_cluster if request.joint else np.sum(by_cluster**2, 0)
    return sandwich + request.mse_components.gamma


def _with_leverage(request: Request) -> np.ndarray:
    """CR2 or CR3 of the weighted normal model that approximates the fit, plus Γ."""
    likelihood = request.estimates.likelihood
    assert isinstance(likelihood, GeneralisedLikelihood)
    name = request.options.variance
    if len(likelihood.profile.solved.psi):
        raise Error(
            f"variance='{name}' needs each row's leverage, which a dispersion or a threshold does not have. Use "
            "variance='cr0'."
        )
    return ESTIMATORS[name].variance(request) + request.mse_components.gamma
