"""The small-area literature's g₁ + g₂ + 2g₃, with its bias terms (Prasad and Rao, 1990).

For a target ℓ′α + m′u, with G = var(u) and Σ = var(y), the weights of the best predictor are b′ = m′GZ′Σ⁻¹. Then

    g₁ = m′Gm − b′Σb                             the MSE if the fixed effects α and the variances θ were known
    g₂ = d′(X′Σ⁻¹X)⁻¹d, with d = ℓ − X′b         what estimating α adds
    g₃ = Σ_jk W_jk (∂b/∂θ_j)′ Σ (∂b/∂θ_k)        what estimating θ adds, where W = var(θ̂)

In the terms of `inference.mse_components`, g₁ + g₂ is Ψ. With α known, Ψ is g₁ and Λ is g₃.
"""

from __future__ import annotations

import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.information import expected_with_error
from ..inference.estimates import Estimates, ParameterCovariance
from ..inference.estimators.bias import first_order_bias
from ..inference.mse_components import MSEComponents
from ..inference.request import Estimator, Request
from ..linalg.dense.roots import inverse_root
from ..relationships.neighbours import Neighbours
from ..structures.base import Move


class _KnownFixed(NamedTuple):
    """The MSE components as they would be were the fixed effects known, and the W that they use."""

    mse_components: MSEComponents
    w: ParameterCovariance


def _spatial(estimates: Estimates) -> bool:
    """Whether any random term is correlated over neighbouring areas."""
    return any(isinstance(term.relationship, Neighbours) for term in estimates.model.terms)


def _known_fixed(request: Request) -> _KnownFixed:
    estimates = request.centre
    sampling = request.options.sampling

    def expected_W() -> ParameterCovariance:
        if estimates.supplied is not None:
            return ParameterCovariance(estimates.supplied)
        free = estimates.parameters.free
        information = expected_with_error(estimates.solution, free, sampling, fixed=_spatial(estimates))
        return ParameterCovariance(free @ inverse_root(information.matrix), information.error)

    def compute() -> _KnownFixed:
        W = estimates.kept(("prasad-rao", sampling), expected_W)
        question = request.question
        unobserved = question.unobserved
        if unobserved:
            unobserved = unobserved.with_known_fixed()
        question = replace(question, unobserved=unobserved)
        centre = weakref.proxy(estimates)  # they keep the result, which must not keep them alive
        return _KnownFixed(MSEComponents(centre, question, W.root, request.joint, False, sampling), W)

    return request.kept("known fixed", compute)


def prasad_rao(request: Request) -> np.ndarray:
    """g₁ + g₂ + 2g₃ − (∂g₁/∂θ)′ bias(θ̂) − g₄, (rows,), or (rows, rows) for a joint request.

    W is the inverse of ½ tr(Σ⁻¹Σ_jΣ⁻¹Σ_k), also on the boundary. Under ML the bias of g₁ is taken off (Datta and
    Lahiri, 2000), and likewise for the adjusted likelihood. Over neighbours it is Singh, Shukla and Kundu's (2005):
    W is REML's, and g₄ is the derivative of g₁ as Σ moves along ½ Σ_jk W_jk ∂²Σ/∂θ_j∂θ_k. Other models have no g₄
    taken off, even where Σ is not linear in θ.
    """
    known_fixed, W = _known_fixed(request)
    mse = request.mse_components.psi + 2 * known_fixed.lambda_
    bias = first_order_bias(request.centre, W.root)
    if _spatial(request.centre):
        bias_and_curvature = Move(bias.first, W.root @ W.root.T / 2)
        return mse - known_fixed.along(bias_and_curvature)
    if bias.first.any():
        return mse - known_fixed.along(bias)
    return mse


def prasad_rao_error(request: Request, variance: np.ndarray) -> float:
    """A bound on the estimator's relative Monte Carlo error. g₂ is exact, so it is at most that of g₁ + 2g₃."""
    known_fixed, W = _known_fixed(request)
    without_g2 = variance - request.mse_components.psi + known_fixed.psi
    return known_fixed.sampling_error(without_g2, W.error)


PRASAD_RAO = Estimator(prasad_rao, fixed=False, sampling_error=prasad_rao_error)
