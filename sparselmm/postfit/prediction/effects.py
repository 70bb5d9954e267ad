"""Random effects, and combinations of them for every level at once.

A term's effects have the covariance K ⊗ G₀, where K relates its levels. uᵢ holds the effects of level i, and w the
weights of one combination of them. `base` and `genetic_groups` describe a base and the unknown-parent groups.
"""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.blocks import sparse_rows
from ...design.columns.coding import variables_of
from ...design.columns.functions import columns_in
from ...design.model import RandomTerm
from ...design.rows import Rows
from ...errors import Error, listed, suggestion, warn
from ...formula.syntax import name as column_node
from ...inference.estimates import Estimates
from ...inference.options import Options
from ...inference.question import Question
from ...labels.groups import averaging_matrix
from ..analysis import Analysis, warn_inestimable
from ..covariances.components import term_matrix
from ..intervals import prediction_columns, prediction_table
from .base import Base
from .genetic_groups import group_weights, groups_estimable, reliability_within_groups, warn_of_groups

_ROUNDING = 1e-10
_RANEF_COLUMNS = ("estimate", "mse", "se", "lower", "upper", "reliability", "df", "mse_error")


def effect_number(term: RandomTerm, effect: object) -> int:
    """The place of a named effect in its term. The name may be left out if the term has only one."""
    if effect is None and term.width == 1:
        return 0
    if not isinstance(effect, str) or effect not in term.effects:
        raise Error(f"The term '{term.name}' has no effect {effect!r}. {suggestion(effect, term.effects)}")
    return term.effects.index(effect)


def mixed_question(
    analysis: Analysis,
    fixed: sp.csr_matrix | Rows | None,
    random: sp.csr_matrix,
    key: Hashable = None,
    groups: bool = True,
) -> Question:
    """The question for Lα + Mu. `fixed` is L, on the coefficients or as raw rows; `random` is M, on the users' effects.

    Without `groups`, a breeding value is only its deviation from the effects of its unknown-parent groups.
    """
    model = analysis.model
    if fixed is None:
        fixed = sp.csr_matrix((random.shape[0], len(model.names)))
    raw = fixed if isinstance(fixed, Rows) else model.raw_rows(fixed)
    if not random.nnz:
        return analysis.question(raw, key=key)
    estimable = model.basis.estimable(raw)
    pieces = []
    for term in model.terms:
        M_term = random[:, term.span] if len(model.terms) > 1 else random
        if groups and term.relationship.groups:
            # A breeding value includes its share of the unknown-parent groups, measured from their base.
            count = len(term.relationship.groups)
            for effect in range(term.width):
                start = model.group_columns[term.name] + effect * count
                raw.dense[:, start : start + count] += M_term[:, effect :: term.width] @ term.relationship.shares
        if not np.array_equal(term.basis, np.eye(term.width)):
            # The engine holds each level's effects in the term's basis.
            count = len(term.levels)
            blocks = (np.broadcast_to(term.basis, (count, *term.basis.shape)), np.arange(count), np.arange(count + 1))
            M_term = M_term @ sp.bsr_matrix(blocks).tocsr()
        pieces.append(M_term)
    if groups and model.group_columns:
        estimable &= groups_estimable(model, group_weights(model, raw.dense))
    M = sp.hstack(pieces, "csr") if len(pieces) > 1 else pieces[0]
    return analysis.question(raw, M, estimable=estimable, key=key)


def _prior_variances(
    estimates: Estimates, term: RandomTerm, weights: np.ndarray, base: Base | None = None
) -> np.ndarray:
    """var(w′uᵢ) = Kᵢᵢ w′G₀w, for each level i and, within it, each row w of the weights; or that less the base."""
    within = (weights @ term_matrix(estimates, term.name) * weights).sum(1)
    relationship = estimates.relationship(term)
    between = relationship.diagonal() if base is None else base.variances_of_differences(relationship)
    return np.outer(between, within).ravel()


def less_base(analysis: Analysis, targets: Question, base: Base, weights: np.ndarray, are_levels: bool) -> Question:
    """The targets, less the base's mean of w′u. They run through the rows w of `weights` again and again."""
    means = mixed_question(analysis, None, base.on_random_effects(weights, analysis.model.random_width))
    return base.subtracted(targets, means, are_levels)


def ranef(analysis: Analysis, name: str | None, options: Options, base_levels: Any = None) -> pd.DataFrame:
    """The BLUP of every effect of every level, in one term or in all; or of its difference from a base."""
    model = analysis.model
    estimates = analysis.estimates
    terms = model.terms if name is None else (model.term(name),)
    if not terms:
        raise Error("The model has no random terms, so it has no random effects.")
    if base_levels is not None and len(terms) > 1:
        raise Error(f"A base is of one random term. Name one of {listed([term.name for term in terms])}.")
    base = None if base_levels is None else Base.of(terms[0], base_levels)
    columns = np.arange(terms[0].span.start, terms[-1].span.stop)

    def ask(groups: bool = True) -> Question:
        units = sparse_rows([(columns[:, None], np.ones((1, 1)))], len(columns), model.random_width)
        return mixed_question(analysis, None, units, ("ranef", terms[0].name, terms[-1].name, groups), groups)

    question = estimates.kept(("effects", terms[0].name, terms[-1].name), ask)
    if base is not None:
        question = less_base(analysis, question, base, np.eye(base.term.width), are_levels=True)
    prior = None
    if options.variance is not None:
        prior = np.concatenate([_prior_variances(estimates, term, np.eye(term.width), base) for term in terms])
    results, monte_carlo_bound = prediction_columns(estimates, question, options, prior)
    for term in terms:
        warn_of_groups(model, term, question.estimable[term.span.start - columns[0] : term.span.stop - columns[0]])
    if prior is not None and base is None and any(term.relationship.groups for term in terms):
        deviations = ask(groups=False)
        results["reliability"] = reliability_within_groups(results["estimate"], estimates, deviations, options, prior)
    # The table is made in one step, since adding a column to it costs as much as a small model's errors.
    in_order = {name: results[name] for name in sorted(results, key=_RANEF_COLUMNS.index)}
    table = pd.DataFrame(_labels(terms) | in_order, copy=False)
    table.attrs["sampling_error"] = monte_carlo_bound
    return table


def _labels(terms: tuple[RandomTerm, ...]) -> dict[str, Any]:
    """The columns term, level and effect of a table with one row for each random effect."""
    levels = [term.levels.repeat(term.width) for term in terms]
    if len({level.dtype for level in levels}) > 1:
        levels = [level.astype(object) for level in levels]
    return {
        "term": pd.Index([term.name for term in terms]).repeat([len(level) for level in levels]),
        "level": levels[0].append(levels[1:]),
        "effect": pd.Index([effect for term in terms for effect in term.effects]).take(_effect_numbers(terms)),
    }


def _effect_numbers(terms: tuple[RandomTerm, ...]) -> np.ndarray:
    """For each random effect, the place of its name among all these terms' names of effects."""
    pieces = []
    first = 0
    for term in terms:
        pieces.append(np.tile(first + np.arange(term.width), len(term.levels)))
        first += term.width
    return np.concatenate(pieces)


def combined(
    analysis: Analysis, name: str, weights: Mapping[str, float], fixed: bool, options: Options, base_levels: Any = None
) -> pd.DataFrame:
    """The BLUP of w′uᵢ for each level i of a term. With `fixed`, the level's share of the fixed part is added."""
    model = analysis.model
    term = model.term(name)
    if not isinstance(weights, Mapping) or not all(
        isinstance(w, numbers.Real) and np.isfinite(w) for w in weights.values()
    ):
        raise Error(f"Give the weights as {{effect: number}}, with effects from {listed(term.effects)}.")
    vector = np.zeros(term.width)
    for effect, weight in weights.items():
        vector[effect_number(term, effect)] = weight
    if not vector.any():
        raise Error("All the weights are zero.")
    if fixed and base_levels is not None:
        raise Error("A base is for the random effects alone. Give base= or fixed=True, not both.")
    base = None if base_levels is None else Base.of(term, base_levels)
    count = len(term.levels)
    columns = np.arange(term.span.start, term.span.stop).reshape(count, -1)
    raw = None
    has_fixed_share = np.ones(count, bool)
    if fixed:
        raw, has_fixed_share = _fixed_share(analysis, term, weights)
    random = sparse_rows([(columns, vector[None])], count, model.random_width)
    question = mixed_question(analysis, raw, random)
    if base is not None:
        question = less_base(analysis, question, base, vector[None], are_levels=True)
    warn_of_groups(model, term, question.estimable)
    if fixed or not term.relationship.groups:
        warn_inestimable(question, term.levels)
    if not has_fixed_share.all():
        warn(
            f"{np.sum(~has_fixed_share):,} of the {count:,} levels of '{name}' have no records "
            f"({listed(term.levels[~has_fixed_share], 3)}), and are NaN: the fixed part depends on other columns, "
            "which only a record gives. Use predict() at chosen values of those columns."
        )
    question = replace(question, estimable=question.estimable & has_fixed_share)
    prior = None
    if not fixed and options.variance is not None:
        prior = _prior_variances(analysis.estimates, term, vector[None], base)
    table = prediction_table(analysis.estimates, question, options, term.levels.rename(name), prior)
    if prior is not None and base is None and term.relationship.groups:
        deviations = mixed_question(analysis, None, random, groups=False)
        values = table["estimate"].to_numpy()
        table["reliability"] = reliability_within_groups(values, analysis.estimates, deviations, options, prior)
    return table


def _fixed_share(analysis: Analysis, term: RandomTerm, weights: Mapping[str, float]) -> tuple[Rows, np.ndarray]:
    """The fixed part of each level's own intercept and slopes, averaged over its rows; and which levels have one.

    Let x₀ be a row of X with every slope's variable at zero, and xⱼ the same with variable j at one. The intercept is
    x₀ and slope j is xⱼ − x₀, so the weighted sum is (w₀ − Σ wⱼ) x₀ + Σ wⱼ xⱼ.

    A level with no rows, such as a sire in a pedigree, has one only if that part is the same in every fitted row.
    """
    purpose = "Adding the fixed effects"
    design = analysis.formula_design(purpose)
    evaluated = analysis.evaluated(purpose)
    coding = design.coding
    parts = list(design.parts_of(term))
    slopes = [column_node(effect) for effect in term.effects if effect != "Intercept"]
    numeric_variables = set(evaluated.values) - set(coding.levels)
    transformed = [node for node in (*variables_of(coding.blocks), *coding.formula.offsets) if node.kind != "name"]
    if len(parts) > 1 or not set(slopes) <= numeric_variables or set(slopes) & set(columns_in(*transformed)):
        raise Error(
            f"A level's own slope needs a model that is linear in plain numeric columns, and '{term.name}' has "
            f"{listed(term.effects)}. Use predict() at the values of interest. Or, for a variable such as "
            "I(age - 8), add it to the data as a column and fit that."
        )
    count = len(evaluated.outcome)

    def rows_at(effect: str) -> Rows:
        values = {node: np.full(count, float(node.value == effect)) for node in slopes}
        changed = replace(evaluated, values={**evaluated.values, **values}, outcome=np.zeros(count))
        return coding.encode(changed, False).fixed

    slope_weights = {effect: weight for effect, weight in weights.items() if effect != "Intercept"}
    origin = rows_at("Intercept")
    origin_weight = weights.get("Intercept", 0.0) - sum(slope_weights.values())
    sparse = origin_weight * origin.sparse
    dense = origin_weight * origin.dense
    for effect, weight in slope_weights.items():
        at_one = rows_at(effect)
        sparse = sparse + weight * at_one.sparse
        dense = dense + weight * at_one.dense
    shares = Rows(sparse, dense)

    averaging = averaging_matrix(analysis.model.memberships[parts[0]], len(term.levels))
    recorded = averaging.getnnz(1) > 0
    if recorded.all() or not _all_alike(shares):
        return shares.combined(averaging), recorded
    unrecorded = np.flatnonzero(~recorded)
    places = (unrecorded, np.zeros_like(unrecorded))
    from_first_row = sp.csr_matrix((np.ones(len(unrecorded)), places), averaging.shape)
    return shares.combined(averaging + from_first_row), np.ones(len(term.levels), bool)


def _all_alike(rows: Rows) -> bool:
    """Whether every row equals the first, but for rounding."""
    dense_alike = np.ptp(rows.dense, axis=0) <= _ROUNDING * np.maximum(np.abs(rows.dense).max(0), 1)
    if not rows.sparse.nnz:
        return bool(dense_alike.all())
    highest = rows.sparse.max(0).toarray()
    lowest = rows.sparse.min(0).toarray()
    sparse_alike = highest - lowest <= _ROUNDING * np.maximum(np.abs(highest), 1)
    return bool(dense_alike.all() and sparse_alike.all())
