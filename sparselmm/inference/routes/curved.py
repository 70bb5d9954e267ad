"""The derivative of Ψ along a move, for very many rows, where the covariances cannot move in a straight line.

A precision matrix with parameters, such as that of a spatial field, is sparse at every θ but not along a straight line
of the covariances. So the differences are taken in θ. Along a direction d of θ, the second derivative of Ψ is its
derivative along ∂²Σ/∂d², less twice that direction's share of Λ (Lemma 4). Summed over the columns of a root of W, that
gives the derivative along Σ W_jk ∂²Σ/∂θ_j∂θ_k, which is the only second-order move that the estimators make.

`route.py` defines a row, a move and a root of W, and `../mse_components.py` defines Ψ and Λ.
"""

from __future__ import annotations

import numpy as np

from ...engine.parameters import Point
from ...structures.base import Move
from .selected import Selected

_STEP = 0.02  # in standard errors: long enough for rounding, short enough for the fourth derivative


def along_curves(route: Selected, move: Move) -> np.ndarray | None:
    """The derivative of each row's Ψ along the move, by central differences in θ.

    It is None if the second-order part of the move is no multiple of W, or if a step would cross the boundary.
    """
    evaluation = route.evaluation
    theta = evaluation.point.theta
    W = route.root @ route.root.T
    multiple = 0.0
    if move.second is not None and move.second.any():
        multiple = move.second.trace() / W.trace()
        if not np.allclose(move.second, multiple * W, rtol=0, atol=1e-8 * np.abs(move.second).max()):
            return None
    for direction in (move.first, *route.root.T):
        for moved_theta in (theta + _STEP * direction, theta - _STEP * direction):
            for component, cone in evaluation.parameters.cones:
                if np.linalg.eigvalsh(cone.at(moved_theta[component.span]))[0] <= 0:
                    return None

    def change(direction: np.ndarray) -> np.ndarray:
        """The change in each row's Ψ after one step in this direction."""
        moved = evaluation.engine.at(Point(theta + _STEP * direction), evaluation.fixed)
        return moved.variances(route.rows) - route.psi

    derivative = np.zeros(len(route.rows))
    if move.first.any():
        derivative += (change(move.first) - change(-move.first)) / (2 * _STEP)
    if multiple:
        curvature = sum(change(direction) + change(-direction) for direction in route.root.T) / _STEP**2
        derivative += multiple * (curvature + 2 * route.lambda_)
    return derivative
