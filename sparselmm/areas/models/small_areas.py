"""Small-area models, as layers over the general one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design.columns.functions import column_names_in
from ...design.columns.variables import column_numbers
from ...design.covariances.sampling_errors import precision_column, with_precisions
from ...design.recipe import NEIGHBOURS, Recipe
from ...design.table import Table
from ...errors import Error, listed, warn
from ...fitting.steps import Search, analyse, finished, fitting, table_of
from ...fitting.written_formula import against_data
from ...formula.syntax import name
from ...formula.terms import Formula, read_formula
from ...inference.estimates import Estimates
from ...postfit.analysis import Analysis
from ...relationships.neighbours import Neighbours
from ..questions import rows_as_areas, with_areas
from ..scales import TransformName, is_transformed, natural_logs_per_unit
from ..targets import Areas
from .direct_estimates import DirectEstimates, Survey
from .population import Population
from .tables import area_labels


def fit_fay_herriot(
    formula: str,
    data: Any,
    *,
    area: str,
    sampling_variance: Any,
    transform: TransformName | None,
    sample_size: str | None,
    neighbours: Any,
    method: str,
    adjusted: bool,
    hold: Mapping[str, Any] | None,
) -> Analysis:
    """The work of `sparselmm.fay_herriot`, which describes the arguments."""
    with fitting() as messages:
        formula, data = against_data(formula, data)
        written = read_formula(formula)
        if adjusted and (written.random or hold):
            raise Error("adjusted=True is for the areas' variance alone, with no further random term and no hold.")
        survey = Survey(written.outcome, sampling_variance, sample_size, transform)
        links = neighbours if isinstance(neighbours, Neighbours | None) else Neighbours(neighbours)
        related = {} if links is None else {NEIGHBOURS: links}
        recipe = Recipe(survey.modelled_formula(formula), method, covariances=related, area=area, adjusted=adjusted)
        table = table_of(data, [*recipe.inputs().columns(), name(area), *survey.columns()])
        labels = area_labels(table, area, "the data", _random_columns(written))
        if links is not None:
            links.covering(labels.get_level_values(0).unique(), f"'{area}'")
        direct = survey.read(table, labels)
        recipe, table = _with_sampling_errors(recipe, table, survey, direct)
        analysis = _analyse(recipe, table, hold)
        areas = rows_as_areas(analysis, labels, direct.modelled == 0)
        areas = replace(areas, direct=direct.values, direct_variance=direct.variances, transform=transform)
        analysis = _with_notes(analysis, areas)
    return finished(analysis, messages)


def fit_nested_error(
    formula: str,
    data: Any,
    *,
    area: str,
    population: Any,
    size: str | None,
    weights: str | None,
    method: str,
    adjusted: bool,
) -> Analysis:
    """The work of `sparselmm.nested_error`, which describes the arguments."""
    with fitting() as messages:
        formula, data = against_data(formula, data)
        written = read_formula(formula)
        if written.random:
            raise Error("The areas' random effect is added for you: write fixed terms only, or use lmm.")
        if written.offsets:
            raise Error(
                "nested_error takes no offset. Subtract it from the outcome, and add its mean to the estimates."
            )
        recipe = Recipe(formula, method, area=area, adjusted=adjusted)
        all_areas = Population.of(population, area, size)
        columns = list(recipe.inputs().columns())
        if weights is not None:
            columns.append(name(weights))
        table = table_of(data, columns)
        analysis = _analyse(recipe, table)
        survey_weights = None if weights is None else _survey_weights(analysis, table, weights)
        analysis = _with_notes(analysis, all_areas.areas(analysis, survey_weights))
    return finished(analysis, messages)


def _random_columns(formula: Formula) -> list[str]:
    """The columns that the random terms use, such as the year. They may tell an area's rows apart."""
    terms = [term for spec in formula.random for term in (spec.grouping, *spec.coded_effects)]
    return column_names_in(*(variable for term in terms for variable in term))


def _with_sampling_errors(
    recipe: Recipe, table: Table, survey: Survey, direct: DirectEstimates
) -> tuple[Recipe, Table]:
    """The recipe and table with the sampling errors as known residuals: a whole covariance, or else weights 1 / v."""
    if direct.covariance is not None:
        return replace(recipe, sampling_covariance=direct.covariance), table
    column = survey.sampling_variance if survey.transform is None else f"variance of the {survey.transform}"
    table = table.with_numbers(column, direct.modelled)
    return replace(recipe, weights=precision_column(column), known=True), with_precisions(table, column)


def _analyse(recipe: Recipe, table: Table, hold: Mapping[str, Any] | None = None) -> Analysis:
    analysis = analyse(recipe, table, Search(hold=hold, boundary_advice=_advice_on_zero))
    if recipe.adjusted and not analysis.estimates.converged:
        raise Error(
            "The adjusted likelihood has no maximum here: it needs at least three more areas than area-level fixed "
            "effects."
        )
    return analysis


def _advice_on_zero(estimates: Estimates) -> str:
    """The adjusted likelihood is for a model whose only random parameter is the areas' variance."""
    has_one_variance = len(estimates.model.terms) == 1 and estimates.parameters.random[0].span.stop == 1
    return "adjusted=True avoids a zero." if has_one_variance else ""


def _survey_weights(analysis: Analysis, table: Table, column: str) -> np.ndarray:
    """(fitted rows,) The survey weights, which must be positive."""
    fitted = table[analysis.fitted_rows()]
    weights = column_numbers(fitted, column)
    if not np.all(weights > 0):
        raise Error(
            f"The survey weight '{column}' is missing or not positive in {fitted.row(np.argmin(weights > 0))}. Correct "
            "it, or drop that row."
        )
    return weights


def _with_notes(analysis: Analysis, areas: Areas) -> Analysis:
    """The small-area fit, with what a reader of its table must know."""
    outcome = analysis.formula_design().inputs.formula.outcome
    notes = list(analysis.notes)
    if analysis.recipe.adjusted:
        notes.append("The area variance maximises Li and Lahiri's adjusted likelihood.")
    lost: pd.Index = areas.labels[np.isnan(areas.constant)]
    if len(lost):
        warn(
            f"The area {listed(lost)} has a missing covariate or size, or a level of a factor that the sample lacks, "
            "so it has no estimate."
        )
    if areas.transform is not None:
        notes.append(f"The model is of {outcome}. Only areas() is transformed back, with a correction for bias.")
    elif is_transformed(outcome):
        note = f"areas() is on the scale of {outcome}."
        if natural_logs_per_unit(outcome) > 0:
            note += " Its cv is the relative error of the antilogarithm."
        notes.append(note)
    if areas.survey_weights is not None:
        notes.append(
            "Coefficients and predictions use the survey weights, by You and Rao's method. The variance components, "
            "the likelihood and the degrees of freedom are those of the unweighted model."
        )
    return with_areas(replace(analysis, notes=tuple(notes)), areas)
