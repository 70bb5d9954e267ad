"""The log-likelihood of some groups, with its score and information, by adaptive Gauss-Hermite quadrature.

Each inner group, such as a class, lies within one outer group, such as a school. Their d_b and d_a effects are whitened
to be N(0, I), and are then called b and a. `surface.py` gives the integral, and `../problem.py` the other symbols.

The points are a = a_mode + R_a ξ for an outer group, and b = b_mode + slope (a − a_mode) + R_b ζ for each inner group
within it (Pinheiro and Bates, 1995; Pinheiro and Chao, 2006). ξ and ζ run over the K_a and K_b points of rules for the
standard normal distribution, and R_a, R_b and slope are those of `Modes`. A point's *share* is its probability given
the data. Derivatives follow from Louis's (1982) formulas:

    score = E(s),    information = E(−∂s) − Var(s),

where s is the score that the rows and the effects would have together, and E is over the effects given the data. Its
parts are the `features` of a point: X′∂ℓ/∂η for α, Σ ∂ℓ/∂ψ for ψ, and ½bb′ and ½aa′, from which those of θ follow.
In that order, they are F = p + m + d_b² + d_a² numbers.

Given a, the inner groups are independent, so Var(s) is the sum of their variances plus the variance of their means.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows
from ...families.family import Density
from ..approximation import RowScores
from ..hermite import Rule, product_rule
from .modes import ChunkRows, Modes


@dataclass(frozen=True)
class Moments:
    """Of each group's whitened effects, given the data.

    Attributes:
        b, a: Their means, (inner groups, d_b) and (outer groups, d_a).
        bb, ba, aa: Their covariances; `ba` is that of each inner group with its outer one.
        b_features, a_features: Their covariances with the sum of the features, (groups, d, F).
    """

    b: np.ndarray
    a: np.ndarray
    bb: np.ndarray
    ba: np.ndarray
    aa: np.ndarray
    b_features: np.ndarray
    a_features: np.ndarray


@dataclass(frozen=True)
class Integrals:
    """Sums over some whole outer groups.

    Attributes:
        loglik: Without the family's constant.
        features, covariance: (F,) and (F, F). The mean and the variance of the features.
        psi_information: (m, m) E(−∂²ℓ/∂ψ∂ψ′).
    """

    loglik: float
    features: np.ndarray
    covariance: np.ndarray
    psi_information: np.ndarray
    rows: RowScores
    moments: Moments


@dataclass(frozen=True)
class WeighedPoints:
    """The effects at the points of a rule, and the points' probabilities given the data.

    Attributes:
        a, b: (d_a, outer groups, K_a) and (d_b, inner groups, K_a, K_b), whitened.
        a_shares: (outer groups, K_a).
        b_shares, shares: (inner groups, K_a, K_b). Those of b given a, and those of both together.
        eta, density: (rows, K_a K_b).
    """

    a: np.ndarray
    b: np.ndarray
    a_shares: np.ndarray
    b_shares: np.ndarray
    shares: np.ndarray
    eta: np.ndarray
    density: Density
    loglik: float


def weighed_points(rows: ChunkRows, modes: Modes, psi: np.ndarray, points: int) -> WeighedPoints:
    """With `points` along each axis. Arrays over points have the outer point first: (groups, K_a, K_b).

    With the rules' weights ω, and ℓ summed over an inner group's rows, an outer group has the likelihood

        L_inner(a) = |R_b| Σ_ζ ω_ζ exp(ℓ − ½b′b + ½ζ′ζ),
        L_outer    = |R_a| Σ_ξ ω_ξ exp(−½a′a + ½ξ′ξ) Π_inner L_inner(a).
    """
    inner_rule = product_rule(points, modes.b.shape[1])
    outer_rule = product_rule(points, modes.a.shape[1])
    shape = (len(modes.b), len(outer_rule.log_weights), len(inner_rule.log_weights))

    a_shift = modes.root_a @ outer_rule.nodes
    a = (modes.a[:, :, None] + a_shift).transpose(1, 0, 2)
    b_centre = modes.b[:, :, None] + modes.slope @ a_shift[rows.parent]
    b = (b_centre[:, :, :, None] + (modes.root_b @ inner_rule.nodes)[:, :, None, :]).transpose(1, 0, 2, 3)
    eta = _linear_predictors(rows, modes, outer_rule, inner_rule)
    density = rows.observed.density(eta, psi)

    # Integrate over b at each a, and then over a.
    log_inner = _summing(rows.inner, shape[0]) @ density.log
    log_inner = log_inner.reshape(shape) - np.sum(b**2, 0) / 2 + _log_weights(inner_rule)
    log_given_a, b_shares = _normalised(log_inner)
    log_given_a += _log_determinants(modes.root_b)[:, None]
    log_outer = rows.over_outer(log_given_a) - np.sum(a**2, 0) / 2 + _log_weights(outer_rule)
    log_groups, a_shares = _normalised(log_outer)
    loglik = float(log_groups.sum() + _log_determinants(modes.root_a).sum())
    shares = b_shares * a_shares[rows.parent, :, None]
    return WeighedPoints(a, b, a_shares, b_shares, shares, eta, density, loglik)


def integrate(rows: ChunkRows, X: Rows, modes: Modes, psi: np.ndarray, points: int) -> Integrals:
    """The log-likelihood, and the moments of the features and of the effects, with `points` along each axis.

    In the subscripts, i is a row, g an inner group, o an outer one, f a feature and d an effect. j and k are the outer
    and the inner point; for a row, k runs over both.
    """
    weighed = weighed_points(rows, modes, psi, points)
    a = weighed.a
    b = weighed.b
    a_shares = weighed.a_shares
    b_shares = weighed.b_shares
    shares = weighed.shares
    eta = weighed.eta
    density = weighed.density
    shape = shares.shape

    derivatives = rows.observed.parameter_derivatives(eta, psi)
    row_shares = shares.reshape(shape[0], -1)[rows.inner]
    row_scores = RowScores(
        np.einsum("ik,ik->i", row_shares, density.score),
        np.einsum("ik,ik->i", row_shares, density.curvature),
        np.einsum("ik,mik->im", row_shares, derivatives.score),
        np.einsum("ik,mik->im", row_shares, derivatives.cross),
    )

    # The features of each inner group, (F_b, inner groups, K_a, K_b), less their means given a.
    of_alpha = _by_column_and_group(X, rows.inner, shape[0], density.score).reshape(-1, *shape)
    of_psi = rows.over_inner(derivatives.score, 1).reshape(len(psi), *shape)
    of_b = (b[:, None] * b[None] / 2).reshape(len(b) ** 2, *shape)
    within = np.concatenate([of_alpha, of_psi, of_b])
    given_a = np.einsum("fgjk,gjk->fgj", within, b_shares)
    within -= given_a[..., None]

    # Those means, summed for each outer group and joined by its own features: (F, outer groups, K_a).
    of_a = (a[:, None] * a[None] / 2).reshape(len(a) ** 2, *a_shares.shape)
    between = np.concatenate([rows.over_outer(given_a, 1), of_a])
    means = np.einsum("foj,oj->fo", between, a_shares)
    between -= means[..., None]

    moments = _moments(rows.parent, a, b, a_shares, b_shares, within, between)
    covariance = _weighted_squares(between, a_shares)
    covariance[: len(within), : len(within)] += _weighted_squares(within, shares)
    psi_information = rows.observed.parameter_information(eta, psi, row_shares)
    return Integrals(weighed.loglik, means.sum(1), covariance, psi_information, row_scores, moments)


def _linear_predictors(rows: ChunkRows, modes: Modes, outer_rule: Rule, inner_rule: Rule) -> np.ndarray:
    """η of each row at each point, (rows, K_a K_b). It is linear in the standard points ξ and ζ."""
    at_modes = rows.fixed_part + rows.random_part(modes.b, modes.a)
    along_zeta = np.einsum("ib,ibc->ic", rows.z_inner, modes.root_b[rows.inner])
    eta = at_modes[:, None] + along_zeta @ inner_rule.nodes
    if not modes.a.shape[1]:
        return eta
    along_a = rows.z_outer + np.einsum("ib,iba->ia", rows.z_inner, modes.slope[rows.inner])
    along_xi = np.einsum("ia,iac->ic", along_a, modes.root_a[rows.outer])
    return ((along_xi @ outer_rule.nodes)[:, :, None] + eta[:, None, :]).reshape(len(eta), -1)


def _log_weights(rule: Rule) -> np.ndarray:
    """log ω + ½ξ′ξ: the rule's weights over the standard normal density, whose constant cancels with the prior's."""
    return rule.log_weights + np.sum(rule.nodes**2, 0) / 2


def _log_determinants(roots: np.ndarray) -> np.ndarray:
    return np.log(roots.diagonal(axis1=1, axis2=2)).sum(1)


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the sum of exp(logs) along the last axis, and each term's share of that sum."""
    peak = logs.max(-1, keepdims=True)
    shares = np.exp(logs - peak)
    total = shares.sum(-1, keepdims=True)
    shares /= total
    return (peak + np.log(total))[..., 0], shares


def _summing(groups: np.ndarray, count: int) -> sp.csc_matrix:
    """(count, rows) The matrix of zeros and ones that sums the rows of each group."""
    return sp.csc_matrix((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups)))


def _by_column_and_group(X: Rows, groups: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """X′ values within each of the `count` groups: (p × groups, points), from values of shape (rows, points)."""
    sums = [np.zeros((0, values.shape[1]))]
    sparse = X.sparse
    if sparse.shape[1]:
        places = sparse.indices * count + np.repeat(groups, np.diff(sparse.indptr))
        sums.append(sp.csc_matrix((sparse.data, places, sparse.indptr), (sparse.shape[1] * count, len(X))) @ values)
    width = X.dense.shape[1]
    if width:
        places = (groups[:, None] + count * np.arange(width)).ravel()
        starts = width * np.arange(len(X) + 1)
        sums.append(sp.csc_matrix((X.dense.ravel(), places, starts), (width * count, len(X))) @ values)
    return np.vstack(sums)


def _weighted_squares(deviations: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Σ shares × deviations deviations′, over all axes but the first."""
    scaled = (deviations * np.sqrt(shares)).reshape(len(deviations), -1)
    return scaled @ scaled.T


def _moments(
    parent: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    a_shares: np.ndarray,
    b_shares: np.ndarray,
    within: np.ndarray,
    between: np.ndarray,
) -> Moments:
    """Each covariance with b is the mean of that given a, plus the covariance of the means given a.

    `within` and `between` are the centred features of `integrate`. `parent` gives each inner group's outer one.
    """
    groups = len(parent)
    parent_shares = a_shares[parent]
    b_given_a = np.einsum("dgjk,gjk->dgj", b, b_shares)
    b_mean = np.einsum("dgj,gj->gd", b_given_a, parent_shares)
    a_mean = np.einsum("doj,oj->od", a, a_shares)
    a_deviation = a - a_mean.T[:, :, None]
    b_deviation = b - b_mean.T[:, :, None, None]

    weighted_b = (b_deviation * (b_shares * parent_shares[:, :, None])).reshape(len(b), groups, -1).transpose(1, 0, 2)
    weighted_b_given_a = ((b_given_a - b_mean.T[:, :, None]) * parent_shares).transpose(1, 0, 2)
    weighted_a = (a_deviation * a_shares).transpose(1, 0, 2)
    between_by_group = between.transpose(1, 2, 0)
    b_features = weighted_b_given_a @ between_by_group[parent]
    b_features[:, :, : len(within)] += weighted_b @ within.reshape(len(within), groups, -1).transpose(1, 2, 0)
    return Moments(
        b=b_mean,
        a=a_mean,
        bb=weighted_b @ b_deviation.reshape(len(b), groups, -1).transpose(1, 2, 0),
        ba=weighted_b_given_a @ a_deviation.transpose(1, 2, 0)[parent],
        aa=weighted_a @ a_deviation.transpose(1, 2, 0),
        b_features=b_features,
        a_features=weighted_a @ between_by_group,
    )
