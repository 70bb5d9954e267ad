"""Solves the sampled score equations, with no determinant: Monte Carlo AI-REML (Matilainen and others, 2013).

Steps are those of `ascent.py`, but the gradient alone says whether one went too far. Every evaluation samples its
traces with one *line* of `LINE` random vectors, called *probes* (`iterative/sampled_score.py`). Near the maximum the
search measures that line's error against enough further probes to keep each Monte Carlo error under a tenth of the
standard error, and takes it off from then on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.progress import stage
from ...runtime.simd import LINE
from ..iterative.sampled_score import SampledEvaluation, entries_to_parameters
from ..likelihood import Likelihood
from ..parameters import Parameters
from ..score import Evaluation
from .ascent import Optimum, refuse_perfect_fit
from .boundary import NEARLY_SINGULAR, Face, root_within
from .quadratic import Quadratic, evaluate, quadratic_at, secant_information
from .steps import Step, newton_step

# In standard errors.
_MOST_ERROR = 0.095  # a little under a tenth, since the error is itself estimated
_TOLERANCE = 0.01  # a shorter step is lost in that error
_NEAR = 0.3  # the error of one line of probes is about as large

# Relative changes of θ.
_LARGE_CHANGE = 0.1
_SMALL_CHANGE = 0.03  # over this, the measured error stays right to 0.01 standard errors

_OVERSHOOT = 0.9  # of the slope at the start of a step: a steeper rise at its end shows that it gained nothing
_MOST_SHORTENINGS = 12
_MEMORY = 4  # points for the secant corrections


@dataclass(frozen=True)
class _ProbeErrors:
    """How far each probe's traces lie from the mean of the first line's.

    They are kept by entry of the covariance matrices, where they change slowly. By parameter they do not: the
    derivative of a covariance by one of its variances grows without bound as that variance nears zero.

    Attributes:
        theta: Where they were measured.
        by_entry: (probes, entries).
    """

    theta: np.ndarray
    by_entry: np.ndarray

    def by_parameter(self, parameters: Parameters, theta: np.ndarray) -> np.ndarray:
        """(probes, r), at θ."""
        return self.by_entry @ entries_to_parameters(parameters, theta)


def sampled_ascent(
    likelihood: Likelihood, evaluation: Evaluation, limit: int, damping: np.ndarray | float = 0.0
) -> Optimum:
    """Take at most `limit` steps. The optimum's `history` has no deviances, since none is computed."""
    parameters = likelihood.parameters
    history = []
    recent: list[Quadratic] = []
    errors: _ProbeErrors | None = None
    for iteration in range(limit + 1):
        theta = evaluation.point.theta
        local = quadratic_at(likelihood, evaluation, damping)
        refuse_perfect_fit(likelihood, evaluation)
        recent = [*recent, local][-_MEMORY:]
        step = _next_step(parameters, recent)

        stale = errors is None or _differ(parameters, errors.theta, theta, _SMALL_CHANGE)
        near = step.length < _NEAR or not _differ(parameters, theta, step.target, _SMALL_CHANGE / 2)
        if stale and near and not local.rescaled:
            errors = _measured_errors(likelihood, evaluation)
            likelihood, change = _with_new_errors(likelihood, errors)
            recent = [replace(quadratic, gradient=quadratic.gradient + change) for quadratic in recent]
            local = recent[-1]
            step = _next_step(parameters, recent)
        history.append([np.nan, step.length, *theta])
        stage(f"Iteration {iteration + 1}: {step.length:.1e} SE to go")

        if step.length < _TOLERANCE and not stale:
            if step.constrained or local.rescaled:  # the last step puts θ exactly on the boundary
                evaluation = evaluate(likelihood, step.target) or evaluation
            return Optimum(likelihood, evaluation, True, step.length, np.array(history))
        if iteration == limit:
            break
        del evaluation  # the equations of a large model should be held only once
        moved = _line_search(likelihood, errors, local, step)
        if moved is None:
            return Optimum(likelihood, likelihood.at(theta), False, step.length, np.array(history), stalled=True)
        likelihood, evaluation = moved
        del moved
    return Optimum(likelihood, evaluation, False, step.length, np.array(history))


def _differ(parameters: Parameters, theta: np.ndarray, other: np.ndarray, share: float) -> bool:
    """Whether some parameter differs by more than this share of its term's size; or of 1, if it has no units."""
    term_sizes = parameters.per_component(parameters.scale_powers * np.abs(theta))
    sizes = term_sizes + (parameters.scale_powers == 0)
    return bool(np.any(np.abs(other - theta) > share * sizes))


def _measured_errors(likelihood: Likelihood, evaluation: Evaluation) -> _ProbeErrors:
    """From as many probes as every parameter's Monte Carlo error needs, and never fewer than before."""
    parameters = likelihood.parameters
    theta = evaluation.point.theta
    projecting = evaluation.projecting
    assert isinstance(evaluation, SampledEvaluation) and isinstance(projecting, SampledEvaluation)
    basis = Face(parameters, theta, evaluation.average).basis
    root_of_W = root_within(basis, evaluation.average) if basis.size else basis
    allowed = _MOST_ERROR * np.linalg.norm(parameters.to_user @ root_of_W, axis=1)
    fewest = 0 if likelihood.offsets is None else len(likelihood.offsets)
    to_parameters = entries_to_parameters(parameters, theta)

    draws = projecting.first_entry_draws
    while len(draws) < fewest or np.any(evaluation.parameter_errors(basis, draws @ to_parameters) > allowed):
        stage(f"Traces: probes {len(draws) + 1} to {len(draws) + LINE}")
        draws = np.vstack([draws, projecting.entry_draws(len(draws))])
    return _ProbeErrors(theta, draws - projecting.first_entry_draws.mean(0))


def _with_new_errors(likelihood: Likelihood, errors: _ProbeErrors) -> tuple[Likelihood, np.ndarray]:
    """The likelihood that takes these errors off, and what that changes in the gradient."""
    offsets = errors.by_parameter(likelihood.parameters, errors.theta)
    change = offsets.mean(0)
    if likelihood.offsets is not None:
        change -= likelihood.offsets.mean(0)
    return likelihood.with_offsets(offsets), change


def _next_step(parameters: Parameters, recent: list[Quadratic]) -> Step:
    """A scoring step while far from the maximum or on the boundary, and otherwise a secant step."""
    local = recent[-1]
    scoring = newton_step(parameters, local.theta, local.gradient, local.scoring, NEARLY_SINGULAR)
    if scoring.constrained or _differ(parameters, local.theta, scoring.target, _LARGE_CHANGE):
        return scoring
    return newton_step(parameters, local.theta, local.gradient, secant_information(recent), NEARLY_SINGULAR)


def _line_search(
    likelihood: Likelihood, errors: _ProbeErrors | None, local: Quadratic, step: Step
) -> tuple[Likelihood, Evaluation] | None:
    """The end of the step, shortened by the secant rule while the deviance rises steeply there.

    The likelihood comes with it, since the probes' errors depend on θ. The result is None if no shortening helps.
    """
    change = step.target - local.theta
    slope_before = abs(float(local.gradient @ change))
    share = 1.0
    for _ in range(_MOST_SHORTENINGS):
        theta = step.target if share == 1 else local.theta + share * change
        if errors is not None:
            likelihood = likelihood.with_offsets(errors.by_parameter(likelihood.parameters, theta))
        trial = evaluate(likelihood, theta)
        slope_after = np.inf
        if trial is not None:
            slope_after = float(likelihood.gradient(trial) @ change)
            if step.length <= _TOLERANCE or slope_after <= _OVERSHOOT * slope_before:
                return likelihood, trial
        share *= float(np.clip(slope_before / (slope_after + slope_before), 0.25, 0.7))
    return None
