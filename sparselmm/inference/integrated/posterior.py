"""The posterior of θ, which is the restricted likelihood times the prior of `coordinates.py`, and a way to sample it.

η, (r,), holds the unconstrained coordinates that `coordinates.py` gives to the r parameters θ. Each variance A has the
prior density A^(-1/4) there. It is sampled by importance, from a *proposal* that is matched to the posterior of η.

Where no variance is known or held, the prior has a further factor, the *taper*. That is (A + σ²)^(-3/4) for each
variance A of a random term, with σ² the mean residual variance; or σ^(-3/2) for each residual variance, if there is no
random term. A variance that is large then has Jeffreys's prior, so that a linear model gets its exact t intervals.

A factor s on all the covariances is then also integrated out exactly. Given their ratios, s is y′𝒫y over a χ² with

    ν = N − p − 2k

degrees of freedom. Here 𝒫 is the REML projection at s = 1, there are N rows and p fixed effects, and the prior's
measure grows as s^k.

`engine/score.py` defines Σ_j and the average information.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import special

from ...engine.score import Evaluation
from ...errors import Error
from ...linalg.dense.roots import inverse_root
from ...runtime.lazy import cached_property
from ..estimates import Estimates
from .coordinates import VARIANCE_POWER, Coordinates

_FAR = 25.0  # in η from the mode: the prior leaves under 1e-8 beyond, and the equations have lost their digits
_PRIOR_CURVATURE = 0.4  # added to the information in η, where the likelihood may be flat
_NEAR_MODE = 0.02  # twice the gain that is left in the log density; the proposal need not be centred better
_STEP = 1e-5  # in η, for central differences
_PROBE = 2.0  # standard deviations from the mode at which the proposal is matched to the density
_TAIL = (8.0, 10.0)  # in η from the mode: where a tail has reached its last rate of decay
_NEGLIGIBLE = 50.0  # a log density this far below the peak counts for nothing
_SLOWEST_DECAY = 0.1  # a tail whose log falls by less than this for each unit of η counts as having no integral


class Draws(NamedTuple):
    """Points of the proposal.

    Attributes:
        theta: (draws, r), up to the factor s.
        log_ratio: (draws,) the log of the prior over the proposal; -inf for a point outside the parameter space.
    """

    theta: np.ndarray
    log_ratio: np.ndarray


def _refuse(reason: str) -> NoReturn:
    raise Error(f"variance='integrated' does not exist here: {reason}. Use variance='mar'.")


def solved_at(solve: Callable[[np.ndarray], Evaluation], theta: np.ndarray) -> Evaluation | None:
    """The equations solved at θ. None where the covariance is numerically singular, as it can be in the far tails."""
    try:
        with np.errstate(all="ignore"):
            solution = solve(theta)
            return solution if solution.residual_square > 0 and np.isfinite(solution.logdet) else None
    except np.linalg.LinAlgError:
        return None


class Posterior:
    """The posterior of η, with the proposal η = mode + axes @ skewed(z) for m independent Student variables z.

    `draw` defines skewed(z).

    Attributes:
        df: ν; infinite if s is not integrated out.
        free: The m coordinates that are sampled. One variance stays put where s is integrated out.
        mode: (r,) of the density of η.
        axes: (m, m) a root of the inverse of its curvature there.
        stretches: (2, m) how much wider than that the density is, below and above the mode, along each axis.
    """

    def __init__(self, estimates: Estimates) -> None:
        if estimates.sampled:
            _refuse("it needs the likelihood at many points, which only solver='direct' gives exactly")
        parameters = estimates.parameters
        self.estimates = estimates
        self.coordinates = Coordinates(parameters)
        self.df = np.inf
        held = self.coordinates.held.copy()
        self._variances = np.flatnonzero(parameters.variances & ~held)
        # The random terms' parameters come first. If there are none, the residual variances take the taper.
        tapered_end = parameters.residual_span.start or parameters.size
        self._tapered = self._variances[self._variances < tapered_end]
        if estimates.likelihood.scale_in_closed_form and len(self._variances):
            k = self.coordinates.degree - VARIANCE_POWER * len(self._tapered)
            self.df = estimates.solution.residual_df - 2 * k
            held[self._variances[-1]] = True
        if self.df <= 2:
            _refuse("there are too few rows for so many variances")
        self.free = np.flatnonzero(~held)
        self.mode, self.axes, peak = self._find_mode()
        self._refuse_heavy_tails(peak)
        self.stretches = self._stretches(peak)

    def log_likelihood(self, solution: Evaluation) -> float:
        """The log of the restricted likelihood. With s integrated out, it is −½ (log|Σ| + log|X′Σ⁻¹X| + ν log y′𝒫y)."""
        if np.isinf(self.df):
            return -self.estimates.likelihood.restricted_objective(solution) / 2
        return -(solution.logdet + self.df * np.log(solution.residual_square)) / 2

    def scale(self, solution: Evaluation) -> float:
        """y′𝒫y / ν: the factor on a variance at this point that gives the squared scale of its t distribution."""
        return 1.0 if np.isinf(self.df) else solution.residual_square / self.df

    @cached_property
    def _to_row_variance(self) -> np.ndarray:
        """(r,) factors that turn each variance into roughly what it adds to var(y) of a row, in the engine's units."""
        model = self.estimates.model
        parameters = self.estimates.parameters
        factors = np.full(parameters.size, 1.0 if model.weights is None else 1 / np.median(model.weights))
        for term, component in zip(model.terms, parameters.random, strict=True):
            variances = np.flatnonzero(parameters.variances[component.span])
            usual_sizes = term.variances if len(variances) == term.width else term.variances.mean()
            factors[component.span.start + variances] = 1 / usual_sizes
        return factors

    def _prior(self, eta: np.ndarray) -> Draws:
        """θ for each row of `eta`, (points, r). Its `log_ratio` is the log of the prior alone, with any taper."""
        theta, log_prior = self.coordinates.theta(eta)
        if np.isfinite(self.df):
            row_variances = theta * self._to_row_variance
            residual = np.setdiff1d(self._variances, self._tapered)
            sigma2 = row_variances[:, residual].mean(1, keepdims=True) if len(residual) else 0.0
            with np.errstate(invalid="ignore"):
                log_prior -= VARIANCE_POWER * np.log(row_variances[:, self._tapered] + sigma2).sum(1)
        return Draws(theta, np.where(self.coordinates.valid(theta), log_prior, -np.inf))

    def _evaluate(self, eta: np.ndarray) -> tuple[float, Evaluation | None]:
        """The log density of η, and the equations there."""
        (theta,), (log_prior,) = self._prior(eta[None])
        solution = solved_at(self.estimates.likelihood.at, theta) if np.isfinite(log_prior) else None
        if solution is None:
            return -np.inf, None
        return log_prior + self.log_likelihood(solution), solution

    def _moved(self, eta: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """η with changes, (m,) or (points, m), added to its free coordinates."""
        return eta + changes @ np.eye(len(eta))[self.free]

    def _slope_and_curvature(self, eta: np.ndarray, solution: Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, (m,), of the log density in the free coordinates, and roughly minus its Hessian, (m, m).

        With f_j = y′𝒫Σ_j𝒫y, c = y′𝒫y / ν and the average information I, those of the likelihood in θ are

            score_j = ½ (f_j / c − tr(𝒫Σ_j)),        information = I / c − ff′ / (2νc²).

        Central differences give the Jacobian ∂θ/∂η, (m, r), and the gradient of the prior.
        """
        forms = solution.quadratic_forms
        scale = self.scale(solution)
        score = (forms / scale - solution.traces) / 2
        information = solution.average / scale - np.outer(forms, forms) / (2 * self.df * scale**2)
        step = _STEP * np.eye(len(self.free))
        above = self._prior(self._moved(eta, step))
        below = self._prior(self._moved(eta, -step))
        jacobian = (above.theta - below.theta) / (2 * _STEP)
        with np.errstate(invalid="ignore"):
            prior_slope = np.nan_to_num((above.log_ratio - below.log_ratio) / (2 * _STEP), posinf=0, neginf=0)
        curvature = jacobian @ information @ jacobian.T + _PRIOR_CURVATURE * np.eye(len(self.free))
        return jacobian @ score + prior_slope, curvature

    def _find_mode(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The mode, the axes and the log density there, by scoring from about one standard error inside θ̂."""
        estimates = self.estimates
        inward = estimates.parameters.interior - estimates.theta
        distance = np.sqrt(abs(inward @ estimates.solution.average @ inward))
        eta = self.coordinates.eta(estimates.theta + inward / np.clip(distance, 2, 1e4))
        height, solution = self._evaluate(eta)
        if solution is None:
            _refuse("the fitted covariance is numerically singular")
        axes = np.zeros((0, 0))
        for _ in range(50 if len(self.free) else 0):
            slope, curvature = self._slope_and_curvature(eta, solution)
            axes = inverse_root(curvature)
            step = axes @ (axes.T @ slope)
            if step @ slope < _NEAR_MODE:
                break
            # The step is cut so that no coordinate moves by more than 2, and then halved until the density rises.
            for share in 0.5 ** np.arange(8) / max(1, np.abs(step).max() / 2):
                trial_eta = self._moved(eta, share * step)
                trial_height, trial_solution = self._evaluate(trial_eta)
                if trial_solution is not None and trial_height > height:
                    eta = trial_eta
                    height = trial_height
                    solution = trial_solution
                    break
            else:
                break
        return eta, axes, height

    def _refuse_heavy_tails(self, peak: float) -> None:
        """An MSE grows with the variances, so it is finite only if their posterior mean is."""
        parameters = self.estimates.parameters
        for number in np.intersect1d(self.free, self._tapered):
            near, far = (self._log_tail(number, distance) for distance in _TAIL)
            if near > peak - _NEGLIGIBLE and far > near - _SLOWEST_DECAY * np.ptp(_TAIL):
                term = parameters.labels()[number][0]
                _refuse(f"the data say so little about '{term}' that the MSE, averaged over its variance, is infinite")

    def _log_tail(self, number: int, distance: float) -> float:
        """The log of the density times a variance, that far above its mode."""
        height, solution = self._evaluate(self.mode + distance * np.eye(len(self.mode))[number])
        return -np.inf if solution is None else height + distance + np.log(self.scale(solution))

    def _stretches(self, peak: float) -> np.ndarray:
        """Geweke's (1989) split scales: those of the normal density that falls as much as this one."""
        probes = self._moved(self.mode, _PROBE * np.concatenate([-self.axes.T, self.axes.T]))
        falls = np.array([peak - self._evaluate(eta)[0] for eta in probes])
        return np.clip(_PROBE / np.sqrt(2 * np.maximum(falls, 1e-3)), 0.6, 2.5).reshape(2, -1)

    def draw(self, uniform: np.ndarray) -> Draws:
        """The points of the proposal for these points of the unit cube, (draws, m)."""
        df = 2 + len(self.free)  # tails that are heavier than the density's, at a cost that does not grow with m
        z = special.stdtrit(df, np.clip(uniform, 1e-12, 1 - 1e-12))
        below, above = self.stretches
        # skewed(z) = mean z + skew (√(1 + z²) − 1) has the slope `below` far to the left, and `above` to the right.
        mean = (above + below) / 2
        skew = (above - below) / 2
        length = np.sqrt(1 + z**2)
        log_proposal = -((df + 1) / 2 * np.log1p(z**2 / df) + np.log(mean + skew * z / length)).sum(1)
        changes = (mean * z + skew * (length - 1)) @ self.axes.T
        near = np.abs(changes).max(1, initial=0) < _FAR
        theta, log_prior = self._prior(self._moved(self.mode, changes * near[:, None]))
        return Draws(theta, np.where(near, log_prior - log_proposal, -np.inf))
