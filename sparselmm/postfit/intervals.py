"""Tables of estimates with their errors, tests and intervals.

`inference/mse_components.py` defines Ψ and W, and Ψ̂ is Ψ at θ̂.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy import special

from ..errors import warn
from ..inference.estimates import Estimates
from ..inference.estimators.choices import (
    degrees_of_freedom,
    error_variance,
    estimator_for,
    mixture_of,
    mse_errors,
    sampling_error,
)
from ..inference.mean_squares import mean_ml_score
from ..inference.options import Options
from ..inference.question import Question
from ..inference.request import Request
from ..inference.weak_variances import error_distribution

NORMAL_DF = 1e12
_TEST_COLUMNS = ["estimate", "se", "df", "t", "p", "lower", "upper"]
_TEST_INDEX = pd.Index(_TEST_COLUMNS)  # Making it anew would take half of a small table's time.
_NOTABLE_BIAS = 0.1  # of an MSE: it shortens an interval by a twentieth
_NEGLIGIBLE_VARIANCE = 1e-3  # of the MSE


def t_quantile(df: np.ndarray, probability: float) -> np.ndarray:
    """Student's quantile. Below one degree of freedom Satterthwaite's formula has broken down, so one is used."""
    df = np.clip(df, 1, NORMAL_DF)
    if len(df) < 500:
        return special.stdtrit(df, probability)
    # The quantile is so smooth in 1 / df that a polynomial gives it to rounding, a hundred times sooner.
    smooth = df >= 30
    curve = Chebyshev.interpolate(lambda x: special.stdtrit(1 / x, probability), 8, [0, 1 / 30])
    coefficients = np.array(curve.convert(kind=np.polynomial.Polynomial).coef[::-1], float)
    quantiles = np.polyval(coefficients, 1 / df)
    quantiles[~smooth] = special.stdtrit(df[~smooth], probability)
    return quantiles


def t_tail(df: np.ndarray, t: np.ndarray) -> np.ndarray:
    """P(T > t)."""
    return special.stdtr(np.minimum(df, NORMAL_DF), -t)


def _warn_of_ml_bias(request: Request, mse: np.ndarray) -> None:
    """The default leaves out b₁ = ∂Ψ/∂θ′ W E(score), the bias of Ψ̂ that comes from that of θ̂ (equation 30)."""
    if not (request.question.prediction and request.options.variance == "mar" and len(mse)):
        return
    if not request.estimates.likelihood.normal:  # the bias has a closed form only for a normal outcome
        return
    mean_score = mean_ml_score(request.estimates)
    if not mean_score.any():
        return
    parts = request.mse_components
    bias = request.estimates.scale**2 * (mean_score @ parts.root) @ parts.slopes
    largest = np.divide(-bias, mse, out=np.zeros(len(mse)), where=mse > 0).max()
    if largest > _NOTABLE_BIAS:
        warn(
            "ML underestimates the variances in a sample this small, and the default's MSEs do not allow for that. "
            f"The missing term would add up to {largest:.0%} to them. Fit by REML, or use variance='prasad-rao'."
        )


def _columns(request: Request, test: bool = False) -> dict[str, np.ndarray]:
    """Each target's estimate, MSE, standard error, limits and df; and with `test`, its `t` and `p`.

    The limits and the p-value come from one distribution of the error: a scaled t, or the estimator's own mixture.
    """
    estimate = request.question.estimate(request.estimates)
    mse = error_variance(request)
    se = np.sqrt(mse)
    df = degrees_of_freedom(request)
    probability = (1 + request.options.level) / 2
    mixture = mixture_of(request)
    _warn_of_ml_bias(request, mse)
    error = error_distribution(request, mse, df)
    if mixture is None:
        above = error.scale * t_quantile(error.df, probability)
        below = -above
    else:
        below = np.where(se > 0, mixture.quantile(1 - probability), se)
        above = np.where(se > 0, mixture.quantile(probability), se)
    columns = {
        "estimate": estimate,
        "mse": mse,
        "se": se,
        "lower": estimate + below,
        "upper": estimate + above,
        "df": df,
    }
    if test:
        columns["t"] = estimate / np.where(se > 0, se, np.nan)
        tail = t_tail(error.df, np.abs(estimate) / np.where(error.scale > 0, error.scale, np.nan))
        if mixture is not None:
            zero = -np.nan_to_num(estimate)
            tail = np.where(np.isnan(tail), tail, np.minimum(mixture.below(zero), mixture.above(zero)))
        columns["p"] = 2 * tail
    return columns


def inference_table(estimates: Estimates, question: Question, options: Options, index: pd.Index | None) -> pd.DataFrame:
    """With a two-sided test that each target is zero."""
    request = Request(estimates, question, options)
    columns = _columns(request, test=True)
    values = np.column_stack([columns[name] for name in _TEST_COLUMNS])
    table = pd.DataFrame(values, index, _TEST_INDEX.copy(), copy=False)
    table.attrs["sampling_error"] = sampling_error(request)
    return table


def _reliability(request: Request, mse: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """1 − MSE / variance, or zero if the variance is. One that has stopped just short of zero counts as zero."""
    has_variance = prior > 0
    if request.centre is not request.estimates:
        has_variance &= ~(prior < _NEGLIGIBLE_VARIANCE * mse)
    reliability = 1 - np.divide(mse, prior, out=np.ones(len(prior)), where=has_variance)
    if estimator_for(request).mixture:
        return np.maximum(reliability, 0)
    return reliability


def prediction_columns(
    estimates: Estimates, question: Question, options: Options, prior: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], float]:
    """The columns of `prediction_table`, and its sampling error."""
    if options.variance is None:
        return {"estimate": question.estimate(estimates)}, 0.0
    request = Request(estimates, question, options)
    columns = _columns(request)
    if prior is not None:
        columns["reliability"] = _reliability(request, columns["mse"], prior)
    monte_carlo_errors = mse_errors(request)
    if monte_carlo_errors is not None:
        columns["mse_error"] = monte_carlo_errors
    return columns, sampling_error(request)


def prediction_table(
    estimates: Estimates,
    question: Question,
    options: Options,
    index: pd.Index | None,
    prior: np.ndarray | None = None,
) -> pd.DataFrame:
    """`estimate`, `mse`, `se`, `lower`, `upper` and `df`; with `variance=None`, the estimates alone.

    `prior` holds the targets' variances, for a column `reliability`: 1 - MSE / variance, or zero if the variance is.
    """
    columns, monte_carlo_bound = prediction_columns(estimates, question, options, prior)
    table = pd.DataFrame(columns, index, copy=False)
    table.attrs["sampling_error"] = monte_carlo_bound
    return table
