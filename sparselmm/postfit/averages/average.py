"""`Fit.average`: means of predictions over a population, and comparisons of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from ...design.wide import TRAIT
from ...errors import Error, listed
from ...inference.options import Options
from ..analysis import Analysis
from ..prediction.new_rows import new_rows
from ..prediction.predictand import Predictand, needs
from ..response.fitted_family import as_ratios, categories_of, family_of, is_normal, is_ordinal
from .population import Population, refuse_incomplete
from .responses import Responses, cells_of, responses_of
from .scenarios import copies_of, settings_of
from .sums import Share, Sums
from .tables import ERRORS, TEST, error_table, with_bounded_limits

Comparison = Literal["difference", "ratio", "odds_ratio"]
_PURPOSE = "average()"


@dataclass(frozen=True)
class Averaging:
    """The arguments of `Fit.average` that say what is averaged."""

    by: str | Sequence[str] | None
    weights: Any
    total: bool
    at: Mapping[str, Any] | None
    compare: Comparison | None
    slope: str | None


def _is_probability(analysis: Analysis) -> bool:
    return not is_normal(analysis) and family_of(analysis).link != "log"


def _groups(population: Population, by: str | Sequence[str] | None) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group, and the labels of the groups that occur, with one column for each name in `by`."""
    names = [by] if isinstance(by, str) else list(dict.fromkeys(by or ()))
    codes = np.zeros(len(population.table), np.int64)
    labels = pd.DataFrame(index=range(1))
    for column in names:
        of_column = population.labels(column)
        pairs, codes = np.unique(codes * len(of_column.levels) + of_column.codes, return_inverse=True)
        earlier, level = np.divmod(pairs, len(of_column.levels))
        labels = labels.iloc[earlier].reset_index(drop=True)
        labels[column] = of_column.levels[level]
    return codes, labels


def _crossed(slow: pd.DataFrame, fast: pd.DataFrame) -> pd.DataFrame:
    """Every pair of their rows."""
    first, second = np.divmod(np.arange(len(slow) * len(fast)), len(fast))
    return pd.concat([slow.iloc[first].reset_index(drop=True), fast.iloc[second].reset_index(drop=True)], axis=1)


def _index_of(labels: pd.DataFrame, total: bool) -> pd.Index:
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    if labels.shape[1] == 1:
        return pd.Index(labels.iloc[:, 0])
    return pd.Index(["total" if total else "average"])


def _of_categories(weights: sp.csr_matrix, above: Sequence[Responses]) -> Sums:
    """The sums of each category's probability, P(y = k) = P(y > k − 1) − P(y > k). The category varies fastest.

    `above` holds the rows' P(y > k) for each threshold k. For the first category, P(y > k − 1) is the constant 1.
    """
    count = len(above) + 1
    signs = np.eye(count, count - 1, -1) - np.eye(count, count - 1)
    shares = [Share(sp.kron(weights, sp.csr_matrix(signs[:, [k]]), "csr"), above[k]) for k in range(count - 1)]
    sums = Sums.of(shares)
    certain = np.kron(weights @ np.ones(weights.shape[1]), np.eye(count)[0])
    return replace(sums, values=sums.values + certain)


def _refuse_comparison(analysis: Analysis, averaging: Averaging, alternatives: int) -> None:
    if averaging.compare is None:
        return
    if alternatives < 2:
        raise Error(
            "compare= needs two or more averages to compare. Give several values in at=, such as "
            "at={'arm': ['placebo', 'drug']}, or a column with several levels in by=."
        )
    is_plain_probability = _is_probability(analysis) and averaging.slope is None and not averaging.total
    if averaging.compare == "odds_ratio" and not is_plain_probability:
        raise Error("compare='odds_ratio' is for means of probabilities. Use compare='ratio' or 'difference'.")


def _compared(sums: Sums, later: np.ndarray, first: np.ndarray, compare: Comparison) -> Sums:
    """g(later) − g(first), where g is the identity, the logarithm or the logit."""
    means = sums.values
    with np.errstate(divide="ignore", invalid="ignore"):
        if compare == "difference":
            scaled = means
            slopes = np.ones(len(means))
        elif compare == "ratio":
            if np.any((means[later] * means[first] < 0) & sums.estimable[later] & sums.estimable[first]):
                raise Error("compare='ratio' needs averages of one sign, and these differ. Use compare='difference'.")
            scaled = np.log(np.abs(means))
            slopes = 1 / means
        else:
            scaled = special.logit(means)
            slopes = 1 / (means * (1 - means))
        values = scaled[later] - scaled[first]
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    entries = np.column_stack([slopes[later], -slopes[first]]).ravel()
    columns = np.column_stack([later, first]).ravel()
    jacobian = sp.csr_matrix((entries, columns, 2 * np.arange(len(later) + 1)), (len(later), len(means)))
    compared = sums.combined(jacobian, values)
    return replace(compared, separated=compared.separated | ~np.isfinite(values))


def _sums(
    analysis: Analysis, data: Any, wanted: Predictand, averaging: Averaging
) -> tuple[Sums, np.ndarray, list[pd.DataFrame]]:
    """The averages; the sum of each one's weights; and the labels of the groups, the settings and the categories.

    There is an average for each combination of those three, and the groups vary slowest.
    """
    needed = needs(analysis, wanted, ())
    settings = settings_of(averaging.at, needed)
    population = Population.of(analysis, _PURPOSE, data, needed, list(settings))
    group, groups = _groups(population, averaging.by)
    if TRAIT not in settings:
        population.warn_of_mixed_traits(group, f"Keep them apart with by='{TRAIT}', or choose one with at=.")
    repeated = groups.columns.intersection(settings.columns)
    if len(repeated):
        raise Error(f"{listed(repeated)} is in both by= and at=. Put a copy of that column in the data, for by=.")
    _refuse_comparison(analysis, averaging, max(len(settings), len(groups)))

    weights = population.weights(averaging.weights)
    sizes = np.bincount(group, weights).astype(float)
    if not weights.any() or (not averaging.total and not sizes.all()):
        weightless = listed(_index_of(groups, averaging.total)[sizes == 0]) if averaging.by else "the rows"
        raise Error(f"The weights of {weightless} add up to zero, so there is nothing to average. Leave those out.")
    if not averaging.total:
        weights = weights / sizes[group]
        sizes = np.ones(len(sizes))
    has_weight = weights > 0
    row_count = int(has_weight.sum())

    copies = copies_of(analysis, population.table[has_weight], needed, settings, averaging.slope)
    refuse_incomplete(_PURPOSE, copies.table, needed)
    new = new_rows(analysis, copies.table, wanted, period=row_count)
    cells = None
    if averaging.slope is not None:  # a row's two copies share a cell, so that their higher terms cancel
        moved_up = cells_of(new, analysis.model.random_width)[: len(copies.table) // 2]
        cells = np.tile(moved_up, 2)
    responses = responses_of(analysis, new, wanted.random, cells)

    copy, row = np.divmod(np.arange(len(copies.table)), row_count)
    average_of_row = group[has_weight][row] * len(settings) + copy % len(settings)
    shape = (len(groups) * len(settings), len(row))
    row_weights = weights[has_weight][row] * copies.factors
    summing = sp.csr_matrix((row_weights, (average_of_row, np.arange(len(row)))), shape)
    if is_ordinal(analysis):
        declared, occurring = categories_of(analysis)
        categories = pd.DataFrame({"category": declared[occurring]})
        sums = _of_categories(summing, responses)
    else:
        categories = pd.DataFrame(index=range(1))
        sums = Sums.of([Share(summing, responses[0])])
    return sums, sizes.repeat(len(settings) * len(categories)), [groups, settings, categories]


def average(analysis: Analysis, data: Any, wanted: Predictand, averaging: Averaging, options: Options) -> pd.DataFrame:
    """The averages, or their comparisons: of each setting with the first, or else of each group with the first."""
    analysis.formula_design(_PURPOSE)  # refuses a fit from matrices
    wanted = replace(wanted, response=not is_normal(analysis))
    sums, sizes, (groups, settings, categories) = _sums(analysis, data, wanted, averaging)
    index = _index_of(_crossed(_crossed(groups, settings), categories), averaging.total)

    if averaging.compare is None:
        table = error_table(analysis, sums, wanted.random, options, index)
        if averaging.slope is None:
            table = with_bounded_limits(analysis, table, sizes)
    else:
        numbers = np.arange(len(sums)).reshape(len(groups), len(settings), len(categories))
        axis = 1 if len(settings) > 1 else 0
        later = np.delete(numbers, 0, axis).ravel()
        first = np.take(numbers, np.zeros(numbers.shape[axis] - 1, int), axis).ravel()
        compared = _compared(sums, later, first, averaging.compare)
        table = error_table(analysis, compared, wanted.random, options, index[later])
        if averaging.compare != "difference":
            table = _exponentiated(table)
        elif _is_probability(analysis) and averaging.slope is None and "lower" in table:
            table["lower"] = np.maximum(table["lower"].to_numpy(), -sizes[first])
            table["upper"] = np.minimum(table["upper"].to_numpy(), sizes[later])

    is_tested = averaging.compare is not None or averaging.slope is not None
    columns = ["estimate", *ERRORS, *(TEST if is_tested else ())]
    table = table[[column for column in columns if column in table]]
    if not is_normal(analysis):
        table.attrs["scale"] = "response"
    return table


def _exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    if "se" not in table:
        return table.assign(estimate=np.exp(table["estimate"]))
    ratios = as_ratios(table, 1.0)
    return ratios.assign(mse=ratios["se"] ** 2)
