"""Kenward and Roger's variances, which assume that data are missing completely at random (paper, section 2.2.1).

Ψ is the error variance if θ were known, Λ is the mean of what estimating θ adds to it, and W = var(θ̂); see
`mse_components`. So the MSE is Ψ + Λ. Each estimator is (rows,), or (rows, rows) for a joint request.

Ψ̂, which is Ψ at θ̂, has the bias b₁ − Λ + b₂ (equations 16 and 30), where

    b₁ = Σ_j ∂Ψ/∂θ_j E(θ̂_j − θ_j),        b₂ = the derivative of Ψ along ½ Σ_jk W_jk ∂²Σ/∂θ_j∂θ_k.

Under REML both are zero if Σ is linear in θ. Each is a derivative of Ψ along a `Move`, and
`Move(a, B)` changes Σ = var(y) by Σ_j a_j Σ_j + Σ_jk B_jk Σ_jk, where Σ_j and Σ_jk are its derivatives by θ.
"""

from __future__ import annotations

import numpy as np

from ...engine.information import double_traces
from ...engine.score import Evaluation
from ...structures.base import Move
from ..request import Request


def first_order(request: Request) -> np.ndarray:
    """Ψ + 2Λ: equation 18."""
    return request.mse_components.psi + 2 * request.mse_components.lambda_


def of_1997(request: Request) -> np.ndarray:
    """Ψ + 2Λ − b₂: equation 17. The term b₂ depends on how Σ is parameterised, and the parameters are SAS's."""
    if request.estimates.parameters.linear:
        return first_order(request)
    W = request.root @ request.root.T
    return first_order(request) - request.mse_components.along(Move(np.zeros(len(W)), W / 2))


def likelihood_drift(solution: Evaluation) -> np.ndarray:
    """The mean of the ML score, ½ tr(𝒫Σ_j) − ½ tr(Σ⁻¹Σ_j), (r,). Under REML the mean is zero.

    It comes from estimating the fixed effects, which 𝒫 = Σ⁻¹ − Σ⁻¹X(X′Σ⁻¹X)⁻¹X′Σ⁻¹ projects out.
    """
    return (solution.traces - solution.projecting.traces) / 2


def of_2009(request: Request) -> np.ndarray:
    """Ψ + 2Λ − b₁ − b₂: equations 16 and 31. The bias of θ̂ in b₁ is Cox and Snell's:

        E(θ̂ − θ) = W drift,        drift_j = E(score_j) − ¼ Σ_kl W_kl tr(𝒫Σ_j𝒫Σ_kl).

    Under ML, Σ⁻¹ stands for 𝒫 in that trace.
    """
    solution = request.centre.solution
    W = request.root @ request.root.T
    drift = likelihood_drift(solution)
    if not solution.parameters.linear:
        drift = drift - double_traces(solution.projecting, Move(np.zeros(len(W)), W)) / 2
    if not drift.any():
        return of_1997(request)
    return first_order(request) - request.mse_components.along(Move(W @ drift, W / 2))


def f_scaling(psi: np.ndarray, slopes: np.ndarray) -> tuple[float, float]:
    """The factor on Wald's F and its denominator degrees of freedom, by Kenward and Roger's matching of two moments.

    `psi`, (q, q), is the covariance of q contrasts, and `slopes`, (directions, q, q), holds its derivatives Ψ_l along
    the columns of a root of W. The moments depend on

        A₁ = Σ_l (tr Ψ⁻¹Ψ_l)²,        A₂ = Σ_l tr(Ψ⁻¹Ψ_l Ψ⁻¹Ψ_l).

    With E(F) = 1 / (1 − A₂ / q) and ρ = var(F) / (2 E(F)²), the result is

        df = 4 + (q + 2) / (qρ − 1),        factor = df / ((df − 2) E(F)).

    Here var(F) = (2 / q) (1 + c₁B) / ((1 − c₂B)² (1 − c₃B)), with B and the c's made from A₁ and A₂ below.
    """
    q = len(psi)
    relative_slopes = np.linalg.solve(psi, slopes) if len(slopes) else slopes
    A1 = float((np.trace(relative_slopes, axis1=1, axis2=2) ** 2).sum())
    A2 = float(np.einsum("lab,lba->", relative_slopes, relative_slopes))
    if not A2 > 1e-14:
        return 1.0, np.inf
    if q * A2 * (1 - 1e-10) < A1:  # Every contrast has the same error term, and the test is exact.
        return 1.0, 2 * q / A2
    B = (A1 + 6 * A2) / (2 * q)
    g = ((q + 1) * A1 - (q + 4) * A2) / ((q + 2) * A2)
    denominator = 3 * q + 2 * (1 - g)
    c1 = g / denominator
    c2 = (q - g) / denominator
    c3 = (q + 2 - g) / denominator
    inverse_mean = 1 - A2 / q  # of Wald's F
    # q var(F) / 2E(F)². NumPy's numbers make a zero denominator infinite, where Python's would raise.
    q_rho = np.float64(inverse_mean**2 * (1 + c1 * B)) / ((1 - c2 * B) ** 2 * (1 - c3 * B))
    df = 4 + (q + 2) / (q_rho - 1)
    return float(df * inverse_mean / (df - 2)), float(df)
