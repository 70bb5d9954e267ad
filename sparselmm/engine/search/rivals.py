"""Starts from which the search might reach a higher maximum than the one it found. Only cheap ones are offered."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator

import numpy as np

from ..interface import AbstractLikelihood
from ..parameters import Parameters
from ..score import Evaluation
from .ascent import Optimum
from .boundary import NEARLY_SINGULAR
from .quadratic import evaluate, objective, quadratic_at
from .steps import newton_step

_FEW_ROWS = 2000  # up to which some more evaluations take no time that anyone would notice
_DOUBTFUL = 3.0  # standard errors: a variance further from zero is tried there only as a small model's one term
_HOPELESS = 50.0  # a trial whose deviance is this much higher is not followed up
_REVIVALS = (0.1, 1.0, 10.0)  # multiples of its start, at which a variance that ended at zero is tried
_UNDERSTATED = 3.0  # a scoring step can predict this many times too little gain
_RANDOM_STARTS = 3  # for loadings
_VANISHED = 1e-4  # of its start: a variance below this leaves its correlations without information
_CORRELATIONS = (-0.95, -0.5, 0.0, 0.5, 0.95)  # tried where a correlation is free
_RANGES = (0.1, 0.3, 1.0, 3.0, 10.0)  # multiples of its start, likewise
_MOST_SHAPES = 25  # combinations of those, for a term with several such parameters
_BEST_SHAPES = 3  # of those combinations, that are followed up
_CHEAP = 1e8  # the `Cost` of an evaluation up to which whole further searches take about a second


def rival_starts(optimum: Optimum) -> Iterator[Evaluation]:
    """The equations solved at each start that is worth a further search."""
    if not optimum.likelihood.parameters.adjusted:
        yield from _across_zero(optimum)
        yield from _other_correlations(optimum)
        yield from _other_loadings(optimum)


def _across_zero(optimum: Optimum) -> Iterator[Evaluation]:
    """With few levels of unequal size, a variance can have one maximum at zero and another inside."""
    likelihood = optimum.likelihood
    parameters = likelihood.parameters
    theta = optimum.theta
    few_rows = parameters.model.nobs <= _FEW_ROWS
    one_term = len(parameters.random) == 1
    if not (few_rows or one_term):
        return
    best = objective(likelihood, optimum.solution)
    for numbers in _vanishing_sets(parameters):
        estimates = theta[numbers]
        if not (few_rows and one_term):
            wald_statistic = estimates @ optimum.solution.average[np.ix_(numbers, numbers)] @ estimates
            if wald_statistic > _DOUBTFUL**2:
                continue
        multiples = (0.0,) if estimates.any() else _REVIVALS
        for multiple in multiples:
            moved = theta.copy()
            moved[numbers] = multiple * parameters.start[numbers]
            trial = evaluate(likelihood, moved)
            if trial and (objective(likelihood, trial) < best or _leads_away(likelihood, trial, numbers, best)):
                yield trial
                break


def _vanishing_sets(parameters: Parameters) -> Iterator[list[int]]:
    """The sets of free parameters whose being zero makes a random term, or one of its independent effects, vanish."""
    for component in parameters.random:
        if not component.structure.linear:
            continue
        if component.structure.independent:
            sets = [[number] for number in component.numbers]
        else:
            sets = [list(component.numbers)]
        for numbers in sets:
            if parameters.held.keys().isdisjoint(numbers):
                yield numbers


def _leads_away(likelihood: AbstractLikelihood, trial: Evaluation, numbers: list[int], best: float) -> bool:
    """Whether a step from a trial leads away from the known maximum, and might beat its deviance, `best`.

    From a trial at zero, the step must stay at zero. From a trial inside, it must not head back to zero.
    """
    if objective(likelihood, trial) > best + _HOPELESS or not np.isfinite(trial.average).all():
        return False
    local = quadratic_at(likelihood, trial)
    step = newton_step(likelihood.parameters, local.theta, local.gradient, local.scoring, NEARLY_SINGULAR)
    before = local.theta[numbers[0]]
    after = step.target[numbers]
    stays_at_zero = before == 0 and not after.any()
    stays_inside = before != 0 and after[0] > before / 2
    return bool(stays_at_zero or stays_inside) and local.deviance - _UNDERSTATED * step.gain < best


def _other_correlations(optimum: Optimum) -> Iterator[Evaluation]:
    """Once a variance is zero its correlations are free, and at other values of them it might not stay there."""
    likelihood = optimum.likelihood
    parameters = likelihood.parameters
    best = objective(likelihood, optimum.solution)
    few_rows = parameters.model.nobs <= _FEW_ROWS
    for component in parameters.random:
        numbers = np.array([number for number in component.numbers if number not in parameters.held], int)
        variances = numbers[parameters.variances[numbers]]
        vanished = variances[optimum.theta[variances] < _VANISHED * parameters.start[variances]]
        shape = numbers[parameters.scale_powers[numbers] == 0]  # its correlations and ranges
        if not len(vanished) or not len(shape):
            continue
        # A large model is tried only at zero, where the score tells whether the variance would grow.
        multiples = (_VANISHED, *_REVIVALS[:2]) if few_rows else (_VANISHED,)
        trials = []
        for theta in _with_other_shapes(parameters, optimum.theta, shape):
            for multiple in multiples:
                moved = theta.copy()
                moved[vanished] = multiple * parameters.start[vanished]
                trial = evaluate(likelihood, moved)
                if trial and _might_win(likelihood, trial, vanished, best):
                    trials.append((objective(likelihood, trial), moved))
        trials.sort(key=operator.itemgetter(0))
        for _, theta in trials[:_BEST_SHAPES]:
            yield likelihood.at(theta)


def _with_other_shapes(parameters: Parameters, theta: np.ndarray, numbers: np.ndarray) -> Iterator[np.ndarray]:
    """θ with other valid values of these correlations and ranges: a grid of them, or a seeded part of a large grid."""
    axes = []
    for number in numbers:
        if parameters.correlations[number]:
            axes.append(np.array(_CORRELATIONS))
        else:
            axes.append(parameters.start[number] * np.array(_RANGES))
    if math.prod(map(len, axes)) <= _MOST_SHAPES:
        shapes = np.array(list(itertools.product(*axes)))
    else:
        generator = np.random.default_rng(0)
        shapes = np.column_stack([generator.choice(axis, _MOST_SHAPES) for axis in axes])

    inside = parameters.interior
    for shape in shapes:
        # Not every combination is valid, so each is pulled towards a valid point until it is.
        for share in 0.8 ** np.arange(10):
            candidate = inside.copy()
            candidate[numbers] += share * (shape - inside[numbers])
            matrices = (cone.at(candidate[component.span]) for component, cone in parameters.cones)
            if all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in matrices):
                moved = theta.copy()
                moved[numbers] = candidate[numbers]
                yield moved
                break


def _might_win(likelihood: AbstractLikelihood, trial: Evaluation, variances: np.ndarray, best: float) -> bool:
    """Whether a trial beats the `best` already, or would gain from larger variances and is not hopeless."""
    height = objective(likelihood, trial)
    rate = likelihood.gradient(trial)[variances] @ trial.point.theta[variances]
    return height < best or (rate < 0 and height < best + _HOPELESS)


def _other_loadings(optimum: Optimum) -> Iterator[Evaluation]:
    """A weak factor can settle on any of several sets of environments. These starts are random, and seeded."""
    likelihood = optimum.likelihood
    parameters = likelihood.parameters
    if not parameters.loadings.any() or optimum.solution.engine.cost.evaluation > _CHEAP:
        return
    generator = np.random.default_rng(0)
    counts = parameters.per_component(parameters.loadings.astype(float))
    squared_loadings = np.where(parameters.loadings, parameters.start**2, 0.0)
    sizes = np.sqrt(parameters.per_component(squared_loadings) / np.maximum(counts, 1))  # root mean square, by term
    for _ in range(_RANDOM_STARTS):
        theta = np.where(counts > 0, parameters.start, optimum.theta)
        theta = np.where(parameters.loadings, sizes * generator.standard_normal(len(theta)), theta)
        trial = evaluate(likelihood, parameters.with_held_values(theta))
        if trial is not None:
            yield trial
