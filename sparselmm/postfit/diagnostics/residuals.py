"""Residuals, and the influence of sets of rows, as SAS's PROC MIXED defines them. Σ stays at its estimate.

Φ = (X′Σ⁻¹X)⁻¹ is the covariance of α̂, and p is the rank of X.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from ...errors import Error, listed, warn
from ...inference.clusters import (
    LARGEST_CLUSTER,
    ClusterCovariances,
    clusters_of,
    fixed_columns,
    residual_between,
    whole_covariance,
)
from ...inference.estimators.choices import error_variance
from ...inference.estimators.sandwich import bread
from ...inference.options import Options
from ...inference.question import Question
from ...inference.request import Request
from ...labels.groups import by_size
from ...runtime.limits import claim
from ..analysis import Analysis
from ..named_columns import fitted_labels

Residual = Literal["conditional", "marginal", "pearson", "studentized", "normalized", "quantile", "deviance"]
_FULL_LEVERAGE = 1e-8  # rows that keep less than this share of their variance settle a coefficient alone


def _raw(analysis: Analysis, marginal: bool) -> np.ndarray:
    """y − Xα̂, less Zû unless `marginal`; in the engine's units."""
    rows = analysis.model.held_rows("residuals()")
    to_residuals = analysis.estimates.solution.all_to_residuals.copy()  # (−û, −α̂, 1), on the columns of [Z X y]
    if marginal:
        to_residuals[: analysis.model.random_width] = 0
    return np.asarray((rows @ to_residuals)[:, 0])


def _residual_variances(analysis: Analysis) -> np.ndarray:
    """The diagonal of R, in the engine's units."""
    model = analysis.model
    solution = analysis.estimates.solution
    rows = np.arange(model.nobs)
    return residual_between(solution.parameters, solution.point, model.repeated, model.weights, rows, rows)


def _studentized(analysis: Analysis) -> np.ndarray:
    """The conditional residuals over their standard errors. Their covariance is R − [Z X] Ψ [Z X]′."""
    model = analysis.model
    estimates = analysis.estimates
    if estimates.substitute is not None:  # Under survey weights the residuals are still the BLUP's, and so must Ψ be.
        estimates = replace(estimates, substitute=None)
    fitted_means = Question(model.held_rows("residuals()"), np.ones(model.nobs, bool), bool(model.terms))
    R_diagonal = _residual_variances(analysis)
    explained = error_variance(Request(estimates, fitted_means, Options("gls", exact=True))) / estimates.scale**2
    variances = R_diagonal - explained
    variances = np.where(variances > _FULL_LEVERAGE * R_diagonal, variances, np.nan)
    return np.asarray(_raw(analysis, marginal=False) / np.sqrt(variances))


def _covariances(analysis: Analysis, purpose: str, cure: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of independent clusters of one size n: their rows, (clusters, n), and their Σ, (clusters, n, n).

    Related levels make all the rows one cluster.
    """
    model = analysis.model
    solution = analysis.estimates.solution
    cluster = clusters_of(model, purpose)
    related = [term.name for term in model.terms if not term.relationship.independent]
    if related and model.nobs > LARGEST_CLUSTER:
        raise Error(
            f"{purpose} is offered for up to {LARGEST_CLUSTER:,} rows that depend on each other, and the related "
            f"levels of {listed(related)} tie all {model.nobs:,} together. {cure}"
        )
    if related:
        return iter([(np.arange(model.nobs)[None], whole_covariance(analysis.estimates)[None])])
    largest = np.bincount(cluster).max()
    if largest > LARGEST_CLUSTER:
        raise Error(
            f"{purpose} needs independent clusters of up to {LARGEST_CLUSTER:,} rows, and this model's groups tie "
            f"{largest:,} together. {cure}"
        )
    return ClusterCovariances(model, solution.parameters, solution.point).of(cluster)


def _normalized(analysis: Analysis) -> np.ndarray:
    """L⁻¹(y − Xα̂), where Σ = LL′. Each row is standardised given its subject's earlier visits, or earlier rows."""
    marginal = _raw(analysis, marginal=True)
    layout = analysis.model.repeated
    sort_key = np.zeros(len(marginal))
    if layout is not None:
        sort_key = layout.subject * len(layout.positions) + layout.position
    normalized = np.empty(len(marginal))
    for members, Sigma in _covariances(analysis, "kind='normalized'", "Use kind='studentized'."):
        order = np.argsort(sort_key[members], axis=1, kind="stable")
        cluster = np.arange(len(members))[:, None]
        L = np.linalg.cholesky(Sigma[cluster[:, :, None], order[:, :, None], order[:, None, :]])
        rows = members[cluster, order]
        normalized[rows] = np.linalg.solve(L, marginal[rows][:, :, None])[:, :, 0]
    return normalized


def residuals(analysis: Analysis, kind: Residual) -> pd.Series:
    """The fitted rows' residuals, for a normal outcome, of a kind that `Fit.residuals` describes."""
    if kind == "normalized":
        values = _normalized(analysis)
    elif kind == "studentized":
        values = _studentized(analysis)
    elif kind == "pearson":
        values = _raw(analysis, marginal=False) / np.sqrt(_residual_variances(analysis))
    else:
        values = _raw(analysis, marginal=kind == "marginal") * analysis.estimates.scale
    return pd.Series(values, analysis.fitted_index(), name="residual")


def _given_the_rest(analysis: Analysis, level: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """What each level's rows add to the other rows in these columns, standardised.

    On a level's rows this is M⁻¹(Σ⁻¹ columns), where MM′ is its block of Σ⁻¹. Deleting the level takes the
    cross-products of these rows from columns′ Σ⁻¹ columns.
    """
    added = np.empty(columns.shape)
    for members, Sigma in _covariances(analysis, "influence()", "Refit without a level to see its influence."):
        Sigma_inv = np.linalg.inv(Sigma)
        levels = level[members]
        same_level = levels[:, :, None] == levels[:, None, :]
        M = np.linalg.cholesky(Sigma_inv * same_level)
        added[members] = np.linalg.solve(M, Sigma_inv @ columns[members])
    return added


def influence(analysis: Analysis, by: str) -> pd.DataFrame:
    """Cook's D and PRESS for deleting each level of `by` (Christensen, Pearson and Johnson 1992).

    Let e = y − Xα̂, and let [A s] be a level's rows of `_given_the_rest` for [X e]. Deleting the level takes
    δ = (Φ⁻¹ − A′A)⁻¹A′s from α̂. Cook's D is δ′Φ⁻¹δ / p, and PRESS is the sum of squares of its rows' e + Xδ.

    X is transformed so that Φ = I. With the singular value decomposition A = UDV′, δ is then V D (I − D²)⁻¹ U′s.
    """
    model = analysis.model
    estimates = analysis.estimates
    purpose = "influence()"
    if not estimates.likelihood.normal:
        raise Error(
            "influence() deletes rows by a formula that holds only for a normal outcome. Refit without a level to see "
            "its influence, and look for outlying levels with plot('ranef')."
        )
    labels = fitted_labels(analysis, by, purpose)
    rank = model.basis.rank
    if not rank:
        raise Error("influence() measures how far the fixed effects move, and this model has none.")
    claim(48.0 * model.nobs * rank, purpose)
    X = fixed_columns(model, model.held_rows(purpose), purpose) @ np.linalg.cholesky(bread(estimates))
    e = _raw(analysis, marginal=True)
    added = _given_the_rest(analysis, labels.codes, np.column_stack([X, e]))

    press = np.empty(len(labels.levels))
    cooks_d = np.empty(len(labels.levels))
    for members in by_size(labels.codes, 1e5):
        U, D, Vt = np.linalg.svd(added[members, :-1], full_matrices=False)
        Ut_s = np.einsum("lrk,lr->lk", U, added[members, -1])
        information_left = np.where(1 - D**2 > _FULL_LEVERAGE, 1 - D**2, np.nan)
        delta = np.einsum("lk,lkp->lp", Ut_s * D / information_left, Vt)
        deletion_residuals = e[members] + np.einsum("lrp,lp->lr", X[members], delta)
        levels = labels.codes[members[:, 0]]
        press[levels] = (deletion_residuals**2).sum(1)
        cooks_d[levels] = (delta**2).sum(1) / rank
    if np.isnan(cooks_d).any():
        warn(
            f"Without {listed(labels.levels[np.isnan(cooks_d)])} of '{by}' some fixed effect could not be estimated, "
            "so their influence is NaN."
        )
    columns = {"rows": np.bincount(labels.codes), "press": press * estimates.scale**2, "cooks_d": cooks_d}
    return pd.DataFrame(columns, labels.levels.rename(by))
