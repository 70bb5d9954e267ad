"""Marker effects, and the values of newly genotyped candidates. Both are regressions on the fitted breeding values.

A term's random effects u have the covariance K ⊗ G₀, for the relationship K between its levels and the covariance G₀,
(d, d), of one level's effects. A *target* t is a marker's effect or a candidate's value. For each of the d effects,

    t = w′u + s′g + e,    w = K⁻¹ cov(u, t),    var(e) = var(t) − w′Kw,

where u is on the genotyped levels, and covariances are in units of that effect's variance in G₀. g holds the effects of
any unknown-parent groups, and s the target's shares of them. The *remainder* e is independent of the data. So

    t̂ = w′û + s′ĝ,    MSE(t̂) = MSE(w′û + s′ĝ) + var(e),    reliability = 1 − MSE(t̂) / var(t).

`relationships/genomics/marker_model.py` finds w, s, var(t) and var(e) from the genotypes. `marker_tests.py` gives the
statistic in the tables' column `t`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from ..design.model import RandomTerm
from ..engine.parameters import Point
from ..errors import Error, listed, warn
from ..inference.options import Options
from ..inference.question import Question, Unobserved
from ..labels.identifiers import locate
from ..postfit.analysis import Analysis
from ..postfit.covariances.components import term_matrix
from ..postfit.intervals import prediction_table
from ..postfit.prediction.base import Base
from ..postfit.prediction.effects import less_base
from ..postfit.prediction.genetic_groups import (
    group_weights,
    groups_estimable,
    reliability_within_groups,
    warn_of_groups,
)
from ..relationships.genomics.marker_model import MarkerModel, OnGenotyped
from ..relationships.genomics.markers import Markers
from ..relationships.pedigree import Pedigree
from ..runtime.progress import stage
from .marker_tests import marker_statistics
from .routine import routine_of

_WEIGHTS_AT_ONCE = 1 << 22
_QUICK_TESTS = 1e8  # markers times unknowns, up to which a report tests the markers unasked
# With enough markers, a diagonal entry of K this many times the fit's largest means another coding or another breed.
_STRANGE_DIAGONAL = 1.5
_ENOUGH_MARKERS = 100


def on_random_effects(
    analysis: Analysis,
    term: RandomTerm,
    weights: sp.csr_matrix,
    shares: np.ndarray | None = None,
    remainder: np.ndarray | None = None,
) -> Question:
    """Targets of the form w′u + s′g + e, where u is a term's random effects and g its unknown-parent groups.

    A term with d effects gives d rows for each target, one after another.

    Args:
        weights: (targets, levels) w, the targets' weights on the levels' random effects.
        shares: (targets, groups) s, their weights on the groups. These are measured from their base, as in `ranef`.
        remainder: (targets,) The variance of e, which is independent of the data, as a multiple of the term's.
    """
    model = analysis.model
    estimates = analysis.estimates
    on_term = sp.kron(weights, term.basis, "csr")  # The users' effects are `basis` times the engine's.
    row_count = on_term.shape[0]
    on_all_terms = sp.csr_matrix(
        (on_term.data, on_term.indices + term.start, on_term.indptr), (row_count, model.random_width)
    )
    on_fixed = model.raw_rows(sp.csr_matrix((row_count, len(model.names))))
    estimable = np.ones(row_count, bool)
    if shares is not None and shares.size:
        group_count = shares.shape[1]
        for effect in range(term.width):
            start = model.group_columns[term.name] + effect * group_count
            on_fixed.dense[effect :: term.width, start : start + group_count] = shares
        estimable = groups_estimable(model, group_weights(model, on_fixed.dense))
    term_number = [other.name for other in model.terms].index(term.name)

    def remainder_variance(point: Point) -> np.ndarray:
        assert remainder is not None
        G0 = term.basis @ estimates.parameters.covariances(point)[term_number] @ term.basis.T
        return np.outer(remainder, G0.diagonal()).ravel()

    unobserved = None
    if remainder is not None:
        unobserved = Unobserved(estimates.theta, remainder_variance)
    return analysis.question(on_fixed, on_all_terms, estimable=estimable, unobserved=unobserved)


def _marker_model(analysis: Analysis, term: RandomTerm, markers: Any) -> MarkerModel:
    """From the `markers` that the user gave, or else from those that the fit keeps."""
    genotypes = routine_of(analysis).markers.get(term.name) if markers is None else Markers.of(markers)
    return term.relationship.marker_model(genotypes)


def _targets_at_once(term: RandomTerm, marker_model: MarkerModel) -> int:
    """The size of a batch. `marker_model.positions` are the places of the genotyped levels among all the levels."""
    weights_per_target = len(marker_model.positions) * term.width**2
    return max(_WEIGHTS_AT_ONCE // weights_per_target, 1)


def _weights_on_levels(term: RandomTerm, marker_model: MarkerModel, regression: OnGenotyped) -> sp.csr_matrix:
    """(targets, levels) A regression's weights on the genotyped levels, placed among all the levels."""
    target_count = len(regression.remainder)
    indices = np.tile(marker_model.positions, target_count)
    indptr = len(marker_model.positions) * np.arange(target_count + 1)
    return sp.csr_matrix((regression.weights.T.ravel(), indices, indptr), (target_count, len(term.levels)))


def _table(
    analysis: Analysis,
    term: RandomTerm,
    marker_model: MarkerModel,
    regressions: Iterable[OnGenotyped],
    labels: pd.Index,
    options: Options,
    base: Base | None = None,
) -> pd.DataFrame:
    """The predictions of targets t = w′u + s′g + e, as in `on_random_effects`. `regressions` gives them in batches.

    With a `base`, whose weights on the levels are b, each target is t − b′u. With groups and no base, the reliability
    is that of t − s′g.
    """
    estimates = analysis.estimates
    genetic_variances = term_matrix(estimates, term.name).diagonal()
    if base is not None:
        Kb = term.relationship.multiply(base.weights[:, None])[:, 0]
    batches: list[pd.DataFrame] = []
    for regression in regressions:
        share_done = sum(map(len, batches)) / (len(labels) * term.width)
        stage(f"Genomic values: {share_done:.0%}")
        weights = _weights_on_levels(term, marker_model, regression)
        question = on_random_effects(analysis, term, weights, regression.shares, regression.remainder)
        variances = regression.variance
        if base is not None:  # var(t − b′u) = var(t) − 2 w′Kb + b′Kb
            question = less_base(analysis, question, base, np.eye(term.width), are_levels=False)
            variances = variances - 2 * (weights @ Kb) + base.weights @ Kb
        prior_variances = np.outer(variances, genetic_variances).ravel()
        batch = prediction_table(estimates, question, options, None, prior_variances)
        has_groups = regression.shares is not None and regression.shares.size > 0
        if options.variance is not None and has_groups and base is None:
            deviations = on_random_effects(analysis, term, weights, None, regression.remainder)
            values = batch["estimate"].to_numpy()
            batch["reliability"] = reliability_within_groups(values, estimates, deviations, options, prior_variances)
        batches.append(batch)
    table = pd.concat(batches).set_axis(labels.repeat(term.width))
    table.attrs["sampling_error"] = max(batch.attrs["sampling_error"] for batch in batches)
    if term.width > 1:
        table.insert(0, "effect", np.tile(term.effects, len(labels)))
    return table


def _kept_statistics(analysis: Analysis) -> dict[str, np.ndarray]:
    """By term, the tests that have been made of the markers that the fit holds."""
    return analysis.estimates.kept("marker tests", dict)


def _statistics(analysis: Analysis, term: RandomTerm, marker_model: MarkerModel, is_held: bool) -> np.ndarray:
    """(markers × effects,) Each marker's t. The markers that a fit holds are tested only once."""
    by_term = _kept_statistics(analysis) if is_held else {}
    if term.name not in by_term:
        by_term[term.name] = marker_statistics(analysis.estimates, term, marker_model).ravel()
    return by_term[term.name].copy()


def has_cheap_manhattan(analysis: Analysis, term: RandomTerm) -> bool:
    """Whether the markers that the fit holds have positions, and are tested already or are quick to test."""
    markers = _marker_model(analysis, term, None).markers
    work = len(markers.names) * term.width * analysis.estimates.solution.size
    return bool(markers.positions) and (term.name in _kept_statistics(analysis) or work <= _QUICK_TESTS)


def marker_map(analysis: Analysis, term: RandomTerm, markers: Any = None) -> pd.DataFrame:
    """`chromosome`, `position` and counted `allele`, where a file gave them, on the rows of `marker_effects`."""
    genotypes = _marker_model(analysis, term, markers).markers
    places = [genotypes.positions.get(name, (None, None)) for name in genotypes.names]
    table = pd.DataFrame(places, genotypes.names.to_flat_index().rename("marker"), ["chromosome", "position"])
    table["position"] = table["position"].astype("Int64")
    table["allele"] = [genotypes.alleles.counted.get(name) for name in genotypes.names]
    return table.iloc[np.repeat(np.arange(len(table)), term.width)]


def placed_tests(analysis: Analysis, term: RandomTerm, markers: Any) -> pd.DataFrame:
    """`marker_map`, with each row's `effect` and its statistic `t`."""
    table = marker_map(analysis, term, markers)
    if table["chromosome"].isna().all():
        raise Error(
            "A Manhattan plot needs the markers' positions. Read the genotypes from PLINK's files or a VCF, or give "
            "the table's attrs['positions'] a dict from each marker to its chromosome and its place."
        )
    marker_model = _marker_model(analysis, term, markers)
    effects = np.tile(term.effects, len(marker_model.markers.names))
    return table.assign(effect=effects, t=_statistics(analysis, term, marker_model, is_held=markers is None))


def marker_effects(analysis: Analysis, name: str, markers: Any, options: Options) -> pd.DataFrame:
    """The work of `Fit.marker_effects`, which describes the arguments."""
    term = analysis.model.term(name)
    marker_model = _marker_model(analysis, term, markers)
    labels = marker_model.markers.names.to_flat_index().rename("marker")
    regressions = marker_model.marker_effects(_targets_at_once(term, marker_model))
    table = _table(analysis, term, marker_model, regressions, labels, options)
    if options.variance is not None:
        t = _statistics(analysis, term, marker_model, is_held=markers is None)
        table["t"] = t
        table["p"] = 2 * special.ndtr(-np.abs(t))
    return table


def _warn_of_strangers(fitted: Markers, new: Markers) -> None:
    """Warn of candidates whose genomic relationship with themselves is far above any in the fit."""
    if len(new.names) < _ENOUGH_MARKERS:
        return
    strange = new.ids[new.squares() > _STRANGE_DIAGONAL * fitted.squares().max()]
    if len(strange):
        warn(
            f"The genotypes of {len(strange):,} candidate(s) are far from all those in the fit: {listed(strange)}. "
            "Check that both count the same allele at each marker, and that they are of one breed."
        )


def _warn_of_records(analysis: Analysis, term: RandomTerm, marker_model: MarkerModel, ids: pd.Index) -> None:
    """Records of an animal that had no genotype in the fit reach its value only through its genotyped relatives."""
    if analysis.model.rows is None:
        return
    recorded = np.zeros(len(term.levels) + 1, bool)  # the last element serves the labels that are no level
    recorded[analysis.model.rows.sparse[:, term.span].indices // term.width] = True
    recorded[marker_model.positions] = False
    with_records = ids[recorded[locate(ids, term.levels)]]
    if len(with_records):
        warn(
            f"{len(with_records):,} candidate(s) have records, which these values largely leave out: "
            f"{listed(with_records)}. Add their genotypes to the markers, and refit."
        )


def candidates(
    analysis: Analysis,
    name: str,
    genotypes: Any,
    markers: Any,
    pedigree: Pedigree | None,
    options: Options,
    base_levels: Any = None,
) -> pd.DataFrame:
    """The work of `Fit.candidates`, which describes the arguments."""
    term = analysis.model.term(name)
    marker_model = _marker_model(analysis, term, markers)
    base = None if base_levels is None else Base.of(term, base_levels)
    new = marker_model.markers.aligned(genotypes)
    new.warn_of_missing()
    _warn_of_strangers(marker_model.markers, new)
    _warn_of_records(analysis, term, marker_model, new.ids)
    lineage = None if pedigree is None else pedigree._lineage
    regressions = marker_model.candidates(new, lineage, _targets_at_once(term, marker_model))
    labels = new.ids.to_flat_index().rename("level")
    table = _table(analysis, term, marker_model, regressions, labels, options, base)
    warn_of_groups(analysis.model, term, table["estimate"].notna().to_numpy())
    return table
