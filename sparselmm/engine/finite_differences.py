"""Derivatives along straight moves of the covariance matrices, by differences that keep those matrices valid.

G₀ is the covariance of one level's effects in a random term. A `Move` changes each G₀ and R along a straight line: a
direction δ of θ gives Σ + t Σ_j δ_j ∂Σ/∂θ_j, and not Σ(θ + tδ). The two differ where a structure is not linear, and the
formulas for the information and for Λ need the straight line. An array `moves`, (r, k), holds k directions δ.

Near the boundary, a move can give G₀ a negative eigenvalue. A *lift* is a small matrix that is added to G₀ at every
point of a difference, to prevent that. A `Function` gives a vector at each `Point`, and `centre` is its value at the
evaluation's own point.

Steps are in standard errors, so that no choice of units affects them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..runtime.limits import has_room
from ..runtime.progress import stage
from ..runtime.threads import on_threads, slices, thread_count
from ..structures.base import Move
from .parameters import RESIDUAL, Parameters, Point
from .score import Evaluation
from .solution import Solution

T = TypeVar("T")
Function = Callable[[Point], np.ndarray]

_MOST_RESIDUAL_CHANGE = 0.03  # of R itself, in one step: R⁻¹ is far from linear beyond that
_NEGLIGIBLE_LIFT = 1e-3  # of the step: the error of not extrapolating is then below that of the differences
_LARGE = 2000  # equations: from here on evaluations cost enough to save, and every standard error is small
_WELL_CONDITIONED = 1e4  # of `Solution.cancellation`: twelve digits are left, enough for a tiny step
_SIMPLEX_STEP = 2e-3  # its error is this share of a third derivative; rounding's is 1e-13 over its square
_SIDE_BY_SIDE_BYTES = 4e8  # of the factors that are held at once
_WITH_THEIR_VALUES = 4  # times as many bytes may be taken by the evaluations that hold those factors
_CORNERS_AT_ONCE = 4  # each holds a whole value of the function, which may be long
_IN_SPAN = 1e-10  # relative: what rounding leaves of a vector that lies in a span


class Derivatives(NamedTuple):
    """Of a function along one move; or along several, with one row of `slope` each and the sum of their curvatures."""

    slope: np.ndarray
    curvature: np.ndarray


class Directions(NamedTuple):
    """A root of W, so that W = moves moves′ + scaling scaling′.

    Attributes:
        moves: (r, k).
        scaling: (r,). A direction that only rescales Σ. It is None if W's span has none.
    """

    moves: np.ndarray
    scaling: np.ndarray | None


class _Lift(NamedTuple):
    """What each G₀ needs added to stay positive semi-definite under some moves.

    Attributes:
        matrices: One for each random term, of G₀'s shape.
        size: The greatest ratio of a negative eigenvalue, in absolute value, to the largest entry of its ΔG₀.
    """

    matrices: list[np.ndarray]
    size: float


def _lift(parameters: Parameters, theta: np.ndarray, moves: Sequence[Move]) -> _Lift | None:
    """For each G₀, the sum over the moves of the negative part of G₀ + ΔG₀, negated. None if no lift is needed."""
    matrices = []
    size = 0.0
    for component, units in zip(parameters.random, parameters.units, strict=True):
        scale = units[:, None] * units
        lift = np.zeros(scale.shape)
        matrix = component.matrix(Point(theta)) / scale
        for move in moves:
            change = component.change(theta, move) / scale
            values, vectors = np.linalg.eigh(matrix + change)
            if change.any() and values[0] < 0:
                lift -= (vectors * np.minimum(values, 0)) @ vectors.T
                size = max(size, -values[0] / np.abs(change).max())
        matrices.append(lift * scale)
    return _Lift(matrices, size) if size else None


def safe_step(parameters: Parameters, theta: np.ndarray, move: Move, step: float) -> float:
    """A step of at most `step` that changes R by only a small share of itself, and so keeps it positive definite."""
    for component, cone in parameters.cones:
        if component.name != RESIDUAL:
            continue
        matrix = cone.at(theta[component.span])
        change = cone.change(move.first[component.span])
        relative_rate = np.abs(np.linalg.eigvals(np.linalg.pinv(matrix, hermitian=True) @ change)).max()
        if relative_rate:
            step = min(step, _MOST_RESIDUAL_CHANGE / relative_rate)
    return step


def _is_large(evaluation: Evaluation) -> bool:
    """Whether evaluations are worth saving, and accurate enough for the tiny steps that save them."""
    equations = max(evaluation.sparse_size, evaluation.parameters.model.random_width)
    return equations > _LARGE and evaluation.cancellation < _WELL_CONDITIONED


def at_each(function: Callable[[T], np.ndarray], items: Sequence[T], evaluation: Evaluation) -> list[np.ndarray]:
    """Apply to each item a function that solves the equations again.

    Small factors use the cores best when each has one core to itself.
    """
    equations = evaluation.engine.equations
    small = equations is not None and equations.memory * thread_count() < _SIDE_BY_SIDE_BYTES
    together = small and evaluation.sparse_size > _LARGE and has_room(_WITH_THEIR_VALUES * _SIDE_BY_SIDE_BYTES)
    return on_threads(function, items) if together else [function(item) for item in items]


def usual_step(evaluation: Evaluation) -> float:
    """A step for second differences: long enough for rounding, and short enough for the fourth derivative."""
    return float(np.clip(5e-4 * evaluation.cancellation**0.25, 5e-3, 0.1))


def slope_and_curvature(
    function: Function, centre: np.ndarray, evaluation: Evaluation, move: Move, step: float
) -> Derivatives:
    """The first and the second derivative of `function` along a move, by central differences.

    Near the boundary one side would be indefinite. The differences are then taken at two points lifted just inside,
    and extrapolated back, which keeps their error of second order.
    """
    step = safe_step(evaluation.parameters, evaluation.point.theta, move, step)
    for _ in range(4):
        try:
            return _central(function, centre, evaluation, move, step)
        except np.linalg.LinAlgError:  # a straight move leaves a curved family of nearly singular residuals
            step /= 10
    return _central(function, centre, evaluation, move, step)


def _central(function: Function, centre: np.ndarray, evaluation: Evaluation, move: Move, step: float) -> Derivatives:
    """The slope (f₊ − f₋) / 2h and the curvature (f₊ − 2f + f₋) / h², for the step h."""
    theta = evaluation.point.theta
    both_ways = [move * step, move * -step]

    def differences(lifts: list[np.ndarray] | None) -> np.ndarray:
        middle = centre if lifts is None else function(Point(theta, None, lifts))
        above, below = at_each(function, [Point(theta, one_way, lifts) for one_way in both_ways], evaluation)
        return np.array([(above - below) / (2 * step), ((above - middle) + (below - middle)) / step**2])

    lift = _lift(evaluation.parameters, theta, both_ways)
    if lift is None:
        return Derivatives(*differences(None))
    lifted_once = differences(lift.matrices)
    if lift.size <= _NEGLIGIBLE_LIFT:
        return Derivatives(*lifted_once)
    lifted_twice = differences([2 * matrix for matrix in lift.matrices])
    return Derivatives(*(2 * lifted_once - lifted_twice))


def _simplex(evaluation: Evaluation, moves: np.ndarray) -> np.ndarray | None:
    """The corners of a regular simplex, as weights on the k moves, (k + 1, k); None where it would not be accurate."""
    count = moves.shape[1]
    if not count or not _is_large(evaluation):
        return None
    parameters = evaluation.parameters
    theta = evaluation.point.theta
    Q = np.linalg.qr(np.ones((count + 1, 1)), mode="complete")[0]
    corners = _SIMPLEX_STEP * Q[:, 1:]  # These columns are orthonormal, and each sums to zero.
    to_corners = [Move(moves @ corner) for corner in corners]
    if _lift(parameters, theta, to_corners) is not None:
        return None
    far_from_singular_R = all(safe_step(parameters, theta, move, 10) == 10 for move in to_corners)
    return corners if far_from_singular_R else None


def evaluations_for_derivatives(evaluation: Evaluation, moves: np.ndarray) -> int:
    """About how many evaluations `slopes_and_curvature` takes. On the boundary, a move takes three at each lift."""
    if _simplex(evaluation, moves) is not None:
        return moves.shape[1] + 1
    lift = _lift(evaluation.parameters, evaluation.point.theta, [Move(_SIMPLEX_STEP * move) for move in moves.T])
    for_each_move = 6 if lift else 2
    return for_each_move * moves.shape[1]


def slopes_and_curvature(
    function: Function, centre: np.ndarray, evaluation: Evaluation, moves: np.ndarray, step: float
) -> Derivatives:
    """The slope along each column of `moves`, and the sum of the curvatures along them.

    The corners of a regular simplex sum to zero and have equal second moments in every direction. So in a large model
    k + 1 evaluations give all of that, where central differences take 2k. If the corners c, each (k,), have
    Σ cc′ = h²I, then

        slopes = Σ c (f(c) − f(0)) / h²,    curvature = 2 Σ (f(c) − f(0)) / h².
    """
    slopes = np.zeros((moves.shape[1], len(centre)))
    curvature = np.zeros(len(centre))
    corners = _simplex(evaluation, moves)
    if corners is None:
        for number, move in enumerate(moves.T):
            stage(f"Prediction errors: direction {number + 1} of {moves.shape[1]}")
            along_move = slope_and_curvature(function, centre, evaluation, Move(move), step)
            slopes[number] = along_move.slope
            curvature += along_move.curvature
        return Derivatives(slopes, curvature)
    for some in slices(len(corners), _CORNERS_AT_ONCE):
        stage(f"Prediction errors: point {some.start + 1} of {len(corners)}")
        points = [Point(evaluation.point.theta, Move(moves @ corner)) for corner in corners[some]]
        changes = (np.array(at_each(function, points, evaluation)) - centre) / _SIMPLEX_STEP**2
        slopes += corners[some].T @ changes
        curvature += 2 * changes.sum(0)
    return Derivatives(slopes, curvature)


def slope(function: Function, centre: np.ndarray, evaluation: Evaluation, move: Move) -> np.ndarray:
    """The derivative along a move of about one standard error."""
    parameters = evaluation.parameters
    theta = evaluation.point.theta
    if _is_large(evaluation):
        # A one-sided step costs half. This one changes the least certain variance by a few parts in a million.
        fewest = min((len(term.levels) for term in parameters.model.terms), default=evaluation.sparse_size)
        for sign in (1, -1):
            step = sign * safe_step(parameters, theta, move, 3e-6 * np.sqrt(fewest))
            if _lift(parameters, theta, [move * step]) is None:
                return (function(Point(theta, move * step)) - centre) / step
    step = float(np.clip(3e-5 * evaluation.cancellation ** (1 / 3), 1e-3, 0.03))  # balances rounding and truncation
    return slope_and_curvature(function, centre, evaluation, move, step).slope


def directions(solution: Solution, root: np.ndarray) -> Directions:
    """Another root of `root @ root.T`, rotated so that one column only rescales Σ, if its span has that direction.

    Scaling Σ scales every variance alike, so that direction needs no evaluation.
    """
    rescaling = solution.parameters.scale_powers * solution.point.theta  # Along it, ΔΣ = Σ.
    if not solution.parameters.scalable or not root.size:
        return Directions(root, None)
    weights = coordinates_in(root, rescaling[:, None])
    if np.abs(root @ weights[:, 0] - rescaling).max() > _IN_SPAN * np.abs(rescaling).max():
        return Directions(root, None)
    Q = np.linalg.qr(weights, mode="complete")[0]
    return Directions(root @ Q[:, 1:], rescaling / np.linalg.norm(weights))


def scaling_rate(solution: Solution, scaling: np.ndarray) -> float:
    """The relative change in Σ along the direction that rescales it."""
    return float(np.linalg.norm(scaling) / np.linalg.norm(solution.parameters.scale_powers * solution.point.theta))


def coordinates_in(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The x with `basis @ x = columns`, by least squares. Rows are scaled first, so that their units do not matter."""
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(basis / lengths, columns / lengths, rcond=1e-15)[0]
