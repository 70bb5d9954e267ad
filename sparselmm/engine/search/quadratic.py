"""Quadratic models of the deviance around θ, from which the search takes its steps.

    deviance(θ + δ) ≈ deviance(θ) + g′δ + δ′Iδ

The gradient g is the likelihood's. The information I is a matter of choice: the expected one, the average one with or
without secant corrections, or the observed one. `information.py` defines those, and the projection 𝒫. There are r
parameters in θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...linalg.dense.roots import inverse_root
from ...linalg.dense.small import least_eigenvalue
from ..information import expected_for_steps, expected_information
from ..interface import AbstractLikelihood
from ..parameters import Parameters
from ..score import Evaluation
from .boundary import Face

_WORTH_RESCALING = 0.01  # a smaller change of scale is left to the Newton step, which can then use the exact Hessian
_MOST_EXCESS = 1e3  # the ratio of a term's observed to its expected sum of squares is trusted up to this
_LEAST = 1e-3  # of the scoring information, to which the observed one is raised in any direction
_LEAST_ROUGH = 0.1  # the same, for a rough observed information
_STEADY = 0.15  # a secant pair is used only if the average information changed by less than this share along it
_PLAUSIBLE = 5.0  # and if the curvature that it shows is within this factor of the average information's


@dataclass(frozen=True)
class Quadratic:
    """The deviance around θ, after Σ has been given its best scale.

    Attributes:
        theta, gradient: (r,).
        deviance: The `objective` there. It is NaN for an iterative engine.
        average: (r, r). The average information.
        expected: (r, r). The data's expected information, where it has a cheap closed form.
        scoring: (r, r). The information for Fisher scoring: the expected one, or a stand-in for it.
        extra: (r, r). The part of `average` and `scoring` that comes from the likelihood's `Adjustment` and from
            the damping.
        rescaled: Whether θ differs from the point that was evaluated.
    """

    theta: np.ndarray
    deviance: float
    gradient: np.ndarray
    average: np.ndarray
    expected: np.ndarray | None
    scoring: np.ndarray
    extra: np.ndarray
    rescaled: bool


def best_scale(likelihood: AbstractLikelihood, evaluation: Evaluation) -> float:
    """The factor s on Σ that minimises the deviance: y′𝒫y over the rank of 𝒫. It costs no factorisation.

    It is 1 if the likelihood has no such closed form or is adjusted, or if the change would be small.
    """
    scale = evaluation.residual_square / evaluation.projecting.residual_df
    worth_rescaling = abs(scale - 1) > _WORTH_RESCALING
    if worth_rescaling and likelihood.scale_in_closed_form and not likelihood.parameters.adjusted:
        return scale
    return 1.0


def objective(likelihood: AbstractLikelihood, evaluation: Evaluation) -> float:
    """The likelihood's objective for sΣ, at the best scale s.

    Under REML that is log|Σ| + log|X′Σ⁻¹X| + rank(𝒫) log s + y′𝒫y / s.
    """
    scale = best_scale(likelihood, evaluation)
    if scale == 1:
        return likelihood.objective(evaluation)
    if not scale > 0:
        return np.inf
    projecting = evaluation.projecting
    return projecting.logdet + projecting.residual_df * np.log(scale) + evaluation.residual_square / scale


def evaluate(likelihood: AbstractLikelihood, theta: np.ndarray) -> Evaluation | None:
    """The equations solved at θ, or None where Σ is numerically singular."""
    try:
        with np.errstate(all="ignore"):
            evaluation = likelihood.at(theta)
            # An iterative engine has no determinant, and so no objective.
            height = evaluation.residual_square if evaluation.engine.sampled else objective(likelihood, evaluation)
    except np.linalg.LinAlgError:
        return None
    return evaluation if np.isfinite(height) else None


def quadratic_at(
    likelihood: AbstractLikelihood,
    evaluation: Evaluation,
    damping: np.ndarray | float = 0.0,
    expected: np.ndarray | None = None,
) -> Quadratic:
    """The quadratic model at the point whose Σ is the evaluation's times the best scale s.

    Rescaling multiplies θ_j by s to its scale power, which is 1 for a variance, ½ for a loading and 0 for a
    correlation. So it divides each derivative by that factor, and whatever is quadratic in y once more by s.

    `damping` is added to every information, to shorten steps in directions where the likelihood is flat.
    `expected` is the expected information of a point nearby, to be used again.
    """
    parameters = likelihood.parameters
    projecting = evaluation.projecting
    scale = best_scale(likelihood, evaluation)
    jacobian = scale**-parameters.scale_powers  # of the evaluated θ by the rescaled θ; it is diagonal
    jacobian_squared = jacobian[:, None] * jacobian

    if expected is None:  # It comes first, since any whole inverse that it takes also serves the traces.
        at_evaluation = expected_for_steps(projecting)
        expected = None if at_evaluation is None else at_evaluation * jacobian_squared
    theta = evaluation.point.theta / jacobian
    traces = projecting.traces * jacobian
    quadratic_forms = evaluation.quadratic_forms * jacobian / scale
    average = evaluation.average * jacobian_squared / scale
    scoring = expected
    if scoring is None:
        scoring = _mimic_expected(parameters, theta, average, traces, quadratic_forms)

    extra = likelihood.adjustment(evaluation.point.theta).information + damping
    of_loadings = _loading_curvature(parameters, evaluation) * jacobian_squared
    gradient = likelihood.gradient(evaluation) if scale == 1 else traces - quadratic_forms
    deviance = np.nan if evaluation.engine.sampled else objective(likelihood, evaluation)
    return Quadratic(
        theta=theta,
        deviance=deviance,
        gradient=gradient,
        average=average + extra + of_loadings,
        expected=expected,
        scoring=scoring + extra + of_loadings,
        extra=extra,
        rescaled=scale != 1,
    )


def _mimic_expected(
    parameters: Parameters, theta: np.ndarray, average: np.ndarray, traces: np.ndarray, quadratic_forms: np.ndarray
) -> np.ndarray:
    """A stand-in for the expected information, (r, r), which is far the better guide a long way from the maximum.

    The average information grows with the residuals. To undo that, each term's part is divided by the ratio of its sum
    of squares y′𝒫Σ_t𝒫y to the expectation tr(𝒫Σ_t), where Σ_t is the term's part of Σ.
    """
    weights = parameters.scale_powers * (theta + 1e-9 * parameters.start)  # so that a variance of zero has a ratio too
    squares = parameters.per_component(weights * quadratic_forms)
    expectations = parameters.per_component(weights * traces)
    excess = np.divide(squares, expectations, out=np.ones(len(expectations)), where=expectations > 1e-18)
    root_excess = np.sqrt(np.clip(excess, 1 / _MOST_EXCESS, _MOST_EXCESS))
    return average / np.outer(root_excess, root_excess)


def _loading_curvature(parameters: Parameters, evaluation: Evaluation) -> np.ndarray:
    """The positive part of what the curvature of LL′, for loadings L, adds to the observed information, (r, r).

    As a factor's loadings shrink, their expected information vanishes and this does not. Without it, steps for a
    factor that the data do not need would grow without bound.
    """
    loadings = parameters.loadings.nonzero()[0]
    curvature = np.zeros((parameters.size, parameters.size))
    if len(loadings) and evaluation.straight_moves:
        block = np.ix_(loadings, loadings)
        values, vectors = np.linalg.eigh(evaluation.curvature()[block])
        curvature[block] = vectors * np.maximum(values, 0) @ vectors.T
    return curvature


def secant_information(recent: Sequence[Quadratic]) -> np.ndarray:
    """The average information, corrected towards the observed one by BFGS updates from the last few gradients.

    For each earlier step δ, I becomes I − (Iδ)(Iδ)′ / δ′Iδ + hh′ / δ′h, so that Iδ = h. The secant h is half of the
    change in the gradient over δ, plus δ times the change in the average information since the middle of that step.
    """
    average = recent[-1].average
    information = average
    for before, after in pairwise(recent):
        delta = after.theta - before.theta
        midway_delta = (before.average + after.average) @ delta / 2
        secant = (after.gradient - before.gradient) / 2 + average @ delta - midway_delta
        I_delta = information @ delta
        squared_length = delta @ midway_delta  # in standard errors
        steady = abs(delta @ (before.average - average) @ delta) < _STEADY * squared_length
        plausible = squared_length / _PLAUSIBLE < delta @ secant < squared_length * _PLAUSIBLE
        if steady and plausible and squared_length > 1e-12:
            information = information - np.outer(I_delta, I_delta) / (delta @ I_delta)
            information += np.outer(secant, secant) / (delta @ secant)
    return information


def newton_information(
    likelihood: AbstractLikelihood, evaluation: Evaluation, local: Quadratic, rough: bool
) -> np.ndarray | None:
    """The observed information, made safely positive, (r, r); None if it is not at hand. `rough` allows a cheaper one.

    It is judged in the coordinates z in which the scoring information is the identity, where δ = root z. If an
    eigenvalue is too small there, the scoring information is taken across the boundary. Along the boundary, each
    eigenvalue λ becomes |λ + c| − c, and at least a small constant, where c is what the boundary's curvature adds.
    """
    if local.rescaled:
        return None
    free = likelihood.parameters.free
    try:
        if local.expected is not None:
            expected = free.T @ local.expected @ free
        elif evaluation.straight_moves:
            expected = expected_information(evaluation, free)
        else:
            expected = np.zeros(0)  # It is not used: the observed information comes from differences of the score.
        with np.errstate(invalid="ignore"):  # A difference may reach beyond the boundary.
            observed = likelihood.observed_information(evaluation, free, expected, rough)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(observed).all():
        return None

    whitening = inverse_root(free.T @ local.scoring @ free)
    root = free @ whitening
    root_inv = np.linalg.inv(whitening) @ free.T
    relative = whitening.T @ observed @ whitening + root.T @ local.extra @ root
    least = _LEAST_ROUGH if rough else _LEAST
    if least_eigenvalue(relative) < least:
        # Across the boundary it need not be positive; only its part along the boundary matters.
        face = Face(likelihood.parameters, local.theta, local.scoring)
        along_face = np.linalg.qr(root_inv @ face.basis)[0]
        values, vectors = np.linalg.eigh(along_face.T @ relative @ along_face)
        axes = along_face @ vectors
        # A curved boundary adds information of its own, which the constrained step sees.
        axes_in_theta = root @ axes
        from_face = (axes_in_theta.T @ face.curvature(local.gradient) @ axes_in_theta).diagonal()
        raised = np.maximum(np.abs(values + from_face) - from_face, least)
        relative = np.eye(len(relative)) + axes * (raised - 1) @ axes.T
    return root_inv.T @ relative @ root_inv
