"""The estimator `mar-corrected`, which is Φ*ss of Tang (2025).

Φ is the block of Ψ for the fixed effects, and Σ here is one subject's covariance over the visits. `mar` ignores the
biases b₁ and b₂ of Φ̂, which come from the bias of Σ̂. An unstructured MMRM with monotone dropout is a sequence of
separate regressions (equation 22), and there they have a closed form.

`inference/mse_components.py` defines Ψ, Γ, Λ and W, and `inference/estimators/kenward_roger.py` defines b₁ and b₂.
`monotone/sequential.py` gives the regressions.
"""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from ..design.model import Model, Repeated
from ..errors import Error, listed
from ..inference.request import Estimator, Request
from ..structures.base import Move

_DEPENDENT = 1e-11  # An eigenvalue of X′X counts as zero below this share of the largest.


def _refuse(reason: str) -> NoReturn:
    raise Error(f"variance='mar-corrected' does not exist here: {reason}. Use variance='mar'.")


def _rank(X: np.ndarray) -> int:
    eigenvalues = np.linalg.eigvalsh(X.T @ X)
    return int((eigenvalues > _DEPENDENT * eigenvalues.max(initial=0)).sum())


def _residual_df(model: Model, layout: Repeated) -> np.ndarray:
    """n_j − q_j for each visit j: the subjects who have that visit, less the rank of their rows of X.

    Refuses a model that is not a sequence of separate regressions. That needs monotone dropout, coefficients that no
    two visits share, and columns at each visit that span those of the visit before.
    """
    rows = model.held_rows("variance='mar-corrected'")
    row_of_cell = np.full((len(layout.subjects), len(layout.positions)), -1)
    row_of_cell[layout.subject, layout.position] = np.arange(len(rows))
    seen = row_of_cell >= 0
    has_gap = (seen[:, 1:] & ~seen[:, :-1]).any(axis=1)
    if has_gap.any():
        subjects = listed(layout.subjects[has_gap], 10)
        _refuse(f"it needs monotone dropout, and {has_gap.sum():,} subject(s) have a gap: {subjects}")
    if rows.sparse.shape[1]:
        _refuse("the mean has too many columns")

    X = rows.dense[:, :-1]
    ranks = []
    nested = True
    for visit in range(seen.shape[1]):
        present = seen[:, visit]
        X_visit = X[row_of_cell[present, visit]]
        rank = _rank(X_visit)
        ranks.append(rank)
        if visit > 0:
            X_before = X[row_of_cell[present, visit - 1]]
            if _rank(np.hstack([X_visit, X_before])) != rank:
                nested = False
    if sum(ranks) != model.basis.rank or not nested:
        _refuse("every term of the mean must have its own coefficient at each visit, as in visit * (baseline + arm)")
    return np.subtract(seen.sum(axis=0), ranks)


def _covariance_bias(Sigma: np.ndarray, directions: np.ndarray, residual_df: np.ndarray) -> np.ndarray:
    """E(Σ̂) − Σ to second order, (visits, visits).

    Σ = M D M′ with M = (I − β)⁻¹, where β holds the slopes of the sequential regressions and the diagonal D their
    residual variances σ_j². β̂ is unbiased. REML's σ̂_j² has the bias −(j − 1) σ_j² / (n_j − q_j), because its divisor
    does not count the j − 1 slopes. With the strictly lower triangular N = dβ M,

        M⁻¹ dΣ M⁻ᵀ = N D + dD + D N′,
        E(Σ̂) − Σ = M [bias(D̂) + E(H + H′ + N D N′)] M′,  where H = N N D + N dD.

    The expectation is a sum over `directions` (r, visits, visits), the changes dΣ along the columns of a root of W.
    """
    L = np.linalg.cholesky(Sigma)
    M = L / L.diagonal()
    variances = L.diagonal() ** 2  # Multiplying by this vector multiplies by D on the right.
    M_inv = np.linalg.inv(M)
    slope_counts = np.arange(len(Sigma))
    bias = np.diag(-slope_counts * variances / residual_df)
    for change in M_inv @ directions @ M_inv.T:
        N = np.tril(change, -1) / variances
        dD = np.diag(change.diagonal())
        H = N @ N * variances + N @ dD
        bias += H + H.T + (N * variances) @ N.T
    return M @ bias @ M.T


def mar_corrected(request: Request) -> np.ndarray:
    """Ψ + Γ + Λ − (b₁ + b₂), where b₁ + b₂ is the derivative of Ψ along E(Σ̂) − Σ. For fixed effects, Ψ is Φ."""
    estimates = request.estimates
    model = estimates.model
    layout = model.repeated
    if layout is None or model.terms or layout.groups is not None or not layout.structure.invariant:
        _refuse("it needs one unstructured covariance, us(visit | id), and no random term")
    if not estimates.reml or model.weights is not None:
        _refuse("its bias is known only for REML without weights")
    residual_df = estimates.kept("sequential", lambda: _residual_df(model, layout))

    structure = layout.structure
    directions = np.array([structure.matrix(column) for column in request.root.T])
    directions = directions.reshape(-1, structure.size, structure.size)  # The root may have no columns.
    Sigma_bias = _covariance_bias(structure.matrix(estimates.theta), directions, residual_df)

    components = request.mse_components
    mar = components.psi + components.gamma + components.lambda_
    return mar - components.along(Move(structure.read(Sigma_bias)))


MAR_CORRECTED = Estimator(mar_corrected, predictions=False, description="bias-corrected, data missing at random")
