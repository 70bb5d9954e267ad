"""The MSE of targets whose rows ℓ(θ) depend on θ, such as a subject's next visit, predicted from its earlier residuals.

A target is ℓ(θ)′τ plus an independent error of variance v(θ), as in `Predictor`. `MSEComponents` holds its row fixed at
ℓ̂ = ℓ(θ̂), which is called the *standing* row. This module adds what that misses, from the *excess* at any θ:

    of the prediction        e_p = (ℓ(θ) − ℓ̂)′ τ̃(θ),
    of the error variance    e_v = ℓ(θ)′Ψ(θ)ℓ(θ) + v(θ) − ℓ̂′Ψ(θ)ℓ̂.

`mse_components.py` defines τ̃, 𝔠, 𝒫, 𝔣 and Φ. A dot marks a first derivative along a `Move`, which is a straight change
of the covariance matrices, and ″ marks a second. Both are found by finite differences. Then Ψ gains v(θ̂), its slope
gains ė_v, 𝔣 gains ė_p, and Λ gains −½ Σ e_Λ″, summed over the moves along the columns of a root of W.

For the BLUP from the fitted rows, e_Λ = e_v. That is the paper's Lemma 4, which holds for any BLUP: along a move, the
second derivative of its error variance is −2 𝔠 𝒫 𝔠′.

A predictor from given rows y_g, which the fit never saw, is the BLUP only if the fixed effects are known. It is
BLUP(t − b′y_g) + b′y_g, where t is the target, the *gains* b(θ) are its weights on y_g, and the BLUP is from the fitted
rows. Its derivative is that of this BLUP with b held at θ̂, plus ḃ′(y_g − BLUP(y_g)), and the two are uncorrelated.
Here ℓ(θ) has weights d(θ) on the fixed effects and none on the random ones, so v is the error variance at known fixed
effects. With d₀(θ) the same weights with b held, one move adds to the whole predictor's Λ

    −½ (v + d₀′Φd₀)″ + (ḋ − ḋ₀)′Φ(ḋ − ḋ₀) = −½ (v + d₀′Φd₀ − (d − d₀)′Φ(d − d₀))″.

So e_Λ is the function in the last bracket, less ℓ̂′Ψ(θ)ℓ̂.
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
    """e_p, e_v and e_Λ in that order, or a derivative of them. Each is (targets,)."""

    prediction: np.ndarray
    variance: np.ndarray
    for_lambda: np.ndarray


class Moving(Unobserved):
    """What a predictor whose weights depend on θ adds to Ψ, 𝔣 and Λ. It gives diagonals only.

    Attributes:
        predictor: ℓ and v at any point.
        rows, value: ℓ̂ and v(θ̂).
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
            # This R cannot move in a straight line, so θ moves instead, which changes Ψ and τ̃ alike to first order.
            # That is enough for second derivatives, since Ψ and τ̃ multiply only terms that vanish at θ̂.
            solved_at = Point(point.theta + point.move.first, None, point.lift)
        solution = self._engine.at(solved_at, self.fixed)
        # `residuals` gives −ℓ′τ̃, and `variances` gives ℓ′Ψℓ.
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
        """The excess at the point around which the differences are taken. At θ̂ itself it is (0, v, v)."""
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
