"""A start for a costly search, from a rough fit to a part of the data.

The part is chosen by the design and never by the outcome, so it follows the same model with the same θ. Its estimate
lies a few of the whole's standard errors from the whole's, where the usual start may lie hundreds away.

The part takes whole levels of the term that fills the factor in, so that its cost falls faster than its size. Those are
the oldest animals of a pedigree, which need the fewest ancestors, or else some levels of the second largest term.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...design.basis import settle_basis
from ...design.model import Model, RandomTerm, Repeated, joined
from ...design.observations import HeldRows
from ...design.partitions import Whole
from ...design.rows import Rows
from ...errors import Error
from ...linalg.sparse.cross_products import column_counts
from ...linalg.sparse.pattern import ones_like
from ..likelihood import Likelihood
from .ascent import ascend
from .boundary import NEARLY_SINGULAR
from .identification import find_ridge
from .quadratic import evaluate, quadratic_at
from .steps import newton_step

_SHARE = 1 / 6  # of the rows
_COSTLY = 3e10  # the `Cost` of an evaluation from which a part repays the work of setting it up
_LEVELS_A_PARAMETER = 30  # with fewer in the part, its estimate is no better than the usual start
_EVALUATIONS = 3  # that a fit to the part usually takes. Together they must cost less than one of the whole.
_MOST_ITERATIONS = 10
_TOLERANCE = 5.0  # standard errors. A step this short is still taken, and ends far within the part's own error.
_INWARD = 0.1  # the share of the way to the usual start by which an estimate on the boundary is moved


def start_from_part(likelihood: Likelihood) -> np.ndarray | None:
    """A rough estimate of θ; None if a part would not repay itself, or cannot give one.

    A part that gives an estimate identifies every free parameter, and so the whole does too.
    """
    parameters = likelihood.parameters
    model = likelihood.model
    has_separate_rows = model.rows is not None and model.sampling_precision is None
    if not has_separate_rows or not model.terms or not parameters.free.size:
        return None
    if not all(_SHARE * len(term.levels) >= _levels_needed(term) for term in model.terms):
        return None
    engine = likelihood.quickest(parameters.interior)
    if engine.sampled or engine.cost.evaluation < _COSTLY:
        return None
    with contextlib.suppress(Error, np.linalg.LinAlgError):  # Only the whole may refuse a model.
        part = part_of(model, _chosen_rows(model))
        if part is not None:
            of_part = Likelihood(part, likelihood.reml, likelihood.adjusted, "direct").holding(parameters.held)
            if _EVALUATIONS * of_part.quickest(parameters.interior).cost.evaluation < engine.cost.evaluation:
                return _rough_estimate(of_part, parameters.interior)
    return None


def _levels_needed(term: RandomTerm) -> int:
    return _LEVELS_A_PARAMETER * len(term.structure.names)


def _rough_estimate(likelihood: Likelihood, usual_start: np.ndarray) -> np.ndarray | None:
    """Near the maximum, and strictly inside the constraints. Raises an `Error` unless θ is identified."""
    evaluation = evaluate(likelihood, usual_start)
    if evaluation is None:
        return None
    find_ridge(likelihood, evaluation, strict=True)
    for _ in range(_MOST_ITERATIONS):
        local = quadratic_at(likelihood, evaluation)
        step = newton_step(likelihood.parameters, local.theta, local.gradient, local.scoring, NEARLY_SINGULAR)
        if step.length < _TOLERANCE:
            inward = _INWARD if step.constrained else 0.0
            return step.target + inward * (usual_start - step.target)
        evaluation = ascend(likelihood, evaluation, limit=1).solution
    return None


def _chosen_rows(model: Model) -> np.ndarray:
    """The numbers of about `_SHARE` of the rows, which are all those of some levels of one term."""
    by_size = sorted(model.terms, key=lambda term: -len(term.levels))
    related = [term for term in by_size if not term.relationship.independent]
    second_largest = by_size[1] if len(by_size) > 1 else by_size[0]
    term = related[0] if related else second_largest
    order = np.random.default_rng(0).permutation(len(term.levels))
    generations = term.relationship.generations()
    if generations is not None:
        order = order[np.argsort(generations[order], kind="stable")]

    sparse = model.held_rows().sparse
    entries = _entries_by_level(sparse, term)[order]
    chosen_levels = order[np.cumsum(entries) <= _SHARE * entries.sum()]
    is_chosen_column = np.zeros(sparse.shape[1], np.float32)
    is_chosen_column[_columns_of(term, chosen_levels)] = 1
    return np.flatnonzero(ones_like(sparse) @ is_chosen_column)


def _entries_by_level(sparse: sp.csr_matrix, term: RandomTerm) -> np.ndarray:
    by_column = column_counts(sparse)
    return by_column[term.span].reshape(-1, term.width).sum(1)


def _columns_of(term: RandomTerm, levels: np.ndarray) -> np.ndarray:
    return (term.start + term.width * levels[:, None] + np.arange(term.width)).ravel()


def part_of(model: Model, chosen: np.ndarray) -> Model | None:
    """The model of the chosen rows alone, in which θ has the same meaning. It serves only to evaluate a likelihood.

    Levels and fixed columns that those rows do not need are left out. The result is None if a term is left with too
    few levels, or has a relationship that cannot be cut.
    """
    rows = model.held_rows()[chosen]
    terms = []
    columns = []
    start = 0
    for term in model.terms:
        used = np.flatnonzero(_entries_by_level(rows.sparse, term))
        cut = term.relationship.part_for(used)
        if cut is None or len(used) < _levels_needed(term):
            return None
        relationship, levels = cut
        terms.append(replace(term, relationship=relationship, start=start))
        columns.append(_columns_of(term, levels))
        start = terms[-1].span.stop

    fixed_columns = np.unique(rows.sparse.indices[rows.sparse.indices >= model.random_width])
    fixed = Rows(rows.sparse[:, fixed_columns], rows.dense)
    basis = settle_basis(Whole(fixed), len(fixed_columns), len(chosen), outcome=None)
    random = rows.sparse[:, np.concatenate(columns)]
    random.sort_indices()
    weights = None if model.weights is None else model.weights[chosen]
    return replace(
        model,
        sparse_width=len(fixed_columns),
        basis=replace(basis, scale=model.basis.scale),
        terms=tuple(terms),
        nobs=len(chosen),
        log_weights=0.0 if weights is None else float(np.log(weights).sum()),
        observations=HeldRows(joined(random, basis.rows(fixed)), weights),
        repeated=None if model.repeated is None else _layout_of(model.repeated, chosen),
    )


def _layout_of(layout: Repeated, chosen: np.ndarray) -> Repeated:
    """The residual structure on the chosen rows, with their subjects numbered afresh."""
    subjects, subject = np.unique(layout.subject[chosen], return_inverse=True)
    return replace(
        layout,
        subject=subject,
        position=layout.position[chosen],
        group=layout.group[chosen],
        subjects=layout.subjects[subjects],
    )
