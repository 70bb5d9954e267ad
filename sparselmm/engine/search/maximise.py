"""The whole search: check what the design identifies, climb (`ascent.py`), and try other starts (`rivals.py`)."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...errors import Error
from ..interface import AbstractLikelihood
from ..likelihood import Likelihood
from ..score import Evaluation
from .ascent import Optimum, ascend
from .identification import Ridge, find_ridge
from .part import start_from_part
from .quadratic import evaluate, objective
from .rivals import rival_starts
from .sampled_ascent import sampled_ascent

ITERATIONS = 200
_MOST_CANCELLATION = 1e13  # a start that loses more leaves the score no digits
_CLEAR_FALL = 1e-6  # the fall in the deviance that shows another maximum, and not the same one again
_RIVAL_ITERATIONS = 40  # a further search is given up after these


def maximise(
    likelihood: Likelihood,
    start: np.ndarray | None = None,
    limit: int = ITERATIONS,
    check: bool = True,
    strict: bool = False,
) -> Optimum:
    """Find the maximum of a likelihood, in at most `limit` iterations.

    Without `check`, it only climbs: it neither checks identification nor tries other starts. `strict` refuses
    parameters that are not identified, where they could be held. With a direct solver, the search uses only the
    members of `AbstractLikelihood`.
    """
    first, ridge = _opening(likelihood, start, check, strict)
    is_sampled = first.engine.sampled
    if ridge:
        optimum = _along_ridge(likelihood, first, limit, ridge)
    else:
        # No name here may keep the first evaluation, so that its factor is freed once the search has moved on.
        handed_over = [first]
        del first
        optimum = _ascent(likelihood, is_sampled)(likelihood, handed_over.pop(), limit)
    if check and optimum.converged and not is_sampled:
        return _highest(optimum, limit)
    return optimum


def _opening(
    likelihood: Likelihood, start: np.ndarray | None, check: bool, strict: bool
) -> tuple[Evaluation, Ridge | None]:
    """The evaluation from which to climb, and with `check` any ridge along which the likelihood is flat."""
    if check and start is None and isinstance(likelihood, Likelihood):  # only that kind has rows to take a part of
        from_part = start_from_part(likelihood)
        at_start_from_part = None if from_part is None else evaluate(likelihood, from_part)
        if at_start_from_part is not None:
            return at_start_from_part, None
    at_usual_start = None
    ridge = None
    if check:
        at_usual_start = _first_evaluation(likelihood)
        ridge = find_ridge(likelihood, at_usual_start, strict)
    at_given_start = None
    if start is not None:
        at_given_start = evaluate(likelihood, likelihood.parameters.with_held_values(start))
    return at_given_start or at_usual_start or _first_evaluation(likelihood), ridge


def _ascent(likelihood: Likelihood, is_sampled: bool) -> Callable[..., Optimum]:
    """The way of climbing that suits an engine with sampled or with exact traces."""
    return sampled_ascent if is_sampled and likelihood.parameters.free.size else ascend


def _first_evaluation(likelihood: AbstractLikelihood) -> Evaluation:
    """The equations at the usual start, with its correlations and ranges weakened until Σ is well conditioned."""
    parameters = likelihood.parameters
    theta = parameters.interior
    for _ in range(30):
        evaluation = evaluate(likelihood, theta)
        if evaluation is not None and evaluation.cancellation < _MOST_CANCELLATION:
            return evaluation
        theta = parameters.with_held_values(theta * np.where(parameters.scale_powers, 1, 0.25))  # weaker correlations
    raise Error(
        "The covariance matrix is numerically singular at the starting values. Look for extreme weights, for "
        "coordinates that nearly coincide, and for random slopes on covariates far from zero; centre those."
    )


def _is_lower(likelihood: AbstractLikelihood, one: Evaluation, other: Evaluation) -> bool:
    """Whether the first has a clearly lower deviance than the second."""
    return objective(likelihood, one) < objective(likelihood, other) - _CLEAR_FALL


def _continued(earlier: Optimum, later: Optimum) -> Optimum:
    """The later optimum, with the history of both searches."""
    return replace(later, history=np.vstack([earlier.history, later.history]))


def _along_ridge(likelihood: Likelihood, first: Evaluation, limit: int, ridge: Ridge) -> Optimum:
    """Climb with every parameter free, and only then hold those that the data leave open.

    Values chosen beforehand could bar the way: with two correlations of 0.8, the third cannot be zero.
    """
    parameters = likelihood.parameters
    is_sampled = first.engine.sampled
    top = _ascent(likelihood, is_sampled)(likelihood, first, limit, ridge.damping)
    central = evaluate(likelihood, ridge.central(top.theta))
    if central is None or is_sampled or _is_lower(likelihood, top.solution, central):
        central = top.solution  # the ridge is curved, or no exact deviance shows that it is straight
    values = parameters.in_user_units(central.point.theta)
    open_values = {number: values[number] for number in ridge.open}
    identified = likelihood.holding({**parameters.held, **open_values})
    final = _ascent(identified, is_sampled)(identified, identified.at(central.point.theta), limit - top.iterations)
    return _continued(top, final)


def _highest(optimum: Optimum, limit: int) -> Optimum:
    """The highest of this maximum and those that the rival starts lead to."""
    likelihood = optimum.likelihood
    for rival in rival_starts(optimum):
        with contextlib.suppress(Error):  # a rival that runs off to a perfect fit has found no maximum
            other = ascend(likelihood, rival, min(limit, _RIVAL_ITERATIONS))
            if other.converged and _is_lower(likelihood, other.solution, optimum.solution):
                optimum = _continued(optimum, other)
    return optimum
