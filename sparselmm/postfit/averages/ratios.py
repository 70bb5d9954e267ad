"""`Fit.standardized_ratios`: each provider's predicted events over those expected of an average provider.

A provider is a level of a random term, such as a hospital. Row i has a_i cases or trials and the linear predictor η_i,
and h is the inverse link. The predicted events are P = Σ a_i h(η_i) over the provider's rows. The expected events E are
the same sum with the provider's own effects at zero. Their estimates P̂ and Ê take the mean of each h(η_i) given the
data, and r̂ = P̂ / Ê.

The target is the ratio r = P / E. To first order its error is that of (P − r̂E) / Ê, which is one sum of responses as
`sums` defines them. The coefficients α are in both P and E, and so their errors nearly cancel.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.columns.functions import column_names_in
from ...design.rows import Rows
from ...design.table import Table, stacked_tables
from ...errors import Error, listed
from ...families.family import Response
from ...formula.syntax import Node, name
from ...inference.options import Options
from ...labels.levels import Labels
from ..analysis import Analysis
from ..prediction.new_rows import NewRows, new_rows
from ..prediction.predictand import Predictand, needs
from ..response.fitted_family import family_of, is_normal, is_ordinal, named_family
from .population import Population, refuse_incomplete
from .responses import responses_of
from .sums import Share, Sums
from .tables import ERRORS, error_table, with_bounded_limits

_PURPOSE = "standardized_ratios()"


class Counts(NamedTuple):
    """For each row, its number of cases or trials, and its events: NaN where they are not known."""

    cases: np.ndarray
    events: np.ndarray


def counts_of(y: Response) -> Counts:
    """The counts of an outcome that is not normal. A weight of `glmm` multiplies both the cases and the events."""
    repeats = np.ones(len(y)) if y.weights is None else y.weights[:, 0]
    trials = 1.0 if y.trials is None else y.trials[:, 0]
    return Counts(repeats * trials, repeats * y.values[:, 0])


def _fitted_counts(analysis: Analysis) -> Counts:
    evaluated = analysis.evaluated(_PURPOSE)
    if is_normal(analysis):
        return Counts(np.ones(len(evaluated.table)), analysis.outcomes())
    assert evaluated.observed is not None
    return counts_of(named_family(analysis).response(evaluated.observed, evaluated.weights))


def _given_counts(analysis: Analysis, population: Population) -> Counts:
    """The counts of the user's own table. A row without an outcome counts as one case, or as its weight."""
    design = analysis.formula_design()
    variables = design.coding.variables
    left_side = design.coding.formula.outcome
    weights_column = None if is_normal(analysis) else design.inputs.weights
    weights = population.weights(weights_column)
    counts = Counts(weights.copy(), np.where(weights == 0, 0.0, np.nan))  # a row with no cases has no events
    columns = [node.value for node in design.inputs.outcome_columns()]
    known = np.zeros(len(weights), bool)
    if all(map(population.has, columns)):
        table = Table.of(population.frame, map(name, columns))
        known = table.complete() & (weights > 0)
    if left_side.calls("cbind") and not (known | (weights == 0)).all():
        raise Error(f"{_PURPOSE} needs {listed(columns)} in every row of the data, since they give its trials.")
    if not known.any():
        return counts
    if is_normal(analysis):
        counts.events[known] = variables.numbers(table[known], left_side)
        return counts

    # The new outcomes are read after the fitted ones, so that the same label is the event even if they have only one.
    fitted = analysis.evaluated(_PURPOSE)
    stacked = stacked_tables([fitted.table.only(columns), table[known]], keep_index=True)
    all_weights = None if fitted.weights is None else np.append(fitted.weights, weights[known])
    outcome = named_family(analysis).read(stacked, variables, left_side, all_weights)
    cases, events = counts_of(named_family(analysis).response(outcome, all_weights))
    counts.cases[known] = cases[len(fitted.table) :]
    counts.events[known] = events[len(fitted.table) :]
    return counts


def total_exposure(analysis: Analysis, cases: np.ndarray, offset: np.ndarray | None) -> float:
    """The denominator of a rate: the cases, or where a count has an offset, their units of exposure."""
    if offset is not None and not is_normal(analysis) and family_of(analysis).link == "log":
        return float(np.sum(cases * np.exp(offset)))
    return float(cases.sum())


def provider_term(analysis: Analysis, term_name: str) -> str:
    """The term's full name. Refuses a fit that has no ratios."""
    analysis.formula_design(_PURPOSE)  # refuses a fit from matrices
    term_name = analysis.model.term(term_name).name
    if is_ordinal(analysis):
        raise Error(
            f"{_PURPOSE} counts events, which an ordinal outcome does not have. Use average(by='{term_name}'), or fit "
            "whether the outcome is above a category."
        )
    return term_name


def provider_grouping(analysis: Analysis, term_name: str) -> Node:
    """The expression that gives a row's provider."""
    design = analysis.formula_design()
    term = analysis.model.term(term_name)
    groupings = {design.coding.parts[number].grouping for number in design.parts_of(term)}
    if len(groupings) > 1 or term.relationship.groups:
        raise Error(
            f"{_PURPOSE} needs each row to belong to one provider, with an effect of its own, and '{term.name}' is not "
            "such a term. Use ranef()."
        )
    (grouping,) = groupings
    return grouping


def _providers(analysis: Analysis, population: Population, term_name: str) -> Labels:
    """Each row's level of the term."""
    grouping = provider_grouping(analysis, term_name)
    table = population.table
    if population.frame is None:
        providers = Labels.of(analysis.evaluated().values[grouping])
        unlabelled = providers.codes < 0
    else:
        unlabelled = ~table.complete(column_names_in(grouping))
    if unlabelled.any():
        raise Error(f"{_PURPOSE} needs '{term_name}' in every row, and {table.row(np.argmax(unlabelled))} has none.")
    if population.frame is not None:
        providers = Labels.of(analysis.formula_design().coding.variables.value(table, grouping))
    return providers.used()


def _with_every_term(analysis: Analysis) -> Predictand:
    """A row's mean, with all its random effects."""
    return Predictand(frozenset(range(len(analysis.model.terms))), observation=False, whole=True)


def _without_term(analysis: Analysis, new: NewRows, term_name: str) -> NewRows:
    """The same rows with that term's effects at zero."""
    number = [term.name for term in analysis.model.terms].index(term_name)
    is_kept = np.ones(new.rows.sparse.shape[1])
    is_kept[analysis.model.terms[number].span] = 0
    unseen = list(new.unseen)
    unseen[number] = unseen[number][np.zeros(len(unseen[number].row), bool)]
    sparse = new.rows.sparse @ sp.diags(is_kept, format="csr")
    return replace(new, rows=Rows(sparse, new.rows.dense), unseen=unseen)


def _predicted_and_expected(analysis: Analysis, records: Table, term_name: str, summing: sp.csr_matrix) -> Sums:
    """Every provider's P, and then every provider's E. `summing` holds the a_i, (providers, rows)."""
    terms = analysis.model.terms
    new = new_rows(analysis, records, _with_every_term(analysis))
    (with_provider,) = responses_of(analysis, new, random=True)
    at_average_provider = _without_term(analysis, new, term_name)
    (without,) = responses_of(analysis, at_average_provider, random=len(terms) > 1, cells=with_provider.cells)
    nothing = sp.csr_matrix(summing.shape)
    return Sums.of(
        [
            Share(sp.vstack([summing, nothing], "csr"), with_provider),
            Share(sp.vstack([nothing, summing], "csr"), without),
        ]
    )


def standardized_ratios(analysis: Analysis, term_name: str, data: Any, options: Options) -> pd.DataFrame:
    """One row for each provider in `data`, or in the fitted rows if that is None."""
    term_name = provider_term(analysis, term_name)
    fitted = _fitted_counts(analysis)
    needed = needs(analysis, _with_every_term(analysis), available=())
    population = Population.of(analysis, _PURPOSE, data, needed)
    refuse_incomplete(_PURPOSE, population.table, needed)
    providers = _providers(analysis, population, term_name)
    population.warn_of_mixed_traits(providers.codes, "Pass data with a column 'trait' that names one of them.")
    counts = fitted if data is None else _given_counts(analysis, population)
    table = ratio_table(analysis, term_name, population.table, providers, counts, options)
    observed = analysis.evaluated().observed
    offset = None if observed is None else observed.offset
    return with_rates(table, fitted.events.sum() / total_exposure(analysis, fitted.cases, offset))


def ratio_table(
    analysis: Analysis, term_name: str, records: Table, providers: Labels, counts: Counts, options: Options
) -> pd.DataFrame:
    """The ratios of the providers that these records have. `with_rates` completes the table."""
    labels = providers.levels.rename(term_name)
    count = len(labels)
    rows = np.arange(len(providers))
    summing = sp.csr_matrix((counts.cases, (providers.codes, rows)), (count, len(rows)))

    sums = _predicted_and_expected(analysis, records, term_name, summing)
    predicted, expected = np.split(np.where(sums.estimable, sums.values, np.nan), 2)
    if is_normal(analysis) and np.any(expected <= 0):
        raise Error(
            f"A ratio needs a positive expected outcome, and that of {listed(labels[expected <= 0], 3)} is not. Use "
            f"ranef('{term_name}'), which gives differences."
        )
    has_ratio = expected > 0
    per_expected = np.divide(1, expected, out=np.zeros(count), where=has_ratio)
    ratio = np.where(has_ratio, predicted * per_expected, np.nan)

    # Each row of the Jacobian has two entries: ∂r/∂P = 1 / E, and ∂r/∂E = −r / E.
    entries = np.column_stack([per_expected, -np.nan_to_num(ratio) * per_expected]).ravel()
    columns = (np.arange(count)[:, None] + [0, count]).ravel()
    jacobian = sp.csr_matrix((entries, columns, 2 * np.arange(count + 1)), (count, 2 * count))
    errors = error_table(analysis, sums.combined(jacobian, ratio), random=True, options=options, labels=labels)
    cases = np.bincount(providers.codes, counts.cases)
    errors = with_bounded_limits(analysis, errors, ceiling=cases * per_expected)

    observed = np.bincount(providers.codes, counts.events)
    table = pd.DataFrame({"n": _whole(cases), "observed": _whole(observed)}, labels)
    table = table.assign(expected=expected, predicted=predicted, estimate=ratio)
    if options.variance is not None:
        table[ERRORS] = errors[ERRORS]
    table.attrs = errors.attrs
    return table


def with_rates(table: pd.DataFrame, overall_rate: float) -> pd.DataFrame:
    """Add the last columns, `rate` and `flag`. `overall_rate` is that of all the fitted rows."""
    table["rate"] = table["estimate"] * overall_rate
    if "lower" in table:
        table["flag"] = np.select([table["lower"] > 1, table["upper"] < 1], ["high", "low"], "")
    return table


def _whole(values: np.ndarray) -> np.ndarray:
    """As integers, if they all are."""
    is_whole = (values == np.round(values)) & (np.abs(values) < 2.0**53)
    return values.astype(np.int64) if is_whole.all() else values
