"""Targets that are conditioned on particular rows, with weights that depend on θ.

`MSEComponents` takes their rows ℓ as they stand at θ̂. What it misses is found by finite differences: those of the
whole predictor, less those of the standing rows. Lemma 4 holds for any BLUP: along a straight move of the covariances,
the second derivative of its error variance is −2 𝔠 𝒫 𝔠′. `mse_components.py` defines 𝔠, 𝒫, 𝔣 and Φ. Below, a dot marks
a first derivative along the move, and ″ a second.

A predictor from given rows y_g, which the fit never saw, is the BLUP only if the fixed effects are known. It is
BLUP(t − b′y_g) + b′y_g for the target t and gains b(θ), where the BLUP is from the fitted rows. Its derivative is that
of this BLUP with b held at θ̂, plus ḃ′(y_g − BLUP(y_g)), and the two are uncorrelated. Let d(θ) be the predictor's
weights on the fixed effects, and d₀(θ) the same with b held. With v the error variance at known fixed effects,

    Λ = −½ (v + d₀′Φd₀)″ + (ḋ − ḋ₀)′Φ(ḋ − ḋ₀) = −½ (v + d₀′Φd₀ − (d − d₀)′Φ(d − d₀))″.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..design.rows import Rows
from ..engine.finite_differences import slope_and_curvature, usual_step
from ..engine.parameters import Point
from ..engine.score import Engine
from ..runtime.lazy import cached_property
from ..structures.base import Move
from .estimates import Estimates
from .inside import just_inside
from .question import Predictor, Unobserved


class _Excess(NamedTuple):
    """What the predictor has beyond the standing rows, or a derivative of that. Each is (targets,).

    Attributes:
        for_lambda: The function whose second derivative is −2Λ. For a BLUP it is the `variance`.
    """

    prediction: np.ndarray
    variance: np.ndarray
    for_lambda: np.ndarray


class Moving(Unobserved):
    """What a predictor whose weights depend on θ adds to Ψ, 𝔣 and Λ. It gives diagonals only.

    Attributes:
        predictor: At any point.
        rows: Its rows at θ̂.
        with_gains_held: d₀ at any point, for a predictor that uses given rows. None for the BLUP from the fitted rows.
        fixed: Whether the fixed effects are estimated.
    """

    def __init__(
        self,
        estimates: Estimates,
        predictor: Callable[[Point], Predictor],
        with_gains_held: Callable[[Point], Rows] | None = None,
        fixed: bool = True,
    ) -> None:
        self.estimates = estimates
        self.predictor = predictor
        self.with_gains_held = with_gains_held
        self.fixed = fixed
        self.rows, self.value = predictor(Point(estimates.theta))
        self._known: dict[bytes, tuple[_Excess, _Excess]] = {}

    def at(self, point: Point, rows: Rows) -> Predictor:
        return self.predictor(point)

    def with_known_fixed(self) -> Unobserved:
        return Moving(self.estimates, self.predictor, self.with_gains_held, fixed=False)

    @cached_property
    def _engine(self) -> Engine:
        estimates = self.estimates
        if not self.rows.sparse.nnz:
            return estimates.solution.engine
        return estimates.likelihood.for_variances(self.rows.sparse, estimates.theta)

    def _excess(self, point: Point) -> np.ndarray:
        """The three parts of `_Excess` at a point, (3, targets)."""
        rows, unobserved = self.predictor(point)
        solved_at = point
        if point.move is not None and not self.estimates.solution.straight_moves:
            # The excess vanishes at θ̂, so its second derivative needs only the first of the equations.
            solved_at = Point(point.theta + point.move.first, None, point.lift)
        solution = self._engine.at(solved_at, self.fixed)
        prediction = solution.residuals(self.rows) - solution.residuals(rows)
        standing = solution.variances(self.rows)
        variance = solution.variances(rows) - standing + unobserved
        if self.with_gains_held is None:
            return np.array(_Excess(prediction, variance, variance))
        held = self.with_gains_held(point)
        through_gains = Rows(rows.sparse - held.sparse, rows.dense - held.dense)
        for_lambda = solution.variances(held) - standing + unobserved - solution.variances(through_gains)
        return np.array(_Excess(prediction, variance, for_lambda))

    @cached_property
    def _centre(self) -> np.ndarray:
        """The excess at the point around which the differences are taken."""
        inside = just_inside(self.estimates)
        if inside is not self.estimates:
            return self._excess(Point(inside.theta))
        return np.array(_Excess(0 * self.value, self.value, self.value))

    def _derivatives(self, move: Move) -> tuple[_Excess, _Excess]:
        """The excess's first and second derivatives. They are kept, since Γ, Λ and the slopes all need them."""
        key = move.first.tobytes()
        if move.second is not None:
            key += move.second.tobytes()
        if key not in self._known:
            solution = just_inside(self.estimates).solution
            slope, curvature = slope_and_curvature(self._excess, self._centre, solution, move, usual_step(solution))
            self._known[key] = _Excess(*slope), _Excess(*curvature)
        return self._known[key]

    def along(self, move: Move) -> np.ndarray:
        return self._derivatives(move)[0].variance

    def sensitivities(self, root: np.ndarray) -> np.ndarray:
        slopes = [self._derivatives(Move(move))[0].prediction for move in root.T]
        return np.reshape(slopes, (-1, len(self.value))).T

    def lambda_(self, root: np.ndarray) -> np.ndarray | float:
        curvatures = (self._derivatives(Move(move))[1] for move in root.T)
        return -sum(curvature.for_lambda for curvature in curvatures) / 2
