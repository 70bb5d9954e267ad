"""The linear functions Lτ whose estimates and errors are wanted. The package calls such a set a `Question`.

τ holds the fixed and the random effects (paper, section 4). Each row ℓ′ of L is one target: a coefficient, a contrast,
a least-squares mean, a breeding value or the prediction of a new row.

`mse_components.py` defines Ψ, Λ, W and 𝔣, and `routes/route.py` defines a move and a root of W.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..design.rows import Rows
from ..engine.parameters import Point
from ..structures.base import Move
from .estimates import Estimates


class Predictor(NamedTuple):
    """The targets at one value of θ, each as a function ℓ'τ plus an error that is independent of the data.

    Attributes:
        rows: ℓ.
        unobserved: (rows,) the variance of that error.
    """

    rows: Rows
    unobserved: np.ndarray


class Unobserved:
    """Variance that the fitted rows say nothing about: a new level's, or a future residual's.

    Attributes:
        variance: (rows,) at any point. It must be linear in the covariance matrices.
        value: Its value at θ̂.
    """

    def __init__(self, theta: np.ndarray, variance: Callable[[Point], np.ndarray]) -> None:
        self.theta = theta
        self.variance = variance
        self.value = variance(Point(theta))

    def at(self, point: Point, rows: Rows) -> Predictor:
        """The predictor there, given its rows at θ̂."""
        return Predictor(rows, self.variance(point))

    def with_known_fixed(self) -> Unobserved:
        """The same, were the fixed effects known."""
        return self

    def along(self, move: Move) -> np.ndarray:
        """Its share of the derivative of Ψ along the move."""
        return self.variance(Point(self.theta, move)) - self.value

    def sensitivities(self, root: np.ndarray) -> np.ndarray | float:
        """Its share of 𝔣, along the columns of a root of W."""
        return 0.0

    def lambda_(self, root: np.ndarray) -> np.ndarray | float:
        """Its share of Λ."""
        return 0.0


@dataclass(frozen=True)
class Question:
    """A set of linear functions Lτ of the fixed and random effects, with one row ℓ′ of L for each target.

    Attributes:
        rows: L at θ̂, over the engine's columns. The outcome's column holds minus any known constant in each target.
        estimable: (rows,) which of them the data can answer.
        prediction: Whether anything random is among the targets.
        unobserved: Variance to add to their errors.
        key: If given, the errors are kept under it.
        df: (rows,) SAS's containment degrees of freedom, which follow from the effect that was asked about.
        clusters: (N,) each fitted row's cluster, where the user named the sandwich's.
        infinite: (rows,) the sign of an estimate that is infinite because the outcome is separated, and otherwise 0.
    """

    rows: Rows
    estimable: np.ndarray
    prediction: bool = False
    unobserved: Unobserved | None = None
    key: Hashable = None
    df: np.ndarray | None = None
    clusters: np.ndarray | None = None
    infinite: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, point: Point) -> Predictor:
        """The predictor if the covariances were those at `point`."""
        if self.unobserved is None:
            return Predictor(self.rows, np.zeros(len(self)))
        return self.unobserved.at(point, self.rows)

    def estimate(self, estimates: Estimates) -> np.ndarray:
        """Lτ̂ (equations 4 and 26), in the users' units. It is NaN for a function that is not estimable."""
        if estimates.substitute is None:
            L_tau = -estimates.solution.residuals(self.rows)
        else:
            L_tau = estimates.substitute.estimate(estimates.theta, self.rows)
        finite = np.where(self.estimable, estimates.scale * L_tau + 0.0, np.nan)
        if self.infinite is None:
            return finite
        return np.where(self.estimable | (self.infinite == 0), finite, np.copysign(np.inf, self.infinite))
