"""The choices of `variance=` for a fit with survey weights. θ̂ and W are those of the unweighted model.

W is the covariance of θ̂. Γ = 𝔣W𝔣′, where 𝔣 holds the derivatives of the predictions by θ.
"""

from __future__ import annotations

import numpy as np

from ..engine.information import expected_with_error
from ..errors import Error
from ..inference.estimators.bias import first_order_bias
from ..inference.request import Estimator, Request
from ..linalg.dense.roots import inverse_root
from .pseudo_blup import PseudoBlup, products


def _variance(request: Request) -> np.ndarray:
    """The MSEs of You and Rao's predictor, or their whole matrix.

    `pseudo_blup` defines g₁, g₂ and g₃. With c twice the covariance of the errors behind g₁ and g₂, and b θ̂'s bias:

        "gls"          g₁ + g₂ + c, which is exact at known θ;
        "mar"          g₁ + g₂ + c + Γ + g₃, less the slope of g₁ + g₂ + c along b if the likelihood is adjusted;
        "prasad-rao"   g₁ + g₂ + 2g₃, less the slope of g₁ along b. This is You and Rao's own.
    """
    survey = request.estimates.substitute
    assert isinstance(survey, PseudoBlup)
    centre = request.centre
    joint = request.joint
    theta = centre.theta
    rows = request.question.rows
    unobserved = request.question.unobserved
    estimator = request.options.variance

    g1, g2, between = survey.errors(theta, rows, joint)
    mse = g1 + g2
    if unobserved:
        mse = mse + unobserved.value
    if estimator == "gls":
        return mse + between
    if estimator == "mar":
        W_root = request.root
        sensitivities = survey.sensitivities(theta, rows, W_root)
        Gamma = products(sensitivities, sensitivities, joint)
        mse = mse + between + Gamma + survey.g3(theta, rows, W_root, joint)
        if not centre.likelihood.adjusted:
            return mse
    else:
        information = expected_with_error(centre.solution, np.eye(2), request.options.sampling, fixed=False)
        W_root = inverse_root(information.matrix)
        mse = mse + 2 * survey.g3(theta, rows, W_root, joint)

    bias = first_order_bias(centre, W_root)
    slopes = survey.errors_along(theta, rows, bias.first, joint)
    slope_along_bias = sum(slopes) if estimator == "mar" else slopes.g1
    mse = mse - slope_along_bias
    if unobserved:
        mse = mse - unobserved.along(bias)
    return mse


class SurveyWeighted(PseudoBlup):
    """You and Rao's predictor, with the estimators of its error."""

    def estimator(self, name: str) -> Estimator:
        if name not in ("mar", "gls", "prasad-rao"):
            raise Error(
                f"variance='{name}' is not defined with survey weights. Use variance='mar', 'gls' or 'prasad-rao'."
            )
        return Estimator(_variance, fixed=name != "prasad-rao", sampling_error=lambda request, _: request.w.error)
