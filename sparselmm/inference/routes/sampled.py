"""Λ and the slopes of Ψ for very many rows, from simulated outcomes. Ψ itself stays as the engine gives it.

`route.py` defines a row, a move and the slopes.

Λ (paper, equation 29) is the mean of Γ (equation 32) over outcomes drawn from the fit. It is a small share of an MSE
in a large model, so a few draws are enough.

The slopes serve only the degrees of freedom. Let v = (u, e) hold the random effects and the residuals, with covariance
V = diag(G, R). A row's prediction error is a linear function b′v. By Lemma 4, along a move that changes V by ΔV,

    slope = b′ΔV b = E[(b′v) (b′ΔV V⁻¹v)].

So the slope is the mean product of two prediction errors: that of a draw v, and that of ΔV V⁻¹v. This holds whatever
covariance V the draws have, if the same V is inverted.

Draws go on until every row is within `MSE_BOUND`. The few rows that would need many more are solved exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...design.rows import Rows
from ...engine.finite_differences import Derivatives
from ...engine.kept_draws import OUTCOME_STREAM
from ...engine.probes import FIRST_DRAWS, Outcomes, Probes
from ...engine.random_covariance import TermCovariance, mix_effects
from ...engine.sampling import Sampling
from ...runtime.lazy import cached_property
from ...runtime.progress import stage
from ...structures.base import Move
from .curved import along_curves
from .route import Route
from .selected import Selected
from .shared_work import SharedWork
from .solved import InChunks

MSE_BOUND = 9e-4  # on the relative error that Λ brings to every MSE, which leaves room for W's under 0.1%
_SLOPE_STREAM = 2  # With the user's seed, this keeps the draws for the slopes independent of those for Λ.
_STANDARD_ERRORS = 4.5  # Monte Carlo errors in that bound, which must hold for the worst of very many rows
_T_SENSITIVITY = 2.4  # the squared 97.5% point of t grows by this share for each unit of 1 / df
_GROWTH = 2  # the most by which the draws are multiplied before their errors are looked at again


@dataclass
class Moments:
    """The sums of some values for each row, and of their squares, over the draws so far."""

    count: int
    total: np.ndarray
    squares: np.ndarray

    def add(self, other: Moments) -> None:
        self.count += other.count
        self.total = self.total + other.total
        self.squares = self.squares + other.squares

    @classmethod
    def of(cls, values: np.ndarray) -> Moments:
        """The moments of `values`, (..., draws), over their last axis."""
        return cls(values.shape[-1], np.einsum("...d->...", values), np.einsum("...d,...d->...", values, values))

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.count

    @property
    def mean_variance(self) -> np.ndarray:
        """The squared Monte Carlo standard error of `mean`."""
        return np.maximum(self.squares / self.count - self.mean**2, 0) / (self.count - 1)


@dataclass(frozen=True)
class _Estimate:
    """A sampled Λ, or sampled slopes.

    Attributes:
        values: (rows,) for Λ, and (moves, rows) for the slopes.
        bounds: (rows,) a bound on each row's Monte Carlo error, over the error that is allowed. Above 1 is too much.
    """

    values: np.ndarray
    bounds: np.ndarray


def _ratio(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """values / units, with 0 / 0 = 0. Any more than zero is infinitely many units of zero."""
    return np.divide(values, units, out=np.where(values > 0, np.inf, 0.0), where=units > 0)


def _drawing_root(term: TermCovariance, moves: list[Move]) -> np.ndarray:
    """A root, (d, d), of the covariance with which the d effects of each level are drawn for the slopes.

    That is the term's G₀, raised where a move is larger than G₀ itself, since ΔG₀G₀⁻¹ would then make the draws
    heavy-tailed. With the effects in standard units, and a sum over the moves, it is

        G₀ + the positive part of ((Σ ΔG₀²)^½ − G₀).
    """
    units = np.sqrt(term.term.variances)
    changes = [term.component.change(term.theta, move) / units[:, None] / units for move in moves]
    values, vectors = np.linalg.eigh(sum(change @ change for change in changes))
    size_of_moves = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    values, vectors = np.linalg.eigh(size_of_moves - term.matrix / units[:, None] / units)
    root_of_excess = units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    if not root_of_excess.any():
        return term.root.factor
    _, upper = np.linalg.qr(np.hstack([term.root.factor, root_of_excess]).T)
    return upper.T


class Sampled(Selected):
    """Samples each row's Λ and slopes. It gives no covariances between rows.

    Attributes:
        probes: Simulates outcomes, and passes them through the equations.
        exact_cost: The operations of the cheapest exact route, which takes over if the draws turn out to cost more.
        by_solves: Gives that route, for a root of W. If it is None, that route is the finite differences of `Selected`.
    """

    def __init__(
        self,
        probes: Probes,
        rows: Rows,
        root: np.ndarray,
        shared: SharedWork,
        sampling: Sampling,
        exact_cost: float,
        by_solves: Callable[[np.ndarray], Route] | None = None,
    ) -> None:
        super().__init__(probes.evaluation, rows, root, shared)
        self.probes = probes
        self.sampling = sampling
        self.exact_cost = exact_cost
        self.by_solves = by_solves
        self._moves = [Move(move) for move in self.moves.T]
        self._lambda_bounds: np.ndarray | float = 0.0

    @cached_property
    def _derivatives(self) -> Derivatives:
        """The exact slopes and second derivative of ℓ′Ψℓ. The latter is −2Λ."""
        if self.by_solves is None:
            return super()._derivatives
        route = self.by_solves(self.moves)
        return Derivatives(route.slopes, -2 * route.lambda_)

    def _solved(self, chosen: np.ndarray | slice) -> Route:
        """The exact route for these rows alone."""
        return InChunks(self.evaluation, self.rows[chosen], self.moves)

    def along(self, move: Move) -> np.ndarray:
        if self.evaluation.straight_moves:
            return super().along(move)
        if not self.evaluation.engine.sampled:
            derivative = along_curves(self, move)
            if derivative is not None:
                return derivative
        return self._solved(slice(None)).along(move)

    def _allowed(self) -> np.ndarray:
        """The error that each row's MSE may have."""
        return MSE_BOUND * self.psi

    def _drawn(
        self, work: Callable[[range], Moments], estimate: Callable[[Moments], _Estimate], sides: int
    ) -> tuple[_Estimate, np.ndarray] | None:
        """The estimate, and the rows that are left to solve exactly; None if the exact route is cheaper after all.

        `work` gives the moments over some draws, and `estimate` turns those of all draws so far into the estimate.
        `sides` is the most right-hand sides that one draw solves at once.
        """
        sums = Moments(0, np.zeros(1), np.zeros(1))
        wanted = FIRST_DRAWS
        while sums.count < wanted:
            stage(f"Prediction errors: {wanted} simulated outcomes")
            draws = range(sums.count, min(wanted, max(_GROWTH * sums.count, FIRST_DRAWS)))
            for first in range(0, len(draws), 2 * FIRST_DRAWS):  # each block's sums are as long as the rows
                batch = draws[first : first + 2 * FIRST_DRAWS]
                for block in self.probes.over_blocks(work, batch, sides):
                    sums.add(block)
            estimated = estimate(sums)
            # A bound falls as 1 / √draws, which gives the draws that each row still needs. Solving one row costs as
            # much as one draw, so the best number of draws minimises the sum of the draws and the rows left to solve.
            draws_needed = np.sort(sums.count * estimated.bounds[estimated.bounds > 1] ** 2)
            rows_left_to_solve = np.arange(len(draws_needed), -1, -1)
            totals = np.append(sums.count, draws_needed) + rows_left_to_solve
            best = int(np.argmin(totals))
            wanted = sums.count
            if best:
                multiple = FIRST_DRAWS // 2
                wanted = multiple * int(np.ceil(draws_needed[best - 1] / multiple))
            cost_left = (totals[best] - sums.count) * (1 + len(self._moves)) * self.probes.cost
            if self.sampling.exact is None and self.evaluation.straight_moves and cost_left > self.exact_cost:
                return None
        return estimated, np.flatnonzero(estimated.bounds > 1)

    def _of_rows(self, stream: int, draws: range, simulate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """ℓ′x for each row ℓ′ and each vector x that `simulate` makes of a draw's noise, (rows, vectors, draws).

        The vectors may be kept for the next question. Single precision is ample for them.
        """
        seed = (self.sampling.seed, stream)
        key = (seed, draws, self.moves.tobytes())
        vectors = self.shared.kept(key, lambda: simulate(self.probes.signs(seed, draws)).astype(np.float32, copy=False))
        return self._times(vectors, draws)

    def _times(self, vectors: np.ndarray, draws: range) -> np.ndarray:
        return (self.rows @ vectors.reshape(len(vectors), -1)).reshape(len(self.rows), -1, len(draws))

    def _gammas(self, draws: range) -> Moments:
        """The moments of each row's Γ (equation 32) over these simulated outcomes."""
        kept = self.evaluation.kept_draws
        from_information = None if kept is None else kept.along(self.moves, self.sampling.seed, draws)
        if from_information is None:
            f = self._of_rows(OUTCOME_STREAM, draws, lambda noise: self.probes.sensitivities(noise, self._moves))
        else:
            f = self._times(from_information, draws)
        return Moments.of(np.einsum("imd,imd->id", f, f))

    def _lambda_estimate(self, sums: Moments) -> _Estimate:
        """Λ is the mean of the simulated Γ. Its bound counts Λ as many times as the estimator adds it."""
        mean = sums.mean
        errors = np.sqrt(sums.mean_variance)
        # A few draws can agree by chance, so no row is taken to vary less than the usual one.
        usual_relative_error = np.median(errors[mean > 0] / mean[mean > 0]) if mean.any() else 0.0
        bounds = self.sampling.lambda_count * _STANDARD_ERRORS * np.maximum(errors, usual_relative_error * mean)
        return _Estimate(mean, _ratio(bounds, self._allowed()))

    @cached_property
    def lambda_(self) -> np.ndarray:
        if not self._moves:
            return np.zeros(len(self.rows))
        drawn = self._drawn(self._gammas, self._lambda_estimate, len(self._moves))
        if drawn is None:
            return np.maximum(-self._derivatives.curvature / 2, 0)
        estimated, left = drawn
        if len(left):
            estimated.values[left] = self._solved(left).lambda_
            estimated.bounds[left] = 0.0
        self._lambda_bounds = estimated.bounds * self._allowed()
        return estimated.values

    def lambda_error(self) -> np.ndarray | float:
        return self._lambda_bounds

    def _errors(self, noise: np.ndarray) -> np.ndarray:
        """The errors τ̃ − τ that the draws v give, and then those that ΔV V⁻¹v gives for each move.

        `noise` has one column for each draw, and the result is (unknowns, (1 + moves) × draws).
        """
        probes = self.probes
        covariance = self.evaluation.covariance
        roots = [_drawing_root(term, self._moves) for term in covariance]
        outcomes = probes.outcomes(noise, roots)
        related = np.empty((covariance.size, noise.shape[1]))  # (K ⊗ I) var(u)⁻¹u, for the relationships K
        for term, root in zip(covariance, roots, strict=True):
            related[term.rows] = mix_effects(np.linalg.pinv(root @ root.T, hermitian=True), outcomes.effects[term.rows])
        effects = [covariance.changed(related, move, self.evaluation.size) for move in self._moves]
        residuals = probes.moved(outcomes.residuals, self._moves)
        every = Outcomes(np.hstack([outcomes.effects, *effects]), np.hstack([outcomes.residuals, *residuals]))
        del outcomes, related, effects, residuals  # each is as long as the equations
        return probes.errors(every)

    def _error_products(self, draws: range) -> Moments:
        """With e₀ = b′v and e = b′ΔV V⁻¹v for each move, the sums of e₀e and of e², (rows, 1 + moves), e₀ first."""
        errors = self._of_rows(_SLOPE_STREAM, draws, self._errors)
        products = np.einsum("id,imd->im", errors[:, 0], errors)
        return Moments(len(draws), products, np.einsum("imd,imd->im", errors, errors))

    def _regressed(self, sums: Moments) -> tuple[np.ndarray, np.ndarray]:
        """The slopes E(e₀e) and their Monte Carlo variances, each (rows, moves), from `_error_products`.

        A slope is var(e₀) times the regression of e on e₀. If v is drawn from the model itself then var(e₀) = Ψ, and
        knowing that takes out much of the noise. Otherwise var(e₀) is sampled too.
        """
        e0_squares = sums.squares[:, :1]
        products = sums.total[:, 1:]
        reciprocal = np.divide(1, e0_squares, out=np.zeros(e0_squares.shape), where=e0_squares > 0)
        regression = products * reciprocal
        unexplained = np.maximum(sums.squares[:, 1:] - regression * products, 0) / (sums.count - 1)
        if self._draws_from_model:
            psi = self.psi[:, None]
            return psi * regression, unexplained * (psi**2 * reciprocal)
        mean = products / sums.count
        return mean, (unexplained * e0_squares / sums.count + 2 * mean**2) / sums.count

    @cached_property
    def _draws_from_model(self) -> bool:
        covariance = self.evaluation.covariance
        return all(_drawing_root(term, self._moves) is term.root.factor for term in covariance)

    def _slope_estimate(self, sums: Moments) -> _Estimate:
        """The slopes, shrunk so that their sum of squares is unbiased, since 1 / df = Σ slope² / 2Ψ².

        A sampled slope with mean m and Monte Carlo variance s² has a square that is too large by s², and that has the
        variance 4m²s² + 2s⁴. An error in 1 / df changes the square of an interval's length by `_T_SENSITIVITY` times
        as much, in proportion. One standard error of that change is held to the same share as the error of an MSE.
        """
        mean, variances = self._regressed(sums)
        squares = np.einsum("im,im->i", mean, mean)
        unbiased_squares = np.maximum(squares - np.einsum("im->i", variances), 0)
        shrinkage = np.divide(unbiased_squares, squares, out=np.zeros(len(mean)), where=squares > 0)
        error_of_squares = np.sqrt(np.einsum("im,im->i", variances, 4 * shrinkage[:, None] * mean**2 + 2 * variances))
        equivalent_mse_error = _ratio(_T_SENSITIVITY * error_of_squares / 2, self.psi)
        slopes = mean * np.sqrt(shrinkage)[:, None]
        return _Estimate(slopes.T, _ratio(equivalent_mse_error, self._allowed()))

    @cached_property
    def slopes(self) -> np.ndarray:
        drawn = None
        has_exact_slopes = "_derivatives" in vars(self)  # They come with Λ, if that was computed exactly.
        if self._moves and not has_exact_slopes:
            drawn = self._drawn(self._error_products, self._slope_estimate, 1 + len(self._moves))
        if drawn is None:
            return self._with_scaling(self._derivatives.slope)
        estimated, left = drawn
        if len(left):
            estimated.values[:, left] = self._solved(left).slopes
        return self._with_scaling(estimated.values)
