"""From questions about linear predictors η to tables of probabilities and means h(η).

h is the inverse link. Given the data, and with the parameters known, η has the mean η̂ and the variance v. Its
distribution is exact for the fitted levels of a fit by quadrature, and is otherwise taken to be normal. The target h(η)
is estimated by its mean M = E h(η). On the scale of the link, the MSE of η̂ is v + e, where e comes from estimating the
parameters. By the law of total variance, and the delta method for that second part,

    MSE = var h(η) + (∂M/∂η̂)² e.

With no random effect in η this is the usual h′(η̂)² e. Since h rises, it carries the limits of η to those of h(η).

An ordinal outcome has thresholds, which the code also calls *cuts*. The probability that it falls below a threshold is
F(threshold − η), where F is the distribution function of a latent residual, and f is its density.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import special

from ...design.rows import Rows
from ...families.ordinal import Ordinal
from ...inference.estimates import Estimates
from ...inference.estimators.choices import error_variance
from ...inference.mse_components import MSEComponents
from ...inference.options import Options
from ...inference.question import Question
from ...inference.request import Request
from ..analysis import Analysis
from ..intervals import prediction_table
from .fitted_family import categories_of, family_of, is_ordinal, profile_of
from .normal_averages import interval_moments, mean_moments, probability_between, with_own_points
from .skewed import skewed_points

FAR = 1e4  # on the scale of the link, this stands for infinity
BEYOND_FAR = 3 * FAR  # this stands for an infinite threshold, which lies beyond even such an η
_LARGEST_SHARE = 0.999  # of P (1 − P), which bounds the variance of a probability


def conditional_variances(estimates: Estimates, question: Question) -> np.ndarray:
    """v, (rows,): the variance of each target given the data, were all the parameters known."""
    if not question.prediction or not len(question):
        return np.zeros(len(question))
    no_directions = np.zeros((len(estimates.theta), 0))
    return np.maximum(MSEComponents(estimates, question, no_directions, joint=False, fixed=False).psi, 0)


def response_table(analysis: Analysis, question: Question, options: Options, averaged: bool = True) -> pd.DataFrame:
    """`prediction_table` on the scale of the response. Its index holds the numbers of the question's rows.

    An ordinal fit is asked about η less the first threshold, and gives a row for each `category`. Unless `averaged`,
    v counts as zero, so that the estimate is h(η̂).
    """
    v = conditional_variances(analysis.estimates, question) if averaged else np.zeros(len(question))
    if is_ordinal(analysis):
        return _category_table(analysis, question, options, v)
    family = family_of(analysis)
    table = prediction_table(analysis.estimates, question, options, None)
    eta = table["estimate"].to_numpy()
    moments = mean_moments(family, finite(eta), v)
    moments = with_own_points(moments, family.mean, finite(eta), skewed_points(analysis, question, v))
    table["estimate"] = np.where(np.isfinite(eta), moments.mean, _inverse_link(analysis, eta))
    if options.variance is None:
        return table
    e = np.maximum(table["mse"].to_numpy() - v, 0)
    table["mse"] = moments.variance + moments.slope**2 * e
    table["se"] = np.sqrt(table["mse"])
    for limit in ("lower", "upper"):
        table[limit] = _inverse_link(analysis, table[limit].to_numpy())
    return table


def finite(eta: np.ndarray) -> np.ndarray:
    """η with ±`FAR` in place of ±∞, and 0 where it is not estimable."""
    return np.nan_to_num(eta, posinf=FAR, neginf=-FAR)


def _inverse_link(analysis: Analysis, eta: np.ndarray) -> np.ndarray:
    family = family_of(analysis)
    with np.errstate(over="ignore"):
        mean = np.exp(eta) if family.link == "log" else family.mean(finite(eta))
    return np.where(np.isnan(eta), np.nan, mean)


def cut_rows(analysis: Analysis) -> Rows:
    """Each threshold less the first, as a row over the engine's columns; so the first row is zero.

    Those differences are the family's own parameters ψ, whose columns come just before the outcome's.
    """
    model = analysis.model
    count = len(profile_of(analysis).solved.psi)
    dense = np.zeros((count + 1, model.basis.transform.shape[1]))
    dense[1:, -1 - count : -1] = np.eye(count)
    return Rows(sp.csr_matrix((count + 1, model.random_width + len(model.basis.projection))), dense)


def _less_cut(question: Question, cut: np.ndarray, number: int) -> Question:
    key = None if question.key is None else (question.key, "threshold", number)
    return replace(question, rows=Rows(question.rows.sparse, question.rows.dense - cut), key=key)


def _category_table(analysis: Analysis, question: Question, options: Options, v: np.ndarray) -> pd.DataFrame:
    """P = F(a) − F(b) for each category, where a and b are its upper and lower thresholds less η.

    Let A = E f(a) and B = E f(b). Let e_a, e_b and w be the parameters' shares in the MSEs of a, b and a − b. The
    covariance of a and b from that source is (e_a + e_b − w) / 2, and so

        MSE = var P + A² e_a + B² e_b − AB (e_a + e_b − w).
    """
    estimates = analysis.estimates
    family = family_of(analysis)
    assert isinstance(family, Ordinal)
    categories, occurring = categories_of(analysis)
    cuts = cut_rows(analysis)
    count = len(question)
    above_cuts = [
        prediction_table(estimates, _less_cut(question, cut, number), options, None)
        for number, cut in enumerate(cuts.dense)
    ]

    def by_cut(column: str, at_ends: float) -> np.ndarray:
        """A column of those tables, (categories + 1, rows). The two infinite thresholds get the value `at_ends`."""
        inner = [table[column].to_numpy() for table in above_cuts]
        end = np.full(count, at_ends)
        return np.vstack([end, *inner, end])

    distances = finite(-by_cut("estimate", 0.0))  # each threshold less η̂
    distances[0] = -BEYOND_FAR
    distances[-1] = BEYOND_FAR
    by_category = [
        interval_moments(family.latent, b, a, v, skewed_points(analysis, question, v))
        for b, a in zip(distances[:-1], distances[1:], strict=True)
    ]
    probability, variance, A, B = np.stack(by_category, axis=1)
    columns = {"estimate": probability}

    if options.variance is not None:
        e = np.maximum(by_cut("mse", 0.0) - v, 0)
        e_a = e[1:]
        e_b = e[:-1]
        widths = Rows(cuts.sparse[1:], np.diff(cuts.dense, axis=0))
        of_widths = Question(widths, np.ones(len(widths), bool), question.prediction, clusters=question.clusters)
        w = np.concatenate([[0], error_variance(Request(estimates, of_widths, options)), [0]])[:, None]
        mse = np.maximum(variance + A**2 * e_a + B**2 * e_b - A * B * (e_a + e_b - w), 0)
        lower, upper = _category_limits(family, probability, mse, above_cuts)
        cut_df = by_cut("df", np.inf)
        df = np.minimum(cut_df[1:], cut_df[:-1])
        columns |= {"mse": mse, "se": np.sqrt(mse), "lower": lower, "upper": upper, "df": df}

    eta = above_cuts[0]["estimate"].to_numpy()
    table = pd.DataFrame({"category": categories[np.tile(np.arange(len(categories)), count)]})
    for name, values in columns.items():
        of_every_category = np.full((len(categories), count), np.nan if name == "df" else 0.0)
        of_every_category[occurring] = values
        has_no_value = np.isnan(eta) if name == "estimate" else ~np.isfinite(eta)
        table[name] = np.where(has_no_value, np.nan, of_every_category).T.ravel()
    table.index = pd.Index(np.repeat(np.arange(count), len(categories)))
    table.attrs["sampling_error"] = max(each.attrs["sampling_error"] for each in above_cuts)
    return table


def _category_limits(
    family: Ordinal, probability: np.ndarray, mse: np.ndarray, above_cuts: list[pd.DataFrame]
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper limits, each (categories, rows). `above_cuts` holds the tables of η less each threshold.

    The probabilities of the first and the last category are monotone in one such difference, and take its limits. Any
    other rises and then falls. Its limits are approximate: they are those of the beta distribution with its estimate
    and MSE, at a level that is raised as the t distribution raises it on the scale of the link. That distribution
    has the parameters Pn and (1 − P)n, where its size n is P (1 − P) / MSE − 1.
    """
    first = above_cuts[0]
    last = above_cuts[-1]
    lower = np.empty(probability.shape)
    upper = np.empty(probability.shape)
    lower[0] = family.latent.cdf(-finite(first["upper"].to_numpy()))
    upper[0] = family.latent.cdf(-finite(first["lower"].to_numpy()))
    top = np.full(len(last), BEYOND_FAR)
    lower[-1] = probability_between(family.latent, -finite(last["lower"].to_numpy()), top)
    upper[-1] = probability_between(family.latent, -finite(last["upper"].to_numpy()), top)

    multipliers = [((table["upper"] - table["lower"]) / (2 * table["se"])).to_numpy() for table in above_cuts]
    for k in range(1, len(probability) - 1):
        tail = special.ndtr(-(multipliers[k - 1] + multipliers[k]) / 2)
        mean = probability[k]
        varies = (mse[k] > 0) & (mean > 0) & (mean < 1)
        share = np.divide(mse[k], mean * (1 - mean), out=np.full(len(mean), np.nan), where=varies)
        size = 1 / np.minimum(share, _LARGEST_SHARE) - 1
        lower[k] = np.where(varies, special.betaincinv(mean * size, (1 - mean) * size, tail), mean)
        upper[k] = np.where(varies, special.betaincinv(mean * size, (1 - mean) * size, 1 - tail), mean)
    return lower, upper
