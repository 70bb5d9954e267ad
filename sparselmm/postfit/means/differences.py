"""Differences of least-squares means, with tests of superiority, non-inferiority and equivalence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import Error
from ...inference.estimators.choices import error_variance, mixture_of
from ...inference.integrated.mixture import Mixture
from ...inference.options import Options
from ...inference.question import Question
from ...inference.request import Request
from ...labels.values import as_list, as_numbers
from ...runtime.limits import claim
from ..analysis import Analysis
from ..intervals import inference_table
from ..response.fitted_family import Scale, as_ratios, is_normal, log_base, named_family, ratio_name
from ..response.means import linearised, needs_inverse_link
from .contrast_weights import cell_named, sums_to_zero, warn_of_list_order, weights_on_cells
from .least_squares import Means
from .margins import warn_of_ratio_scale, warn_of_scale
from .multiplicity import Adjustment, Alternative, adjusted, multiplied


@dataclass(frozen=True)
class Comparison:
    """Which means are compared and how, as `Fit.differences` describes it."""

    reference: Any = None
    adjust: Adjustment | None = None
    alternative: Alternative = "two-sided"
    null: float = 0.0
    equivalence: Sequence[float] | None = None
    ratio: bool = False
    contrasts: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        if self.contrasts is not None:
            if not self.contrasts:
                raise Error("contrasts= is empty. Name each contrast, as in {'trend': [-1, 0, 1]}.")
            if self.reference is not None:
                raise Error("contrasts= says which means are compared. Leave reference= out.")
            if self.adjust in ("tukey", "dunnett"):
                raise Error(f"adjust='{self.adjust}' is for pairs of means. With contrasts=, use adjust='holm'.")
        if self.adjust == "tukey" and (self.alternative != "two-sided" or self.reference is not None):
            raise Error(
                "Tukey's adjustment is for two-sided tests of all pairs. Against a reference, use adjust='dunnett'."
            )
        if self.adjust == "dunnett" and self.reference is None:
            raise Error("Dunnett's adjustment compares with one level: give it as reference=.")
        if not np.isfinite(self.null) or (self.ratio and self.null < 0):
            raise Error(f"null cannot be {self.null!r}. Give a finite number; for a ratio, a positive one such as 0.8.")
        if self.equivalence is None:
            return
        if self.null or self.alternative != "two-sided" or self.adjust in ("tukey", "dunnett"):
            raise Error(
                "equivalence= sets both one-sided tests itself. Leave out null= and alternative=, and adjust only by "
                "'holm' or 'bonferroni'."
            )
        limits = as_numbers(as_list(self.equivalence))
        least = 0 if self.ratio else -np.inf
        if len(limits) != 2 or not least < limits[0] < limits[1] < np.inf:
            example = "(0.8, 1.25) for a ratio" if self.ratio else "(-2, 2)"
            raise Error(f"equivalence cannot be {self.equivalence!r}. Give (low, high), such as {example}.")

    @property
    def plain(self) -> bool:
        """Whether each difference has the usual two-sided test of zero."""
        return self.adjust is None and self.alternative == "two-sided" and not self.null and self.equivalence is None

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1


@dataclass(frozen=True)
class _Contrasts:
    """The differences that are reported.

    Attributes:
        weights: (contrasts, means) For a pair, 1 and −1.
        family: (contrasts,) The number of the contrast's level of `by`.
        labels: (contrasts, columns) The first columns of the table.
    """

    weights: sp.csr_matrix
    family: np.ndarray
    labels: pd.DataFrame


def _families(labels: pd.DataFrame, factors: int) -> np.ndarray:
    """(means,) The number of each mean's level of `by`, whose rows are adjacent."""
    by = labels.iloc[:, factors:]
    starts_family = (by != by.shift()).any(axis=1).to_numpy()
    return np.cumsum(starts_family)


def _pairs(labels: pd.DataFrame, factors: int, reference: Any) -> _Contrasts:
    """Within each level of `by`: each later mean less each earlier, or all less the `reference`."""
    family = _families(labels, factors)
    if reference is None:
        _, starts, sizes = np.unique(family, return_index=True, return_counts=True)
        claim(200.0 * float(sizes @ sizes), "All pairs of levels", "Give a reference level.")
        by_family = [start + np.array(np.triu_indices(size, 1)) for start, size in zip(starts, sizes, strict=True)]
        right, left = np.hstack(by_family)
    else:
        is_reference = cell_named(labels.iloc[:, :factors], reference, "The reference")
        reference_row = np.full(family[-1] + 1, -1)
        reference_row[family[is_reference]] = np.flatnonzero(is_reference)
        left = np.flatnonzero(~is_reference & (reference_row[family] >= 0))
        right = reference_row[family[left]]

    pair_labels = labels.iloc[left].reset_index(drop=True)
    subtracted = labels.iloc[right, :factors]
    if factors == 1:
        references = subtracted.iloc[:, 0].to_numpy()
    else:
        references = list(subtracted.itertuples(index=False, name=None))
    pair_labels.insert(factors, "reference", references, allow_duplicates=True)
    cells = sp.identity(len(labels), format="csr")
    return _Contrasts(cells[left] - cells[right], family[left], pair_labels)


def _given_contrasts(labels: pd.DataFrame, factors: int, given: Mapping[Any, Any], ratio: bool) -> _Contrasts:
    """Each of the user's contrasts within each level of `by`."""
    family = _families(labels, factors)
    _, starts = np.unique(family, return_index=True)
    blocks = []
    for start in starts:
        cells = labels.iloc[family == family[start], :factors]
        block = []
        for name, written in given.items():
            weights = weights_on_cells(cells, name, written)
            if ratio and not sums_to_zero(weights):
                raise Error(f"The weights of '{name}' do not sum to zero, so it is no ratio. Leave ratio= out.")
            if start == starts[0]:
                warn_of_list_order(cells, name, written, weights)
            block.append(weights)
        blocks.append(sp.csr_matrix(np.array(block)))
    first_of_family = np.repeat(starts, len(given))
    contrast_labels = labels.iloc[first_of_family, factors:].reset_index(drop=True)
    contrast_labels.insert(0, "contrast", list(given) * len(starts), allow_duplicates=True)
    return _Contrasts(sp.block_diag(blocks, "csr"), family[first_of_family], contrast_labels)


def _tested(
    table: pd.DataFrame, request: Request, contrasts: _Contrasts, comparison: Comparison, margins: np.ndarray
) -> pd.DataFrame:
    """The table with the tests and limits that were asked for. Each level of `by` is a family of its own.

    t = (estimate − margin) / se. Equivalence is shown if both one-sided tests reject (Schuirmann 1987), so its p is
    that of the smaller t.
    """
    estimate = table["estimate"].to_numpy()
    se = table["se"].to_numpy()
    df = table["df"].to_numpy()
    t_by_margin = (estimate - margins[:, None]) / np.where(se > 0, se, np.nan)
    if comparison.equivalence is None:
        t = t_by_margin[0]
        evidence = {"two-sided": np.abs(t), "greater": t, "less": -t}[comparison.alternative]
    else:
        t = np.minimum(t_by_margin[0], -t_by_margin[1])
        evidence = t

    adjust = comparison.adjust
    level = request.options.level
    p = np.full(len(t), np.nan)
    critical = np.zeros(len(t))
    for family in np.unique(contrasts.family):
        rows = np.flatnonzero((contrasts.family == family) & np.isfinite(t))
        means = len(np.unique(contrasts.weights[rows].indices))
        correlation = None
        if adjust == "dunnett" and len(rows) > 1:
            correlation = _correlation(request, rows)
        p[rows], critical[rows] = adjusted(
            evidence[rows], df[rows], comparison.sides, level, adjust, means, correlation
        )
        if comparison.equivalence is not None:  # its limits are two-sided, but its tests are one-sided
            p[rows], _ = adjusted(evidence[rows], df[rows], 1, level, adjust, means, correlation)

    below = np.inf if comparison.alternative == "less" else critical * se
    above = np.inf if comparison.alternative == "greater" else critical * se
    return table.assign(t=t, p=p, lower=estimate - below, upper=estimate + above)


def _tested_on_mixture(
    table: pd.DataFrame,
    mixture: Mixture,
    level: float,
    contrasts: _Contrasts,
    comparison: Comparison,
    margins: np.ndarray,
) -> pd.DataFrame:
    """The same p and limits, for an estimator whose errors are not Student's."""
    if comparison.adjust in ("tukey", "dunnett"):
        raise Error(f"adjust='{comparison.adjust}' is for t statistics. With variance='integrated', use adjust='holm'.")
    estimate = table["estimate"].to_numpy()
    alternative = comparison.alternative
    p_greater = mixture.below(margins[0] - estimate)
    p_less = mixture.above(margins[-1] - estimate)
    if comparison.equivalence is not None:
        unadjusted = np.maximum(p_greater, p_less)
    elif alternative == "two-sided":
        unadjusted = 2 * np.minimum(p_greater, p_less)
    else:
        unadjusted = p_greater if alternative == "greater" else p_less

    p, lower, upper = np.full((3, len(table)), np.nan)
    for family in np.unique(contrasts.family):
        rows = np.flatnonzero((contrasts.family == family) & table["t"].notna())
        tail = (1 - level) / comparison.sides
        if comparison.adjust:
            tail /= max(len(rows), 1)
        p[rows] = multiplied(unadjusted[rows], comparison.adjust)
        lower[rows] = -np.inf if alternative == "less" else mixture.quantile(tail)[rows]
        upper[rows] = np.inf if alternative == "greater" else mixture.quantile(1 - tail)[rows]
    return table.assign(p=p, lower=estimate + lower, upper=estimate + upper)


def _correlation(request: Request, rows: np.ndarray) -> np.ndarray:
    """The correlations between the errors of these differences."""
    question: Question = request.question
    subset = replace(question, rows=question.rows[rows], estimable=question.estimable[rows])
    covariance = error_variance(Request(request.estimates, subset, request.options, joint=True))
    se = np.sqrt(covariance.diagonal())
    return covariance / se[:, None] / se


def _with_separation(
    analysis: Analysis, means: Means, combined: Means, weights: sp.csr_matrix, options: Options
) -> tuple[Question, pd.DataFrame]:
    """The question and its table, where some means may be at an end of their range.

    On the scale of the link, two means that run to the same infinity have a difference only if the remaining rows
    estimate it. On that of the response, such a mean is a constant: a difference from it has a value, but no Wald test.
    """
    if means.separated is None:
        eta = means.estimate(analysis)
        directions = np.where(np.isinf(eta), np.sign(eta), 0)
        pulls = weights.sign() @ sp.diags(directions)  # 1 where a mean takes its contrast to +∞, and −1 to −∞
        run_together = ((pulls > 0).getnnz(axis=1) > 0) & ((pulls < 0).getnnz(axis=1) > 0)
        undecided = run_together & np.isinf(combined.estimate(analysis))
        question = replace(combined, unseen=combined.unseen | undecided).question(analysis, options)
        return question, inference_table(analysis.estimates, question, options, None)

    untested = abs(weights) @ means.separated > 0
    is_finite = np.isfinite(combined.offsets)  # the logarithm of a mean of zero is not
    combined_finite = replace(combined, offsets=np.where(is_finite, combined.offsets, 0))
    question = combined_finite.question(analysis, options)
    estimate = question.estimate(analysis.estimates) + np.where(is_finite, 0, combined.offsets)
    question = replace(question, estimable=question.estimable & ~untested)
    return question, inference_table(analysis.estimates, question, options, None).assign(estimate=estimate)


def differences(
    analysis: Analysis, means: Means, factors: int, comparison: Comparison, scale: Scale, options: Options
) -> pd.DataFrame:
    """Compare the means across their first `factors` variables, within each level of the others."""
    on_response = needs_inverse_link(analysis, scale)
    if comparison.equivalence is None:
        limits = None
        margins = as_numbers([comparison.null])
    else:
        limits = tuple(as_list(comparison.equivalence))
        margins = as_numbers(list(limits))
    if comparison.ratio:
        unit = 1.0 if on_response else log_base(analysis, "ratio=True")
        margins = np.log(np.where(margins == 0, 1, margins)) / unit  # null=0 stands for a ratio of 1
    if is_normal(analysis):
        warn_of_scale(analysis.formula_design().coding.formula.outcome, margins, comparison.ratio)
    elif comparison.ratio or (not on_response and ratio_name(analysis)):
        warn_of_ratio_scale("the link", 1.0, margins, comparison.ratio)

    if on_response:
        means = linearised(analysis, means, logarithm=comparison.ratio)
    if comparison.contrasts is None:
        contrasts = _pairs(means.labels, factors, comparison.reference)
    else:
        contrasts = _given_contrasts(means.labels, factors, comparison.contrasts, comparison.ratio)
    combined = means.combined(contrasts.weights, contrasts.labels)
    if analysis.model.basis.diverging is None:
        question = combined.question(analysis, options)
        table = inference_table(analysis.estimates, question, options, None)
    else:
        question, table = _with_separation(analysis, means, combined, contrasts.weights, options)
    if not comparison.plain:
        request = Request(analysis.estimates, question, options)
        table = _tested(table, request, contrasts, comparison, margins)
        mixture = mixture_of(request)
        if mixture is not None:
            table = _tested_on_mixture(table, mixture, options.level, contrasts, comparison, margins)
    if comparison.ratio:
        table = as_ratios(table, unit)

    table = combined.labelled(table)
    if not comparison.plain or comparison.ratio:
        table.attrs["comparison"] = asdict(replace(comparison, equivalence=limits, contrasts=None))
        del table.attrs["comparison"]["contrasts"]  # the table's first column names them
    if not is_normal(analysis):
        table.attrs["scale"] = scale
        if comparison.ratio:
            has_risks = on_response and named_family(analysis).link != "log"
            table.attrs["ratio"] = "risk ratio" if has_risks else ratio_name(analysis)
    return table
