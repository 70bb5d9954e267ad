"""Cluster-robust variances of the p fixed effects: Φ (the sum of s s′ over the clusters) Φ.

The bread Φ = (X′Σ⁻¹X)⁻¹ is from all the rows. Within one cluster, X is its rows of the design, Σ their covariance, and
e = y − Xα̂ their residuals. Its leverage is H = XΦX′Σ⁻¹, and its score is s = X′Σ⁻¹A e for an adjustment A.

CR0 takes A = I (Liang and Zeger 1986). CR3 undoes each cluster's leverage, A = (I − H)⁻¹ (Mancl and DeRouen 2001).
CR2 takes the A that is unbiased when Σ is right (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018).
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...design.model import Model, refuse_tied
from ...engine.parameters import Parameters, Point
from ...errors import Error
from ...labels.groups import summing_matrix
from ...runtime.limits import claim
from ..clusters import LARGEST_CLUSTER, ClusterCovariances, cluster_df, clusters_of, fixed_columns, over_clusters
from ..estimates import Estimates
from ..request import Estimator, Request

_FULL_LEVERAGE = 1e-10  # an eigenvalue of I − H that counts as zero


class _Sums(NamedTuple):
    """Over clusters, for p coefficients and c contrasts.

    Attributes:
        meat: (p, p) The sum of s s′.
        mean: (c,) The mean of each contrast's sandwich, if Σ is right.
        own_terms, pairs: (c,) and (c, p, p). Half the variance of that sandwich is own_terms + tr(pairs²).
    """

    clusters: int
    meat: np.ndarray
    mean: np.ndarray
    own_terms: np.ndarray
    pairs: np.ndarray


def bread(estimates: Estimates) -> np.ndarray:
    """Φ, (p, p), over the engine's fixed columns. They stand last among the unknowns, just before the outcome."""

    def compute() -> np.ndarray:
        solution = estimates.solution
        model = estimates.model
        start = solution.size - model.basis.rank - 1
        units = np.zeros((start + model.basis.rank + 1, model.basis.rank))
        units[start:-1] = np.eye(model.basis.rank)
        return solution.solve(units)[start:-1]

    return estimates.kept("bread", compute)


def _power(matrices: np.ndarray, floor: np.ndarray, power: float) -> np.ndarray:
    """A power of each symmetric matrix in a stack. Eigenvalues up to `floor` count as zero, as in a pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values > floor, np.maximum(values, floor) ** power, 0)
    return vectors * values[:, None, :] @ vectors.transpose(0, 2, 1)


def _score_weights(kind: str, L: np.ndarray, X: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """B = A′Σ⁻¹X, so that a cluster's score is B′e.

    The clusters have one size n. L, (clusters, n, n), holds the Cholesky factors of their Σ; X is (clusters, n, p).
    With the whitened X̃ = L⁻¹X, the leverage becomes the symmetric H̃ = X̃ΦX̃′, and

        CR0: B = L⁻ᵀX̃,        CR3: B = L⁻ᵀ(I − H̃)⁻¹X̃,        CR2: B = L (L′L (I − H̃) L′L)^(−1/2) X̃.
    """
    Lt = L.transpose(0, 2, 1)
    white_X = np.linalg.solve(L, X)
    if kind == "cr0":
        return np.linalg.solve(Lt, white_X)
    I_minus_H = np.eye(L.shape[1]) - white_X @ phi @ white_X.transpose(0, 2, 1)
    if kind == "cr3":
        return np.linalg.solve(Lt, _power(I_minus_H, np.array(_FULL_LEVERAGE), -1.0) @ white_X)
    LtL = Lt @ L
    floor = _FULL_LEVERAGE * np.linalg.eigvalsh(LtL)[:, :1] ** 2
    return np.asarray(L @ _power(LtL @ I_minus_H @ LtL, floor, -0.5) @ white_X)


@dataclass(frozen=True)
class _Summation:
    """What a worker needs to sum over its clusters.

    Attributes:
        phi, coefficients: (p, p) and (p,), in the engine's basis.
        solved: (p, c) Φℓ for each contrast whose degrees of freedom are wanted.
        named: (N,) Each row's cluster, if the user named them.
    """

    kind: str
    parameters: Parameters
    point: Point
    phi: np.ndarray
    coefficients: np.ndarray
    solved: np.ndarray
    named: np.ndarray | None

    def __call__(self, model: Model) -> tuple:
        """The fields of `_Sums`, over the clusters that this part of the model holds.

        A contrast's sandwich is the sum of (g_i′e_i)² over the clusters i, with g_i = B_iΦℓ. The terms g′e of clusters
        i and j have the covariance −h_ij, where h_ij = g_i′X_iΦX_j′g_j, and v_i = g_i′Σ_i g_i more if i = j. So

            mean = Σ_i (v_i − h_ii),        variance / 2 = Σ_i v_i (v_i − 2h_ii) + Σ_ij h_ij².

        The last sum is tr(P²) for P = Σ_i X_i′g_i g_i′X_i Φ, which can be added up a part at a time.
        """
        purpose = f"variance='{self.kind}'"
        phi = self.phi
        rows = model.held_rows(purpose)
        cluster = clusters_of(model, purpose) if self.named is None else self.named
        if np.bincount(cluster).max() > LARGEST_CLUSTER:
            if not cluster.any() and len(rows) == model.nobs:
                refuse_tied(purpose)
            raise Error(f"{purpose} is offered for clusters of up to {LARGEST_CLUSTER:,} rows. Use variance='mar'.")
        claim(32.0 * len(rows) * model.basis.rank, purpose)
        X = fixed_columns(model, rows, purpose)
        B = np.empty(X.shape)
        Sigma_B = np.empty(X.shape)
        for members, covariances in ClusterCovariances(model, self.parameters, self.point).of(cluster):
            B[members] = _score_weights(self.kind, np.linalg.cholesky(covariances), X[members], phi)
            Sigma_B[members] = covariances @ B[members]
        summing = summing_matrix(cluster, cluster.max() + 1)
        residuals = rows.dense[:, -1] - X @ self.coefficients
        scores = summing @ (B * residuals[:, None])

        contrasts = self.solved.shape[1]
        mean = np.zeros(contrasts)
        own_terms = np.zeros(contrasts)
        pairs = np.zeros((contrasts, *phi.shape))
        for number, phi_l in enumerate(self.solved.T):
            g = B @ phi_l
            g_Sigma_g = summing @ (g * (Sigma_B @ phi_l))
            gX = summing @ (X * g[:, None])
            leverage = np.einsum("ij,ij->i", gX @ phi, gX)
            mean[number] = (g_Sigma_g - leverage).sum()
            own_terms[number] = g_Sigma_g @ (g_Sigma_g - 2 * leverage)
            pairs[number] = gX.T @ gX @ phi
        return len(scores), scores.T @ scores, mean, own_terms, pairs


def _solved(request: Request, kind: str) -> np.ndarray:
    """Φℓ, one column a contrast."""
    contrasts = fixed_columns(request.estimates.model, request.question.rows, f"variance='{kind}'")
    return np.asarray(bread(request.estimates) @ contrasts.T)


def _sums(request: Request, kind: str, solved: np.ndarray) -> _Sums:
    """The sums over all the clusters, wherever their rows are."""
    model = request.estimates.model
    solution = request.estimates.solution
    purpose = f"variance='{kind}'"
    phi = bread(request.estimates)
    claim(8.0 * phi.size * solved.shape[1], f"The degrees of freedom of {purpose}", "Ask for fewer rows.")
    parameters = copy.copy(solution.parameters)
    parameters.model = model.without_data()  # light enough to send to workers
    coefficients = -solution.to_residuals[-1 - len(phi) : -1, 0]
    summation = _Summation(kind, parameters, solution.point, phi, coefficients, solved, request.question.clusters)
    return _Sums(*over_clusters(model, summation, purpose))


def sandwich(kind: str) -> Estimator:
    """The estimator "cr0", "cr2" or "cr3"."""

    def variance(request: Request) -> np.ndarray:
        solved = _solved(request, kind)
        no_contrasts = solved[:, :0]  # The meat is the same for all of them.
        meat = request.estimates.kept((kind, request.options.cluster), lambda: _sums(request, kind, no_contrasts).meat)
        return solved.T @ meat @ solved if request.joint else np.einsum("ij,ij->j", solved, meat @ solved)

    def degrees_of_freedom(request: Request) -> np.ndarray:
        """Bell and McCaffrey's, 2 mean² / variance of the sandwich. CR0 takes `cluster_df`, unless `df=` is given."""
        if kind == "cr0" and request.options.df is None:
            return cluster_df(request)
        sums = _sums(request, kind, _solved(request, kind))
        half_variance = sums.own_terms + np.einsum("cab,cba->c", sums.pairs, sums.pairs)
        return np.divide(sums.mean**2, half_variance, out=np.full(len(sums.mean), np.inf), where=half_variance > 0)

    return Estimator(variance, predictions=False, degrees_of_freedom=degrees_of_freedom)
