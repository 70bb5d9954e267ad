"""`variance="integrated"`: the predictive distribution of each target, averaged over the posterior of θ.

A *target* is one row of a `Question`. Given θ, it is normal around its BLUP m(θ). Its variance Ψ(θ) here includes any
part that the data say nothing about. `posterior.py` defines the posterior, and the proposal from which points θ_i are
drawn. Their weights w_i are proportional to the posterior over the proposal, and sum to 1. Then

    MSE = Σ_i w_i (ν / (ν − 2) c_i Ψ(θ_i) + (m(θ_i) − m(θ̂))²).

Where `posterior.py` integrates out a common factor on the covariances, the target at a point has a t distribution on
ν degrees of freedom, with the squared scale c_i Ψ(θ_i) and c_i = y′𝒫y / ν. Otherwise ν is infinite and c_i is 1.

The points are quasi-random, and each costs one factorisation. With one coordinate to sample, they are an even grid, and
the sum is the trapezoidal rule. They fall into blocks that are each a rule of their own, and whose scatter gives the
sampling error.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...design.rows import RowsLessBase
from ...engine.score import Evaluation
from ...errors import Error, warn
from ...runtime.limits import claim
from ...runtime.progress import stage
from ..estimates import Estimates
from ..options import Options
from ..question import Question
from .mixture import Mixture
from .posterior import Posterior, solved_at

GOAL = 0.01  # the relative error of an MSE at which sampling stops
_POOR = 0.05  # and the one above which a warning is due
_FIRST_GRID = 64  # points, where one coordinate is sampled
_FIRST_SAMPLE = 128  # points, where several are
_MOST = 4096  # points
_BLOCKS = 8
_TINY = 1e-150  # the scale of a target that is known exactly


class _Conditional(NamedTuple):
    """The targets' distribution at one point, in the engine's units.

    Attributes:
        log_weight: Of the point, up to a constant.
        mean: (targets,) their BLUPs.
        square: (targets,) or (targets, targets), the squared scale of their t distribution.
    """

    log_weight: float
    mean: np.ndarray
    square: np.ndarray


def _uniform(dimension: int, seed: int) -> Callable[[int], np.ndarray]:
    """The next points of a randomised Sobol' sequence. In one dimension each doubling halves an even grid."""
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    if dimension > 1:
        return qmc.Sobol(dimension, seed=generator).random
    sequence = qmc.Sobol(1, scramble=False)
    shift = generator.random()
    return lambda count: (sequence.random(count) + shift) % 1


class Integrated:
    """The mixture for one question.

    Attributes:
        variance: The targets' mean squared distance from their estimates at θ̂, in the engine's units.
        sampling_error: The largest relative error of one of those, from having finitely many points.
        weights: (points,) with sum 1.
    """

    def __init__(self, estimates: Estimates, question: Question, options: Options, joint: bool) -> None:
        self.estimates = estimates
        self.question = question
        self.joint = joint
        self._estimate = -estimates.solution.residuals(question.rows)
        self._engine = None
        likelihood = estimates.likelihood
        has_sparse_columns = question.rows.sparse.nnz > 0
        if isinstance(question.rows, RowsLessBase) or (joint and has_sparse_columns):
            self._engine = likelihood.with_effects
        elif has_sparse_columns:
            self._engine = likelihood.for_variances(question.rows.sparse, estimates.theta)
        if estimates.supplied is not None and estimates.supplied.size:
            raise Error(
                "variance='integrated' averages over this fit's likelihood, but its variances were supplied. "
                "Use variance='mar', which counts their covariance."
            )
        self.df = np.inf
        self.sampling_error = 0.0
        if estimates.supplied is not None:
            self._combine([self._conditional(self._solve(estimates.theta), 0.0, 1.0)], 1)
            return
        # The estimates keep the posterior, which must not keep them alive.
        posterior = estimates.kept("posterior", lambda: Posterior(weakref.proxy(estimates)))
        self.df = posterior.df
        self._sample(posterior, options)

    def _solve(self, theta: np.ndarray) -> Evaluation:
        if self._engine is None:
            return self.estimates.likelihood.at(theta)
        return self.estimates.likelihood.on(self._engine, theta)

    @property
    def _inflation(self) -> float:
        """ν / (ν − 2), the variance of a t variable on ν degrees of freedom."""
        return 1 / (1 - 2 / self.df)

    def _conditional(self, solution: Evaluation, log_weight: float, scale: float) -> _Conditional:
        """The targets' BLUPs (paper, equation 25) and their Ψ (equation 28) at one value of θ."""
        rows, unobserved = self.question.at(solution.point)
        if self.joint:
            columns = solution.columns(rows)
            variance = columns.T @ solution.solve(columns) + np.diag(unobserved)
        else:
            variance = np.maximum(solution.variances(rows) + unobserved, 0)
        return _Conditional(log_weight, -solution.residuals(rows), scale * variance)

    def _conditionals(self, posterior: Posterior, uniform: np.ndarray) -> Iterator[_Conditional | None]:
        """None for a point that has no weight."""
        for theta, log_ratio in zip(*posterior.draw(uniform), strict=True):
            solution = solved_at(self._solve, theta) if np.isfinite(log_ratio) else None
            conditional = None
            if solution is not None:
                log_weight = log_ratio + posterior.log_likelihood(solution)
                with suppress(np.linalg.LinAlgError):
                    conditional = self._conditional(solution, log_weight, posterior.scale(solution))
            yield conditional

    def _sample(self, posterior: Posterior, options: Options) -> None:
        """Double the points until the error meets the goal, or take as many as `replicates` asks for."""
        dimension = len(posterior.free)
        if not dimension:
            self._combine(list(self._conditionals(posterior, np.zeros((1, 0)))), 1)
            return
        uniform = _uniform(dimension, options.seed)
        blocks = 2 if dimension == 1 else _BLOCKS
        count = _FIRST_GRID if dimension == 1 else _FIRST_SAMPLE
        if options.replicates is not None:
            count = max(2 ** int(np.ceil(np.log2(options.replicates))), 2 * blocks)
        points: list[_Conditional | None] = []
        while True:
            numbers_per_target = len(self.question) + 1 if self.joint else 2
            size = len(self.question) * numbers_per_target
            claim(24.0 * count * size, f"Averaging over {count:,} points", "Ask for fewer rows at a time.")
            stage(f"Averaging over {count:,} values of the variances")
            points += self._conditionals(posterior, uniform(count - len(points)))
            self._combine(points, blocks)
            if self.sampling_error <= GOAL or count >= _MOST or options.replicates is not None:
                break
            count *= 2
        if self.sampling_error > _POOR and options.replicates is None:
            warn(
                f"After {count:,} draws of the variance parameters, an MSE of variance='integrated' still has a Monte "
                f"Carlo error of {self.sampling_error:.0%}. Raise replicates=, or simplify the covariance."
            )

    def _combine(self, points: list[_Conditional | None], blocks: int) -> None:
        """Set the weights w, the MSE of the module's docstring, and its sampling error.

        Let d_b be the sum over block b of w_i times (point i's bracket in that formula, less the MSE). With B blocks,
        the MSE has the standard error √(Σ_b d_b² B / (B − 1)).
        """
        usable = [point for point in points if point is not None]
        if not usable:
            raise Error("variance='integrated' found no valid covariance near the estimate. Use variance='mar'.")
        log_weights, means, self._squares = map(np.array, zip(*usable, strict=True))
        self.weights = np.exp(log_weights - log_weights.max())
        self.weights /= self.weights.sum()
        self._shifts = means - self._estimate
        diagonals = self._squares.diagonal(axis1=1, axis2=2) if self.joint else self._squares
        moments = self._inflation * diagonals + self._shifts**2
        mse = self.weights @ moments
        self.variance = mse
        if self.joint:
            within = self._inflation * np.tensordot(self.weights, self._squares, 1)
            self.variance = (within + within.T) / 2 + self._shifts.T * self.weights @ self._shifts
        if blocks > 1:
            block = np.flatnonzero([point is not None for point in points]) * blocks // len(points)
            weights_by_block = np.where(block == np.arange(blocks)[:, None], self.weights, 0.0)
            deviations = weights_by_block @ (moments - mse)
            errors = np.sqrt((deviations**2).sum(0) * blocks / (blocks - 1))
            counted = self.question.estimable & (mse > _TINY)
            self.sampling_error = float(np.max(errors[counted] / mse[counted], initial=0))

    def mixture(self) -> Mixture:
        """The distribution of each target less its estimate, in the users' units. A joint request has none."""
        unit = self.estimates.scale
        return Mixture(self.weights, unit * self._shifts, np.maximum(unit * np.sqrt(self._squares), _TINY), self.df)
