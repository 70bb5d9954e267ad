"""The choices of `variance=`. A general one needs one entry here, and a field's own one line in `api/fields.py`.

`mse_components.py` defines Ψ, Γ and Λ, and `kenward_roger.py` defines the bias b₁.
"""

from __future__ import annotations

import importlib
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import Error, choice, warn
from ..clusters import between_within
from ..integrated.mixture import Mixture
from ..mse_components import MSEComponents
from ..options import SANDWICHES
from ..request import Estimator, Request
from . import kenward_roger
from .bias import first_order_bias
from .bootstrap import bootstrap, bootstrap_error
from .sandwich import sandwich


def mar(request: Request) -> np.ndarray:
    """Ψ + Γ + Λ: the paper's equation 19 for fixed effects, and equation 33 for predictions.

    An adjusted likelihood biases θ̂ by as much as Λ allows for. Its predictions therefore take off b₁ (equation 30).
    """
    estimates = request.centre
    components = request.mse_components
    mse = components.psi + components.gamma + components.lambda_
    if estimates.likelihood.adjusted and request.question.prediction:
        return mse - components.along(first_order_bias(estimates, request.root))
    return mse


def _gls(request: Request) -> np.ndarray:
    """Ψ: equations 5 and 28."""
    return request.mse_components.psi


def _mar_asymptotic(request: Request) -> np.ndarray:
    """Ψ + Γ: equation 10, and Lemma 5(e) for predictions."""
    return request.mse_components.psi + request.mse_components.gamma


# In the order in which `compare_variances` shows them.
ESTIMATORS: dict[Any, Estimator] = {
    "gls": Estimator(_gls, description="variance components taken as known"),
    "kr": Estimator(kenward_roger.first_order, kenward_roger=True, description="first-order Kenward-Roger"),
    "kr1997": Estimator(kenward_roger.of_1997, kenward_roger=True, description="Kenward and Roger, 1997"),
    "kr2009": Estimator(kenward_roger.of_2009, kenward_roger=True, description="Kenward and Roger, 2009"),
    "mar-asymptotic": Estimator(_mar_asymptotic, description="large-sample, data missing at random"),
    "mar": Estimator(mar, description="valid for data missing at random"),
    **{kind: replace(sandwich(kind), description="cluster-robust") for kind in SANDWICHES},
    "bootstrap": Estimator(bootstrap, sampling_error=bootstrap_error, description="parametric bootstrap"),
    "integrated": Estimator(
        lambda request: request.integrated.variance,
        degrees_of_freedom=lambda request: np.full(len(request.question), np.inf),
        sampling_error=lambda request, _: request.integrated.sampling_error,
        mixture=True,
        description="averaged over the variance components",
    ),
}


def add_estimator(name: str, estimator: Estimator, *, after: str) -> None:
    """Put a field's estimator into `ESTIMATORS`, just behind the one named `after`."""
    entries = list(ESTIMATORS.items())
    entries.insert(list(ESTIMATORS).index(after) + 1, (name, estimator))
    ESTIMATORS.clear()
    ESTIMATORS.update(entries)


def estimator_for(request: Request) -> Estimator:
    """The estimator that the options name. One that does not exist for these targets is refused."""
    if request.options.variance not in ESTIMATORS:
        # A Dask worker has loaded only what its task refers to, so the fields may not have registered there yet.
        importlib.import_module("sparselmm.api")
    name = choice("variance", request.options.variance, ESTIMATORS)
    substitute = request.estimates.substitute
    estimator: Estimator = ESTIMATORS[name] if substitute is None else substitute.estimator(name)
    prediction = request.question.prediction
    is_defined = estimator.predictions if prediction else estimator.fixed
    if not is_defined:
        made = "fixed effects" if prediction else "predictions"
        asked = "predictions" if prediction else "fixed effects alone"
        raise Error(f"variance='{name}' is defined for {made}, not for {asked}. Use variance='mar' or 'kr'.")
    return estimator


def _engine_variance(request: Request) -> np.ndarray:
    """The chosen estimator's variance, in the engine's units."""
    estimator = estimator_for(request)
    options = request.options
    estimates = request.estimates
    if request.joint and options.variance == "gls" and estimates.substitute is None:  # needs no W
        return MSEComponents(estimates, request.question, np.zeros((len(estimates.theta), 0)), True).psi
    if estimator.mixture:  # its points take too much memory to keep with the fit
        return estimator.variance(request)
    key = (options.variance, options.information, options.replicates, options.cluster)
    return request.kept(key, lambda: estimator.variance(request))


def error_variance(request: Request) -> np.ndarray:
    """The variances of the errors, or their covariance matrix, in the users' units. NaN marks what is not estimable."""
    question = request.question
    estimates = request.estimates
    if not len(question):
        estimator_for(request)
        return np.zeros((0, 0) if request.joint else 0)
    variance = _engine_variance(request)
    diagonal = variance.diagonal() if request.joint else variance
    largest = np.fmax.reduce(np.abs(diagonal), initial=1e-20)
    negative = diagonal < -1e-10 * largest
    if (negative & question.estimable).any():
        warn(
            f"The corrections of variance='{request.options.variance}' make {negative.sum():,} variance(s) negative, "
            "and those are NaN. variance='mar-asymptotic' is never negative."
        )
    scale = np.where(question.estimable & ~negative, estimates.scale, np.nan)
    if request.joint:
        return variance * scale[:, None] * scale
    return np.where(variance <= 1e-32, 0, variance) * scale**2  # below that is the stand-in for a variance of zero


def mixture_of(request: Request) -> Mixture | None:
    """The distribution of each target less its estimate, where the estimator has one that is not Student's."""
    return request.integrated.mixture() if len(request.question) and estimator_for(request).mixture else None


def sampling_error(request: Request) -> float:
    """The largest relative Monte Carlo error of a variance; 0 if all are exact."""
    estimator = estimator_for(request)
    if not len(request.question) or (request.joint and request.options.variance == "gls"):
        return 0.0
    if estimator.sampling_error is not None:
        return estimator.sampling_error(request, _engine_variance(request))
    if estimator.degrees_of_freedom is not None:  # a sandwich
        return 0.0
    return request.mse_components.sampling_error(_engine_variance(request), request.w.error)


def mse_errors(request: Request) -> np.ndarray | None:
    """Each MSE's Monte Carlo standard error in the users' units, for a fit whose engine samples Ψ; otherwise None."""
    if not request.estimates.sampled:
        return None
    errors = request.mse_components.psi_error() if len(request.question) else None
    errors = np.zeros(len(request.question)) if errors is None else errors
    return np.where(request.question.estimable, errors * request.estimates.scale**2, np.nan)


def has_own_df(request: Request) -> bool:
    """Whether the degrees of freedom are other than Satterthwaite's."""
    return request.options.df not in (None, "satterthwaite") or estimator_for(request).degrees_of_freedom is not None


def degrees_of_freedom(request: Request) -> np.ndarray:
    """Each row's degrees of freedom: those that `df=` names, or the estimator's, or else Satterthwaite's."""
    question = request.question
    chosen = request.options.df
    estimator = estimator_for(request)
    if not len(question):
        return np.zeros(0)
    if chosen is not None and estimator.mixture:
        raise Error(
            "variance='integrated' takes its limits from a mixture, and not from a t distribution. Leave df out."
        )
    if chosen == "containment":
        if question.df is None:
            raise Error("df='containment' is for fixed effects. Leave df out for predictions.")
        df = question.df
    elif chosen == "residual":
        df = np.full(len(question), float(request.estimates.solution.residual_df))
    elif chosen == "between-within":
        df = between_within(request)
    elif estimator.degrees_of_freedom is not None:
        df = estimator.degrees_of_freedom(request)
    else:
        df = request.mse_components.satterthwaite()
    return np.where(question.estimable, df, np.nan)
