"""Confidence limits of a function of θ, as its extremes over a confidence region for θ.

The region is the valid θ whose deviance is within z² of the least, or its quadratic approximation. A limit is thus a
value that the function takes at a valid θ, and respects its range, whatever that is.

z is the normal quantile of the confidence level, such as 1.96. θ is *valid* if it lies in the parameter space, where
certain matrices M(θ), such as a term's covariance matrix, are positive semi-definite. A *slope* is the gradient of
the function whose limit is sought.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.finite_differences import coordinates_in
from ..engine.likelihood import Likelihood
from ..engine.score import Evaluation
from ..engine.search.boundary import NEARLY_SINGULAR, spectra
from ..engine.search.projection import Inequality, project
from ..engine.search.steps import Step, newton_step
from ..errors import Error
from ..linalg.dense.roots import inverse_root
from ..runtime.zeros import zero_between
from .estimates import Estimates

_SETTLED = 1e-3  # standard errors: a Newton step this short leaves an error of about its square
_ITERATIONS = 150
_MISS_OF_LONG_STEP = 0.02  # a step may miss the region's edge by this share of its squared length, in deviance
_FEW_LEVELS = 40
_NO_ROOM = 1e-100  # stands for an eigenvalue of zero in a division
_SHORTFALL = 0.02  # of z², or of z: a point this far inside the region was stopped by the end of the parameter space
_LEAST_INFORMATION = 0.05  # the share of an even split of the traces that is added where the residuals say nothing


class Extreme(NamedTuple):
    """Where a function is greatest.

    Attributes:
        bounded: Whether the data bound it, rather than the end of the parameter space.
    """

    theta: np.ndarray
    bounded: bool


class WaldRegion:
    """The valid θ̂ + root · x with |x| ≤ z, where root root′ = W. So x, (k,), counts standard errors.

    Attributes:
        root: (r, k), for r parameters.
        inward: (k,) The x of a point that is strictly inside the parameter space.
        constraints: Each M in the basis of its eigenvectors at θ̂, where it is diag(room) + Σ x_j slopes[j].
    """

    def __init__(self, estimates: Estimates, root: np.ndarray, z: float) -> None:
        parameters = estimates.parameters
        self.theta = estimates.theta
        self.root = root
        self.z = z
        self.inward = coordinates_in(root, (parameters.interior - self.theta)[:, None])[:, 0]
        self.constraints = []
        for spectrum in spectra(parameters, self.theta, root):
            slopes_in_x = np.tensordot(root[spectrum.component.span].T, spectrum.slopes, 1)
            self.constraints.append(Inequality(np.maximum(spectrum.values, 0), slopes_in_x))

    def _nearest(self, point: np.ndarray) -> np.ndarray:
        """The valid x that is nearest to the point. A constraint is taken in only once it has been broken."""

        def is_broken(constraint: Inequality, x: np.ndarray) -> bool:
            matrix = np.diag(constraint.room) + np.tensordot(x, constraint.slopes, 1)
            return bool(np.linalg.eigvalsh(matrix)[0] < -1e-300)

        x = point
        waiting = list(self.constraints)
        active = []
        while True:
            broken = [number for number, constraint in enumerate(waiting) if is_broken(constraint, x)]
            if not broken:
                return x
            for number in reversed(broken):
                active.append(waiting.pop(number))
            x = project(point, active, self.inward).point

    def relative_reach(self, slope: np.ndarray) -> float:
        """The largest share by which any variance changes, on the way to this linear function's extreme.

        It is the largest |eigenvalue| of M⁻¹ΔM over the matrices M that must stay positive semi-definite.
        """
        if not slope.any():
            return 0.0
        x = self.z * slope / np.linalg.norm(slope)
        reach = 0.0
        for constraint in self.constraints:
            units = 1 / np.sqrt(np.maximum(constraint.room, _NO_ROOM))
            relative_change = np.tensordot(x, constraint.slopes, 1) * np.outer(units, units)
            reach = max(reach, np.abs(np.linalg.eigvalsh(relative_change)).max())
        return reach

    def extreme(self, slope: np.ndarray) -> np.ndarray:
        """The θ in the region at which slope′x is greatest.

        If no constraint binds, x = z slope / |slope|. Otherwise x is the valid point nearest to a multiple of the
        slope, and that multiple is raised a few times, until |x| is nearly z or slope′x stops rising.
        """
        if not slope.any():
            return self.theta
        point = self.z * slope / np.linalg.norm(slope)
        height = -np.inf
        for _ in range(4):
            x = self._nearest(point)
            length = np.linalg.norm(x)
            gain = slope @ x - height
            height = slope @ x
            if not _SHORTFALL < length / self.z < 1 - _SHORTFALL or gain < _SETTLED * abs(height):
                break
            point = point * self.z / length
        return self.theta + self.root @ x


class ProfileRegion:
    """The valid θ whose deviance is within z² of the least, under the fit's own likelihood.

    An extreme is found as by Venzon and Moolgavkar (1988), within the constraints. Each step goes to the extreme of the
    linearised function over a quadratic model of the deviance, which minimises the model less 2λ times the function.
    """

    settled = _SETTLED
    iterations = _ITERATIONS

    def __init__(self, estimates: Estimates, z: float) -> None:
        if estimates.supplied is not None:
            raise Error("limits='profile' needs estimated variances, and these were supplied. Leave limits out.")
        if estimates.sampled:
            raise Error("limits='profile' needs exact deviances. Leave limits out, or refit with solver='direct'.")
        self.likelihood = estimates.likelihood
        self.start = estimates.solution
        self.z = z
        self.least = _objective(self.likelihood, self.start)

    def _allowed_rise(self, evaluation: Evaluation) -> float:
        """How far the deviance may rise above the least, in the direction of this point."""
        return self.z**2

    def _excess(self, evaluation: Evaluation) -> float:
        """The deviance, less that at the region's edge."""
        return _objective(self.likelihood, evaluation) - self.least - self._allowed_rise(evaluation)

    def _step(self, evaluation: Evaluation, slope: np.ndarray, last_multiplier: float) -> tuple[Step, float]:
        """The step δ to the extreme of slope′δ over the quadratic model of the region, and Lagrange's multiplier λ.

        With g the deviance's gradient and I the information, δ(λ) minimises (g − 2λ slope)′δ + δ′Iδ over the valid δ.
        λ is chosen so that the step ends on the region's edge, where excess + g′δ + δ′Iδ = 0. If no constraint binds,

            λ² = (g′I⁻¹g / 4 − excess) / slope′I⁻¹slope.

        Otherwise λ is searched for, starting from that of the last step.
        """
        parameters = self.likelihood.parameters
        theta = evaluation.point.theta
        gradient = self.likelihood.gradient(evaluation)
        information = rough_information(self.likelihood, evaluation)
        excess = self._excess(evaluation)

        @functools.cache  # A constrained step is a semi-definite programme, and is most of a small fit's work here.
        def step(multiplier: float) -> Step:
            return newton_step(parameters, theta, gradient - 2 * multiplier * slope, information, NEARLY_SINGULAR)

        def miss(multiplier: float) -> float:
            """The modelled excess after the step. It rises with λ, and is zero if the step is near enough the edge."""
            change = step(multiplier).target - theta
            modelled = float(excess + gradient @ change + change @ information @ change)
            # A long step will be corrected by the next, so only the last one needs to be accurate.
            tolerance = max(self.settled**2, _MISS_OF_LONG_STEP * step(multiplier).length ** 2)
            return 0.0 if abs(modelled) < tolerance else modelled

        root = parameters.free @ inverse_root(parameters.free.T @ information @ parameters.free)
        function_se = max(np.linalg.norm(root.T @ slope), np.finfo(float).tiny ** 0.5)
        depth = max(np.sum((root.T @ gradient / 2) ** 2) - excess, 0)
        multiplier = np.sqrt(depth) / function_se
        if step(multiplier).constrained:
            largest = max(multiplier, 1 / function_se) * 4.0**4
            multiplier = _multiplier_on_edge(miss, last_multiplier or multiplier, largest, 1e-7 / function_se)
        return step(multiplier), multiplier

    def _advance(self, evaluation: Evaluation, change: np.ndarray, pull: np.ndarray) -> Evaluation | None:
        """The longest part of the step that lowers the deviance less pull · θ."""
        theta = evaluation.point.theta
        before = _objective(self.likelihood, evaluation)
        for share in 0.5 ** np.arange(20):
            try:
                moved = self.likelihood.at(theta + share * change)
                rise = _objective(self.likelihood, moved) - before
            except np.linalg.LinAlgError:
                continue
            if rise - share * pull @ change < 0:
                return moved
        return None

    def extreme(self, slope_at: Callable[[np.ndarray], np.ndarray]) -> Extreme | None:
        """Where a function is greatest, given its gradient at any θ. None if the search does not settle."""
        evaluation: Evaluation | None = self.start
        multiplier = 0.0
        for _ in range(self.iterations):
            if evaluation is None:
                return None
            slope = slope_at(evaluation.point.theta)
            if not np.isfinite(slope).all():
                return None
            step, multiplier = self._step(evaluation, slope, multiplier)
            change = step.target - evaluation.point.theta
            bounded = -self._excess(evaluation) < _SHORTFALL * self.z**2
            if step.length < self.settled or (not bounded and not slope @ change > 0):
                return Extreme(step.target, bounded)
            evaluation = self._advance(evaluation, change, 2 * multiplier * slope)
        return None


def _multiplier_on_edge(miss: Callable[[float], float], guess: float, largest: float, tolerance: float) -> float:
    """The λ between 0 and `largest` at which the rising function `miss` is zero, or else the nearer of those ends."""
    low = 0.0
    high = min(max(guess, largest / 4.0**6), largest)
    while miss(high) < 0:
        if high == largest:
            return largest
        low = high
        high = min(4 * high, largest)
    if miss(high) == 0:
        return high
    if miss(low) >= 0:
        return low
    # While the same constraints bind, the miss is nearly linear in λ², so that a secant finds its zero at once.
    square = zero_between(lambda square: miss(np.sqrt(square)), low**2, high**2, tolerance**2)
    return float(np.sqrt(square))


def _objective(likelihood: Likelihood, evaluation: Evaluation) -> float:
    """What the fit minimised: the deviance, with the adjustment of an adjusted likelihood."""
    return likelihood.deviance(evaluation) + likelihood.adjustment(evaluation.point.theta).deviance


def rough_information(likelihood: Likelihood, evaluation: Evaluation) -> np.ndarray:
    """The average information, raised where the residuals happen to say nothing about a random term, (r, r).

    With 𝒫 and Σ_j as in `engine/score.py`, a term of q levels and d effects has 𝒫Σ_j of rank at most qd. If its trace
    were split evenly among qd eigenvalues, tr((𝒫Σ_j)²) would be tr(𝒫Σ_j)² / (qd). A small share of that is added to the
    diagonal. The information of the likelihood's adjustment is added too.
    """
    parameters = likelihood.parameters
    floor = np.zeros(parameters.size)
    for term, component in zip(parameters.model.terms, parameters.random, strict=True):
        levels = len(term.levels)
        even_split = evaluation.projecting.traces[component.span] ** 2 / (levels * term.width)
        # With many levels, a full share would hide a ridge between two variances and so shorten every step along it.
        floor[component.span] = even_split * min(1, _FEW_LEVELS / levels)
    adjustment = likelihood.adjustment(evaluation.point.theta).information
    return evaluation.average + _LEAST_INFORMATION * np.diag(floor) + adjustment
