"""How a row's variance divides between the fixed effects, each grouping and the residual: R² and the ICC.

A random term whose effects have covariance K ⊗ G₀ adds zᵢ′(K ⊗ G₀)zᵢ to the variance of row i, where zᵢ′ is that row of
the term's Z. The mean of that over the rows is tr(G₀M), where M is the mean of the products of the term's columns
(Johnson, 2014).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...design.rows import Rows
from ...engine.parameters import RESIDUAL
from ...errors import Error, warn
from ...inference.clusters import residual_between
from ...inference.options import Options
from ...inference.question import Question
from ...inference.ratio_limits import FunctionLimits
from ..analysis import Analysis
from ..response.fitted_family import dispersion, is_normal, named_family, plain_model, profile_of
from .components import term_matrix, variance_function

_OWN_RATIO = "Write the ratio that you mean with variance_function()."

ShareFunction = Callable[[Mapping[str, pd.DataFrame]], dict[str, float]]  # of the terms' covariances, by name


def _row_counts(analysis: Analysis) -> np.ndarray:
    """(N,) How many observations each row stands for: in `glmm`, its trials times its weight."""
    counts = np.ones(analysis.model.nobs)
    if is_normal(analysis):
        return counts
    y = profile_of(analysis).problem.observed.y
    for multiple in (y.trials, y.weights):
        if multiple is not None:
            counts = counts * multiple[:, 0]
    return counts


def _second_moments(analysis: Analysis, term: RandomTerm, counts: np.ndarray, purpose: str) -> np.ndarray:
    """M, (d, d), in the users' units: the mean over the rows of Σₗ Kₗₗ zₗzₗ′.

    zₗ holds a row's values of the d effects of level l. Most rows have one level of a term. Row i counts
    `counts[i]` times.
    """
    Z = plain_model(analysis).held_rows(purpose).sparse[:, term.span].tocoo()
    level, effect = np.divmod(Z.col, term.width)
    level_count = len(term.levels)
    pairs, pair_of_entry = np.unique(Z.row.astype(np.int64) * level_count + level, return_inverse=True)
    row_of_pair, level_of_pair = np.divmod(pairs, level_count)
    relationship = analysis.estimates.relationship(term)
    if not relationship.independent and (np.diff(row_of_pair) == 0).any():
        raise Error(
            f"{purpose} takes one level of a related term in each row, and '{term.name}' has several, such as an "
            "animal and its dam. Use heritability() or variance_function()."
        )
    pair_weights = counts[row_of_pair] * relationship.diagonal()[level_of_pair] / counts.sum()
    z = sp.csr_matrix((Z.data, (pair_of_entry, effect)), (len(pairs), term.width))
    M_in_engine = (z.T @ sp.diags(pair_weights) @ z).toarray()
    B_inv = np.linalg.inv(term.basis)
    return B_inv.T @ M_in_engine @ B_inv


def _link_scale_residual(analysis: Analysis) -> float:
    """The residual variance of a `glmm` fit on the scale of its link.

    A binary or ordered outcome has that of its latent variable. Under the log link it is log(1 + c²), the variance of
    the logarithm of a lognormal outcome with the coefficient of variation c. At the mean outcome ȳ, c² is 1/ȳ for
    Poisson's family, 1/ȳ + 1/θ for the negative binomial, and 1/ν for the gamma.
    """
    family = named_family(analysis)
    if family.latent_variance is not None:
        return family.latent_variance
    squared_cv = 0.0
    if family.name != "gamma":
        outcomes = profile_of(analysis).problem.observed.y.values[:, 0]
        squared_cv += 1 / np.average(outcomes, weights=_row_counts(analysis))
    shape = dispersion(analysis)
    if shape is not None:
        squared_cv += 1 / shape
    return float(np.log1p(squared_cv))


def _fixed_part(analysis: Analysis, purpose: str) -> np.ndarray:
    """(N,) Xα̂, without any offset."""
    model = plain_model(analysis)
    rows = model.held_rows(purpose)
    is_fixed = np.arange(rows.sparse.shape[1]) >= model.random_width
    sparse_X = (rows.sparse @ sp.diags(1.0 * is_fixed)).tocsr()
    if not is_normal(analysis):
        return Rows(sparse_X, rows.dense[:, :-1]) @ profile_of(analysis).solved.effects
    # A question's estimate has the outcome's column subtracted from it.
    less_outcome = Question(Rows(sparse_X, rows.dense), np.ones(model.nobs, bool), False).estimate(analysis.estimates)
    outcome = analysis.evaluated(purpose).outcome if analysis.design else analysis.outcomes()
    return less_outcome + outcome


def _fixed_variance(analysis: Analysis, purpose: str) -> float:
    """The sample variance of Xα̂ over the observations, with the divisor n − 1."""
    if analysis.model.basis.diverging is not None:
        raise Error(
            f"{purpose} is not defined here: the outcome is separated, so some coefficient is infinite. Merge or drop "
            "the levels that the fit's notes name."
        )
    fixed_part = _fixed_part(analysis, purpose)
    counts = _row_counts(analysis)
    deviations = fixed_part - np.average(fixed_part, weights=counts)
    n = max(counts.sum(), len(counts))  # weights may be fractions
    return float(np.average(deviations**2, weights=counts) * n / (n - 1))


def _mean_residual_variance(analysis: Analysis) -> float:
    """The mean of R's diagonal, in the users' units."""
    if not is_normal(analysis):
        return _link_scale_residual(analysis)
    model = analysis.model
    solution = analysis.estimates.solution
    rows = np.arange(model.nobs)
    R_diagonal = residual_between(solution.parameters, solution.point, model.repeated, model.weights, rows, rows)
    return float(R_diagonal.mean()) * analysis.estimates.scale**2


def r_squared(analysis: Analysis) -> pd.Series:
    """Nakagawa and Schielzeth's (2013) marginal and conditional R².

    With the variance σ²_f of Xα̂, the sum σ²_r of the terms' tr(G₀M) and the mean residual variance σ²_e,

        marginal = σ²_f / (σ²_f + σ²_r + σ²_e),        conditional = (σ²_f + σ²_r) / (σ²_f + σ²_r + σ²_e).
    """
    purpose = "r_squared()"
    fixed = _fixed_variance(analysis, purpose)
    random = 0.0
    for term in analysis.model.terms:
        G0 = term_matrix(analysis.estimates, term.name)
        random += np.sum(G0 * _second_moments(analysis, term, _row_counts(analysis), purpose))
    total = fixed + random + _mean_residual_variance(analysis)
    return pd.Series({"marginal": fixed / total, "conditional": (fixed + random) / total}, name="r_squared")


def _groupings(analysis: Analysis) -> dict[str, list[str]]:
    """The names of the terms that share a grouping, as those of `(1 | g) + (0 + x | g)` do, under that of the first."""
    terms_of_grouping: dict[object, list[str]] = {}
    for term in analysis.model.terms:
        grouping: object = term.name
        if analysis.design:
            grouping = frozenset(bracket.grouping for bracket in analysis.design.parts_of(term).values())
        terms_of_grouping.setdefault(grouping, []).append(term.name)
    return {names[0]: names for names in terms_of_grouping.values()}


def _refuse_without_icc(analysis: Analysis) -> None:
    """Refuse a model in which a grouping's share of the variance is not the correlation within its levels."""
    model = analysis.model
    if not model.terms:
        raise Error("The model has no random term, so it has no ICC. For its residuals, use correlations('residual').")
    for term in model.terms:
        if analysis.estimates.relationship(term) is not term.relationship:
            raise Error(
                f"There is no single ICC here: the levels of '{term.name}' have estimated correlations with their "
                "neighbours. variance_components() gives those."
            )
    if not is_normal(analysis):
        return
    if model.known:
        raise Error(f"There is no single ICC here: the residual variances are known and differ. {_OWN_RATIO}")
    if model.repeated is not None and np.triu(term_matrix(analysis.estimates, RESIDUAL), 1).any():
        raise Error(
            f"There is no single ICC here: the residuals of {model.repeated.text} are correlated too. {_OWN_RATIO}"
        )


def _residual_shares(analysis: Analysis) -> np.ndarray:
    """The share of the rows that has each variance on the diagonal of the residual's covariance matrix."""
    layout = analysis.model.repeated
    if layout is None:
        return np.ones(1)
    position_count = len(layout.positions)
    group_count = 1 if layout.groups is None else len(layout.groups)
    places = layout.group.astype(np.intp) * position_count + layout.position
    return np.bincount(places, minlength=group_count * position_count) / len(places)


def _share_function(
    analysis: Analysis, moments: Mapping[str, np.ndarray], parts: Mapping[str, list[str]]
) -> ShareFunction:
    """The shares of some `parts` of a row's variance, as a function of the covariances. `moments` has each term's M.

    A part lists some terms, or the residual. A term's variance is tr(G₀M), and the total includes the residual's.
    """
    link_scale_residual = None if is_normal(analysis) else _link_scale_residual(analysis)
    residual_shares = _residual_shares(analysis)

    def shares(covariances: Mapping[str, pd.DataFrame]) -> dict[str, float]:
        variances = {name: np.sum(covariances[name].to_numpy() * M) for name, M in moments.items()}
        if link_scale_residual is None:
            variances[RESIDUAL] = covariances[RESIDUAL].to_numpy().diagonal() @ residual_shares
        else:
            variances[RESIDUAL] = link_scale_residual
        total = sum(variances.values())
        return {part: sum(variances[name] for name in names) / total for part, names in parts.items()}

    return shares


def _summary_moments(analysis: Analysis, term: RandomTerm) -> np.ndarray | None:
    """M with each row counted once, whatever its trials. Most terms then need no rows, which a Dask fit lacks.

    It is None for related levels, for a term that joins several brackets of the formula, and for a fit from matrices.
    """
    design = analysis.design
    if design is None or not term.relationship.independent or len(design.parts_of(term)) > 1:
        return None
    if term.effects == ["Intercept"]:
        return np.ones((1, 1))
    if term.structure.invariant:  # its basis B makes the columns orthonormal: B′MB = I
        B_inv = np.linalg.inv(term.basis)
        return B_inv.T @ B_inv
    if design.evaluated is None:
        return None
    return _second_moments(analysis, term, np.ones(analysis.model.nobs), "summary()")


def summary_shares(analysis: Analysis) -> ShareFunction | None:
    """Each term's share and the residual's, as a summary shows them. None if a row's variance has no such parts."""
    model = analysis.model
    if is_normal(analysis):
        has_one_residual_variance = not model.known and model.repeated is None
    else:
        has_one_residual_variance = named_family(analysis).latent_variance is not None
    if not has_one_residual_variance:
        return None
    moments = {}
    for term in model.terms:
        M = _summary_moments(analysis, term)
        if M is None:
            return None
        moments[term.name] = M
    return _share_function(analysis, moments, {name: [name] for name in (*moments, RESIDUAL)})


def icc(analysis: Analysis, options: Options, limits: FunctionLimits | None) -> pd.DataFrame:
    """Each grouping's tr(G₀M), over the sum of all the terms' and the residual variance."""
    _refuse_without_icc(analysis)
    counts = _row_counts(analysis)
    moments = {term.name: _second_moments(analysis, term, counts, "icc()") for term in analysis.model.terms}
    shares = _share_function(analysis, moments, _groupings(analysis))
    table = variance_function(analysis.estimates, shares, options, limits).rename_axis("grouping")
    if not is_normal(analysis):
        table.attrs["residual_variance"] = _link_scale_residual(analysis)
        if dispersion(analysis) not in (None, np.inf):
            warn(
                "The ICC's standard error and limits take the dispersion as known. They are too narrow if the groups "
                "have few rows each."
            )
    return table
