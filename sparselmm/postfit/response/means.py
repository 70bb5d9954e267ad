"""Least-squares means on the scale of the response, and their linear approximations, which are what is compared.

`targets` defines η, h and F.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import Error
from ...families.ordinal import Ordinal
from ...inference.options import Options
from ..analysis import Analysis
from ..intervals import inference_table
from ..means.averaging import contrasted
from ..means.least_squares import Means, emmeans
from .fitted_family import Scale, categories_of, family_of, is_normal, is_ordinal
from .normal_averages import probability_between
from .targets import BEYOND_FAR, finite, response_table


def needs_inverse_link(analysis: Analysis, scale: Scale) -> bool:
    """Whether means on this scale differ from the model's own. The two scales of a normal outcome are the same."""
    if scale == "link" or not is_normal(analysis):
        return scale == "response"
    outcome = analysis.formula_design("emmeans").coding.formula.outcome
    if outcome.kind != "name":
        raise Error(
            f"scale='response' undoes the link of glmm(), and not a transformation such as '{outcome.label}'. Leave "
            "it out. For an outcome log(y), differences(ratio=True) compares geometric means."
        )
    return False


def _less_threshold(means: Means, number: int) -> Means:
    """Each mean less the threshold of this number. The thresholds are the first coefficients."""
    count = len(means.labels)
    threshold = sp.csr_matrix((np.ones(count), (np.arange(count), np.full(count, number))), means.fixed.shape)
    return replace(means, fixed=means.fixed - threshold)


def means_on_scale(analysis: Analysis, means: Means, scale: Scale, options: Options) -> pd.DataFrame:
    """On the response scale, h(η̂) with the delta method's error. The limits, `t` and `p` come from those of η."""
    if not needs_inverse_link(analysis, scale):
        table = emmeans(analysis, means, options)
    elif is_ordinal(analysis):
        question = _less_threshold(means, 0).question(analysis, options)
        results = response_table(analysis, question, options, averaged=False)
        means = replace(means, labels=means.labels.iloc[results.index].reset_index(drop=True))
        results = results.reset_index(drop=True).assign(t=np.nan, p=np.nan)
        table = means.labelled(results[["category", "estimate", "se", "df", "t", "p", "lower", "upper"]])
    else:
        question = means.question(analysis, options)
        results = inference_table(analysis.estimates, question, options, None)
        transformed = response_table(analysis, question, options, averaged=False)
        for column in ("estimate", "se", "lower", "upper"):
            results[column] = transformed[column]
        table = means.labelled(results)
    if not is_normal(analysis):
        table.attrs["scale"] = scale
    return table


class _Responses(NamedTuple):
    """Responses as functions of some linear predictors.

    Attributes:
        predictors: The linear predictors. The first of them belong to the cells, in their order.
        values, labels: (responses,) The cells vary fastest.
        slopes: (responses, predictors) The derivatives of the values.
    """

    predictors: Means
    values: np.ndarray
    labels: pd.DataFrame
    slopes: sp.csr_matrix


def linearised(analysis: Analysis, means: Means, logarithm: bool) -> Means:
    """The tangent of each mean's h(η), or of its logarithm, at the estimates: g(τ̂) + g′(τ̂)(τ − τ̂).

    A contrast of these linear functions has the right estimate, and the delta method's error. An ordinal fit has a
    mean for each category that occurs, which varies slowest. A separated mean is a constant, such as 0 or 1.
    """
    responses = _of_categories(analysis, means) if is_ordinal(analysis) else _of_means(analysis, means)
    predictors = responses.predictors
    values = responses.values
    slopes = responses.slopes
    if logarithm:
        with np.errstate(divide="ignore"):
            slopes = sp.diags(np.where(values > 0, 1 / values, 0)) @ slopes
            values = np.log(values)

    eta = predictors.estimate(analysis)
    count = len(means.labels)
    cell_eta = np.tile(eta[:count], len(values) // count)
    slopes = sp.diags(1.0 * np.isfinite(cell_eta)) @ slopes
    constants = values - slopes @ (finite(eta) - predictors.offsets)
    return replace(
        means,
        labels=responses.labels,
        fixed=contrasted(slopes, predictors.fixed),
        random=contrasted(slopes, predictors.random),
        offsets=np.where(np.isnan(cell_eta), 0, constants),
        unseen=np.isnan(cell_eta),
        separated=np.isinf(cell_eta),
    )


def _of_means(analysis: Analysis, means: Means) -> _Responses:
    """h(η) of each cell."""
    family = family_of(analysis)
    eta = finite(means.estimate(analysis))
    return _Responses(means, family.mean(eta), means.labels, sp.diags(family.mean_slope(eta), format="csr"))


def _of_categories(analysis: Analysis, means: Means) -> _Responses:
    """P_k = F(−x_k) − F(−x_(k−1)) of each cell, where the predictors x_k are η less threshold k."""
    family = family_of(analysis)
    assert isinstance(family, Ordinal)
    categories, occurring = categories_of(analysis)
    count = len(means.labels)
    threshold_count = len(occurring) - 1
    cells = np.arange(count)
    copies = np.tile(cells, threshold_count)
    predictors = means.combined(sp.identity(count, format="csr")[copies], means.labels.iloc[copies])
    less_thresholds = [_less_threshold(means, number).fixed for number in range(threshold_count)]
    predictors = replace(predictors, fixed=sp.vstack(less_thresholds, "csr"))

    distances = -finite(predictors.estimate(analysis))
    ends = np.full(count, BEYOND_FAR)
    values = probability_between(family.latent, np.append(-ends, distances), np.append(distances, ends))
    density = np.exp(family.latent.log_pdf(distances))
    slopes = sp.diags([-density, density], [0, -count], (len(values), len(distances)), "csr")
    labels = means.labels.iloc[np.tile(cells, len(occurring))].reset_index(drop=True)
    labels.insert(labels.shape[1], "category", categories[np.repeat(occurring, count)], allow_duplicates=True)
    return _Responses(predictors, values, labels, slopes)
