"""Starting values for θ, from moments of the outcome. All are strictly inside the constraints.

G₀ is the covariance of one level's effects in a random term, and σ² is the residual variance.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..design.model import Model, RandomTerm, Repeated
from ..design.observations import OnWorkers
from ..design.rows import Gram

_USUAL_CORRELATION = 0.3  # between effects, where a structure cannot start from none
_USUAL_HERITABILITY = 0.25
_FEW = 3  # a moment of no more values than this says little, and the usual value counts as that many


def starting_values(model: Model, gram: Gram | None) -> np.ndarray:
    """Half of the outcome's variance goes to the residual, and the random terms share the other half.

    With several traits, relatives' terms start at a usual heritability instead: from above, the first step would
    overshoot to genetic correlations near 1, and the search would need several more to come back.
    """
    if isinstance(model.observations, OnWorkers):
        model = model.observations.pilot_model()
        gram = None if model.repeated else model.cross_products()
    related_traits = any(term.width > 1 and not term.relationship.independent for term in model.terms)
    if not model.terms:
        random_share = 0.0
    elif model.repeated and related_traits:
        random_share = _USUAL_HERITABILITY
    else:
        random_share = 0.5
    residual_share = 1 - random_share

    starts = [_term_start(model, term, gram, random_share) for term in model.terms]
    if model.repeated and not model.known:
        groups = 1 if model.repeated.groups is None else len(model.repeated.groups)
        starts += [_residual_start(model, model.repeated, residual_share)] * groups
    elif gram and not model.known:
        starts.append(np.array([residual_share * gram.dense[-1, -1] / model.nobs]))
    usual = np.concatenate([np.zeros(0), *starts])
    return _henderson(model, gram, usual) if gram else usual


def _term_start(model: Model, term: RandomTerm, gram: Gram | None, share: float) -> np.ndarray:
    """One term's parameters, when the random terms together have this share of the variance."""
    structure = term.structure
    if structure.low_rank:
        return structure.start_near(_covariance_of_means(model, term, gram))
    variances = term.variances * share / len(model.terms)
    correlation = 0.0 if structure.linear else _USUAL_CORRELATION
    return structure.start(variances, correlation)


def _covariance_of_means(model: Model, term: RandomTerm, gram: Gram | None) -> np.ndarray:
    """A rough G₀ from the table of means, levels by effects. Each pair of effects uses the levels that have both."""
    if gram is None:
        rows = model.held_rows("A residual structure")
        Z = rows.sparse[:, term.span]
        totals = Z.T @ rows.dense[:, -1]
        sizes = np.asarray(Z.multiply(Z).sum(0))
    else:
        totals = gram.cross[term.span, -1]
        sizes = gram.sparse.diagonal()[term.span]
    totals = totals.reshape(-1, term.width)
    sizes = sizes.reshape(-1, term.width)

    seen = (sizes > 0).astype(float)
    pair_counts = seen.T @ seen  # the number of levels that have both effects, (d, d)
    level_counts = pair_counts.diagonal()
    means = totals / np.where(seen, sizes, 1)
    means -= seen * means.sum(0) / np.maximum(level_counts, 1)
    products = means.T @ means

    # Both the variances and the correlations are shrunk towards usual values.
    variances = (products.diagonal() / term.relationship.newcomer() + term.variances) / (level_counts + 1)
    lengths = np.sqrt((means**2).T @ seen)
    correlations = products / np.maximum(lengths * lengths.T, np.finfo(float).tiny)
    correlations = (pair_counts * correlations + _FEW * _USUAL_CORRELATION) / (pair_counts + _FEW)
    np.fill_diagonal(correlations, 1.0)
    return correlations * np.sqrt(np.outer(variances, variances)) * 0.75  # The rest of a mean's variance is error.


def _residual_start(model: Model, layout: Repeated, share: float) -> np.ndarray:
    """R's parameters, from each position's mean square and the correlation of a subject's successive rows."""
    outcome = model.held_rows("A residual structure").dense[:, -1]
    if model.weights is not None:
        outcome = outcome * np.sqrt(model.weights)
    size = layout.structure.size
    overall = float(np.mean(outcome**2))
    counts = np.bincount(layout.position, minlength=size)
    variances = np.bincount(layout.position, outcome**2, size) / np.maximum(counts, 1)
    variances = np.where((counts > _FEW) & (variances > 1e-14 * overall), variances, overall)

    order = np.argsort(layout.subject * size + layout.position, kind="stable")
    has_successor = np.flatnonzero(np.diff(layout.subject[order]) == 0)
    earlier = order[has_successor]
    later = order[has_successor + 1]
    standardised = outcome / np.sqrt(variances[layout.position])
    mean_product = standardised[earlier] @ standardised[later] / max(len(earlier), 1)
    correlation = float(np.clip(mean_product, -0.5, 0.8))
    neighbours = (layout.position[earlier], layout.position[later])
    return layout.structure.start(share * variances, share * correlation, neighbours)


def _henderson(model: Model, gram: Gram, usual: np.ndarray) -> np.ndarray:
    """For several random intercepts, Henderson's (1953) first method saves a factorisation or two.

    It equates each term's sum of squares between levels, and the total sum of squares, to their expectations. If level
    i has n_i rows and the total y_i, and shares n_il rows with level l of term t, then

        E Σ_i y_i² / n_i = Σ_t σ_t² Σ_il n_il² / n_i + σ² × (the number of levels).

    The solution is kept within some multiples of the `usual` start, which any other model gets unchanged.
    """
    terms = model.terms
    q = model.random_width
    only_intercepts = all(
        term.structure.linear and len(term.structure.names) == term.width == 1 and term.relationship.independent
        for term in terms
    )
    if len(terms) < 2 or model.known or not only_intercepts:
        return usual

    sizes = gram.sparse.diagonal()[:q]
    in_term = np.zeros((len(gram.cross), len(terms)))
    for number, term in enumerate(terms):
        in_term[term.span, number] = 1
    sum_over_sizes = in_term[:q].T * np.divide(1, sizes, out=np.zeros(q), where=sizes > 0)  # x ↦ Σ_i x_i / n_i
    shared_squared = sp.csr_matrix((gram.sparse.data**2, gram.sparse.indices, gram.sparse.indptr), gram.sparse.shape)

    between_by_term = sum_over_sizes @ (shared_squared @ in_term)[:q]
    between_by_residual = (sum_over_sizes @ sizes)[:, None]
    total_by_term = sizes @ in_term[:q]
    expectations = np.block([[between_by_term, between_by_residual], [total_by_term, model.nobs]])
    observed = np.append(sum_over_sizes @ gram.cross[:q, -1] ** 2, gram.dense[-1, -1])

    multiples = np.linalg.lstsq(expectations * usual, observed, rcond=1e-10)[0]
    least_multiples = np.append(np.full(len(terms), 0.01), 0.1)
    return usual * np.clip(multiples, least_multiples, 4 * len(terms))
