"""Areas' means, and sums of them, as linear functions of a fit's effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..design.columns.blocks import fill_sparse, sparse_rows
from ..design.columns.coding import Coding, variables_of
from ..design.table import Table
from ..engine.parameters import Point
from ..inference.question import Question, Unobserved
from ..labels.identifiers import locate
from ..labels.levels import Labels
from ..postfit.analysis import Analysis
from ..postfit.prediction.conditioning import best_question
from ..postfit.prediction.new_rows import NewRows, Predictand, TermEntries, new_rows
from .survey_weighted import SurveyWeighted
from .targets import AREAS, Areas


def with_areas(analysis: Analysis, areas: Areas) -> Analysis:
    """The analysis as a small-area fit. Survey weights reach all its estimates."""
    if areas.survey_weights is not None:
        survey = SurveyWeighted(analysis.model, areas.survey_weights)
        analysis = replace(analysis, estimates=replace(analysis.estimates, substitute=survey))
    return replace(analysis, field_parts={**analysis.field_parts, AREAS: areas})


def _placing(rows: np.ndarray) -> sp.csr_matrix:
    """(all rows, kept rows) The matrix that puts results for the rows that a mask keeps back in their places."""
    return sp.identity(len(rows), format="csr")[:, rows]


def fixed_part(coding: Coding, table: Table, random: bool = False) -> tuple[sp.csr_matrix, np.ndarray]:
    """Each row's weights on the coefficients, and its offset.

    The offset is NaN if the row lacks a variable, or has a level or a cell that the fit lacks. With `random`, the
    variables of the random effects are needed too.
    """
    usable = coding.complete(table, random)
    values = coding.evaluate(table[usable], False).values
    has_fitted_levels = np.ones(int(usable.sum()), bool)
    for variable in variables_of(coding.blocks):
        if variable in coding.levels:
            labels = Labels.of(values[variable])
            has_fitted_levels &= (labels.positions(coding.levels[variable]) >= 0) | (labels.codes < 0)
    usable[usable] = has_fitted_levels
    evaluated = coding.evaluate(table[usable], False)
    rows, unseen = fill_sparse(coding.blocks, coding.coded(evaluated.values), int(usable.sum()))
    offset = np.full(len(table), np.nan)
    offset[usable] = np.where(unseen, np.nan, -evaluated.outcome)
    return _placing(usable) @ rows, offset


def rows_as_areas(analysis: Analysis, labels: pd.Index, exact: np.ndarray | None = None) -> Areas:
    """In a model with known sampling errors, each row of the table is the direct estimate of one mean.

    The rows that are `exact` have no sampling error, and stand as they are.
    """
    design = analysis.formula_design("areas()")
    table = analysis.whole_table()
    direct = design.coding.variables.numbers_with_gaps(table, design.inputs.formula.outcome)
    rows, offset = fixed_part(design.coding, table, random=True)
    share = np.ones(len(table))
    if exact is not None:
        share[exact] = 0
    return Areas(
        labels,
        design=sp.diags(share, format="csr") @ rows,
        share=share,
        constant=np.where(share > 0, offset, direct),
        residual_share=np.zeros(len(table)),
        direct=direct,
        sizes=np.full(len(table), np.nan),
    )


def _summed(entries: TermEntries, summing: sp.csr_matrix) -> TermEntries:
    """The entries of weighted sums of rows, from those of the rows."""
    weights = summing[:, entries.row].tocoo()
    repeated = entries[weights.col]
    return replace(repeated, row=weights.row.astype(np.int64), value=weights.data * repeated.value)


class AreaQuestions:
    """The areas' means, as linear functions of the fixed and random effects.

    Attributes:
        random: (areas, effects) Weights on the effects that the fit has.
        unseen: For each random term, the weights on effects that it has not, such as those of unsampled areas.
    """

    def __init__(self, analysis: Analysis, areas: Areas) -> None:
        self.analysis = analysis
        self.areas = areas
        if analysis.model.known:
            self.random, self.unseen = self._area_level_weights()
        else:
            self.random, self.unseen = self._unit_level_weights()

    def _area_level_weights(self) -> tuple[sp.csr_matrix, list[TermEntries]]:
        """Each area is a row of the data, with all its random terms."""
        model = self.analysis.model
        modelled = np.isfinite(self.areas.constant) & (self.areas.share > 0)
        every_term = Predictand(frozenset(range(len(model.terms))), False, True)
        new = new_rows(self.analysis, self.analysis.whole_table()[modelled], every_term)
        placing = _placing(modelled)
        random = placing @ new.rows.sparse[:, : model.random_width]
        return random, [_summed(entries, placing) for entries in new.unseen]

    def _unit_level_weights(self) -> tuple[sp.csr_matrix, list[TermEntries]]:
        """Each area has one effect, whose weight is the share of its units that were not sampled."""
        model = self.analysis.model
        share = self.areas.share
        (term,) = model.terms
        levels = locate(self.areas.labels, term.levels)
        random = sparse_rows([(levels[:, None], share[:, None])], len(levels), model.random_width)
        unsampled = np.flatnonzero(levels < 0)
        new_levels = len(term.levels) + unsampled
        effects = np.zeros_like(unsampled)
        return random, [TermEntries(unsampled, new_levels, effects, share[unsampled], term.structure)]

    def of_areas(self) -> Question:
        return replace(self.of_sums(sp.identity(len(self.areas.labels), format="csr")), key="areas")

    def of_sums(self, summing: sp.csr_matrix) -> Question:
        """One target for each row of `summing`, (targets, areas), which holds weights on the areas."""
        areas = self.areas
        estimates = self.analysis.estimates
        lacks_estimate = np.isnan(areas.constant)
        on_fixed = self.analysis.model.raw_rows(areas.design)
        on_fixed.dense[:, -1] = -np.where(lacks_estimate, 0, areas.constant)  # the outcome's column
        fitted = self.analysis.question(on_fixed.combined(summing), summing @ self.random)
        estimable = fitted.estimable & (abs(summing) @ lacks_estimate == 0)
        unseen = [_summed(entries, summing) for entries in self.unseen]
        question = best_question(estimates, NewRows(fitted.rows, estimable, unseen, None, None), True, False)
        if not areas.residual_share.any():
            return question

        # A finite population's mean also holds the mean residual of its unsampled units.
        unseen_effects = question.unobserved
        residual_shares = summing.power(2) @ areas.residual_share

        def unobserved_variance(point: Point) -> np.ndarray:
            variance = residual_shares * estimates.parameters.independent_variance(point)
            if unseen_effects:
                return variance + unseen_effects.variance(point)
            return variance

        return replace(question, unobserved=Unobserved(estimates.theta, unobserved_variance))
