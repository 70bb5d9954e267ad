"""Newton's method on the quadrature's log-likelihood, in all the parameters at once.

The search begins with few points. Near the maximum it evaluates the likelihood again with more, and goes on with those
unless the two agree.

`surface.py` defines the symbols. I is the observed information, and `mean` stands for the parameters (α, ψ).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...engine.parameters import Parameters
from ...engine.search.boundary import usual_sizes
from ...linalg.dense.roots import inverse_root
from ...runtime.progress import stage
from ..approximation import (
    Approximation,
    Brake,
    Derivatives,
    NormalEquivalent,
    Record,
    Solved,
    Start,
    bounded_step,
)
from ..fixed_only import regressed
from ..problem import Problem
from .groups import Groups, Nesting
from .points import EffectPoints, WithPoints, effect_points
from .sums import Place
from .surface import InMemory, Integrator, Surface

POINTS = (3, 5, 7, 11, 17, 27, 41, 61, 91, 141)  # along each axis
_CAUTION = 50  # a factor of safety on the error of a rule
_NODES_OF_DETERMINANT = 400  # for its gradient, which is a small part of the score
_MOST_NODES = 20_000  # for one row
_CHEAP_ENTRIES = 3e4
_MOST_ENTRIES = 2e9  # rows times nodes, beyond which no more points are taken
# The change in the log-likelihood that more points may make.
_SETTLED = 5e-4
_SETTLED_A_ROW = 2e-6
_FEW_ROWS = 5000  # these add nothing to it

# Lengths of steps, in standard errors.
_TOLERANCE = (1e-5, 1e-3)  # it grows with N, as the rounding in the score does
_NEGLIGIBLE = 2e-3
_NEAR = 1.0  # from here on the observed information is trusted, and more points are tried
_SAFE = 0.3  # a shorter step is taken unchecked, since its gain may be less than the error of the rule
_STEPS_A_RULE = 6  # after which more points are tried in any case
_MOST_HALVINGS = 6
_LARGEST_MOVE = 3.0  # of a row's Xα in one step

# The last move of an η; what is left is about its square.
_ROUGH_MODES = 0.1
_EXACT_MODES = 1e-3
# Of the usual sizes, for the gradient of REML's determinant.
_INWARD = 2e-4
_DIFFERENCE = 2e-5


@dataclass(frozen=True)
class _State:
    """`error` bounds that of the rule's log-likelihood; it is infinite if no other rule was tried."""

    surface: Surface
    error: float


@dataclass(frozen=True)
class _Step:
    """A Newton step.

    Attributes:
        mean: The change in (α, ψ).
        theta: The new θ itself.
        length: In standard errors.
        gradient, information: As in `Solved`.
    """

    mean: np.ndarray
    theta: np.ndarray
    length: float
    gradient: np.ndarray
    information: np.ndarray | None


class QuadratureSearch(Approximation):
    """The search, wherever the rows are."""

    name = "quadrature"

    @abstractmethod
    def integrator(self, problem: Problem) -> Integrator: ...

    def solve(self, problem: Problem, start: Start, limit: int, search: bool, tolerance: float | None = None) -> Solved:
        parameters = problem.parameters
        search = search and parameters.free.size > 0
        tolerance = tolerance or float(np.clip(1e-8 * problem.model.nobs, *_TOLERANCE))
        surface = self._first_surface(problem, start)
        integrator = surface.integrator
        error = start.state.error if start.state else np.inf
        settled = start.state is not None
        change = np.inf
        brake = Brake(parameters.size) if search else None
        steps_on_this_rule = 0
        history = []

        for iteration in range(limit + 1):
            step = _newton_step(problem, surface, brake)
            while not settled and (step.length < _NEAR or steps_on_this_rule >= _STEPS_A_RULE):
                more = _more_points(integrator, surface.points)
                if more is None:
                    settled = True
                    break
                finer = integrator.at(surface.place, more, _EXACT_MODES)
                previous_change = change
                change = abs(finer.loglik - surface.loglik)
                error = _error_of_rule(integrator, more, change, previous_change)
                settled = step.length < _NEAR and error < _allowed_error(problem)
                surface = finer
                step = _newton_step(problem, surface, brake)
                steps_on_this_rule = 0

            place = surface.place
            deviance = _deviance(problem, surface)
            history.append([deviance, step.length, *place.theta])
            stage(f"Iteration {iteration + 1}: deviance {deviance:.4f}, {step.length:.1e} SE to go")
            runaway = self.runaway_term(parameters, place.theta) if search else None
            if not np.isfinite(step.length):
                raise np.linalg.LinAlgError("the integrals are not finite")
            converged = step.length < tolerance or _lost_in_rounding(history)
            if converged or iteration == limit or runaway:
                break
            surface, gained = _line_search(problem, surface, step)
            steps_on_this_rule += 1 if gained else _STEPS_A_RULE
            integrator.raise_at_limit(surface.place.psi)

        return Solved(
            place.theta,
            place.psi,
            np.append(surface.effects(), place.alpha),
            _State(surface, error),
            Ginv_u=surface.effects(inverse=True),
            deviance=deviance,
            gradient=step.gradient,
            information=step.information,
            converged=converged,
            distance=step.length,
            history=np.array(history),
            runaway=runaway,
        )

    def _first_surface(self, problem: Problem, start: Start) -> Surface:
        """A start with a state and no effects means that state's own surface."""
        alpha = start.effects[problem.model.random_width :]
        if start.state is None:
            integrator = self.integrator(problem)
            place = _without_effects(integrator.nesting, alpha, start.psi, start.theta)
            return integrator.at(place, POINTS[0], _ROUGH_MODES)
        earlier = start.state.surface
        if not len(start.effects):
            return earlier
        integrator = earlier.integrator if earlier.integrator.problem is problem else self.integrator(problem)
        place = replace(earlier.place, alpha=alpha, psi=start.psi, theta=start.theta)
        return integrator.at(place, earlier.points, _EXACT_MODES)

    def mirrored(self, centre: Solved, side: Solved) -> Start:
        theta = 2 * centre.theta - side.theta
        return Start(theta, 2 * centre.psi - side.psi, 2 * centre.effects - side.effects, centre.state)

    def normal_equivalent(self, problem: Problem, solved: Solved, thorough: bool) -> NormalEquivalent:
        return solved.state.surface.normal_equivalent()

    def exact_derivatives(self, problem: Problem, solved: Solved, moves: np.ndarray) -> Derivatives | None:
        """Under ML, Louis's information has them all. With γ = (α, ψ), ∂γ̂/∂θ = −I_γγ⁻¹ I_γθ."""
        if problem.reml:
            return None
        surface = solved.state.surface
        mean = slice(surface.mean_size)
        theta = slice(surface.mean_size, None)
        information = surface.information
        mean_slopes = -np.linalg.solve(information[mean, mean], information[mean, theta] @ moves)
        every_move = np.vstack([mean_slopes, moves])
        sensitivities = np.vstack([surface.effect_slopes() @ every_move, mean_slopes])
        return Derivatives(every_move.T @ information @ every_move, sensitivities)

    def describe(self, solved: Solved) -> str:
        return f"adaptive quadrature with {solved.state.surface.points} points for each effect"

    def doubt(self, problem: Problem, solved: Solved) -> str:
        state = solved.state
        if not solved.converged or not _allowed_error(problem) * _CAUTION < state.error < np.inf:
            return ""
        return (
            f"The quadrature had not settled at its largest rule, of {state.surface.points} points for each effect: "
            f"the log-likelihood may be off by {state.error:.2g}, and the estimates are less exact than usual."
        )


class Quadrature(QuadratureSearch, WithPoints):
    """On rows that this process holds."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.nesting = groups.nesting

    def integrator(self, problem: Problem) -> Integrator:
        return InMemory(problem, self.groups)

    def effect_points(self, solved: Solved, wanted: np.ndarray) -> Iterable[EffectPoints]:
        surface = solved.state.surface
        return effect_points(surface.integrator.rows, surface.place, surface.roots, surface.points, wanted)

    def record(self, problem: Problem, solved: Solved) -> Record:
        surface = solved.state.surface
        return Record(surface.points, self.groups.unsorted(self.groups.X @ surface.place.alpha)[None])

    def resumed(self, problem: Problem, theta: np.ndarray, psi: np.ndarray, record: Record) -> Solved:
        (fixed_part,) = record.by_row
        alpha = regressed(self.groups.X, fixed_part[self.groups.order])
        place = _without_effects(self.groups.nesting, alpha, psi, theta)
        surface = self.integrator(problem).at(place, record.points, _EXACT_MODES)
        return self.solve(problem, Start(theta, psi, np.zeros(0), _State(surface, np.inf)), 0, False)


def _without_effects(nesting: Nesting, alpha: np.ndarray, psi: np.ndarray, theta: np.ndarray) -> Place:
    return Place(alpha, psi, theta, np.zeros(nesting.inner.columns.shape), np.zeros(nesting.outer.columns.shape))


def _lost_in_rounding(history: list[list[float]]) -> bool:
    """Whether a step that is already negligible has stopped shrinking, as under REML, whose score is a difference."""
    lengths = [row[1] for row in history[-2:]]
    return len(lengths) == 2 and lengths[0] / 2 < lengths[1] < _NEGLIGIBLE


def _allowed_error(problem: Problem) -> float:
    """In the log-likelihood. Each group adds its own, so many rows may have more."""
    return _SETTLED + _SETTLED_A_ROW * max(problem.model.nobs - _FEW_ROWS, 0)


def _error_of_rule(integrator: Integrator, points: int, change: float, previous_change: float) -> float:
    """From what this rule, and the one before it, changed in the log-likelihood.

    The errors of successive rules fall at least geometrically, so the next change is at most about
    change² / previous_change. While further points cost next to nothing, the bound is far more cautious.
    """
    if integrator.nodes(points) * integrator.problem.model.nobs < _CHEAP_ENTRIES:
        return _CAUTION * change
    return change * min(change / previous_change, 1) if 0 < previous_change < np.inf else change


def _more_points(integrator: Integrator, points: int) -> int | None:
    """The next rule; None if it would be too large."""
    for more in POINTS:
        if more > points:
            nodes = integrator.nodes(more)
            affordable = nodes <= _MOST_NODES and nodes * integrator.problem.model.nobs <= _MOST_ENTRIES
            return more if affordable or more == POINTS[1] else None
    return None


def _log_determinant(surface: Surface) -> float:
    """log|I_αα|, which Laplace's integral over the coefficients adds to the deviance under REML."""
    alpha = slice(len(surface.place.alpha))
    return float(np.linalg.slogdet(surface.information[alpha, alpha])[1])


def _deviance(problem: Problem, surface: Surface) -> float:
    if not problem.reml:
        return -2 * surface.loglik
    return -2 * surface.loglik + _log_determinant(surface) + problem.reml_constant


def _determinant_score(problem: Problem, surface: Surface) -> np.ndarray:
    """The gradient of −½ log|I_αα| in ψ and θ, as α̂ follows them, by differences from a point just inside."""
    parameters = problem.parameters
    place = surface.place
    p = len(place.alpha)
    m = len(place.psi)
    alpha_slopes = -np.linalg.solve(surface.information[:p, :p], surface.information[:p, p:])

    affordable = [points for points in POINTS if surface.integrator.nodes(points) <= _NODES_OF_DETERMINANT]
    points = min(surface.points, affordable[-1])

    def log_determinant(change: np.ndarray) -> float:
        alpha = place.alpha + alpha_slopes @ change
        moved = replace(place, alpha=alpha, psi=place.psi + change[:m], theta=place.theta + change[m:])
        return _log_determinant(surface.integrator.at(moved, points, _EXACT_MODES))

    inward = np.append(np.zeros(m), _INWARD * (parameters.interior - place.theta))
    sizes = np.concatenate([np.ones(m), *(usual_sizes(parameters, part) for part in parameters.components)])
    base = log_determinant(inward)
    changes = np.array([log_determinant(inward + step) - base for step in np.diag(_DIFFERENCE * sizes)])
    return np.append(np.zeros(p), -changes / (2 * _DIFFERENCE * sizes))


def _newton_step(problem: Problem, surface: Surface, brake: Brake | None) -> _Step:
    """γ = (α, ψ) is eliminated, θ takes a step within its constraints, and γ follows. With no `brake`, θ stays."""
    mean = slice(surface.mean_size)
    theta = slice(surface.mean_size, None)
    score = surface.score + (_determinant_score(problem, surface) if problem.reml else 0)
    root = inverse_root(surface.information[mean, mean])
    mean_score = root.T @ score[mean]
    coupling = root.T @ surface.information[mean, theta]
    gradient = -2 * (score[theta] - coupling.T @ mean_score)

    target = surface.place.theta
    theta_length = 0.0
    information = None
    if brake is not None:
        observed = surface.information[theta, theta] - coupling.T @ coupling
        information = _steadied(problem.parameters, observed, surface.scoring_information(), gradient)
        if problem.reml:  # whose determinant has a curvature of its own
            information = brake.applied(target, gradient, information)
        step = bounded_step(problem.parameters, target, gradient, information)
        target = step.target
        theta_length = step.length
    mean_step = root @ (mean_score - coupling @ (target - surface.place.theta))
    length = float(np.hypot(np.linalg.norm(mean_score), theta_length))
    psi_step = mean_step[len(surface.place.alpha) :]
    if problem.observed.family.safe_share(surface.place.psi, psi_step) < 1:
        length = max(length, _NEAR)  # far from its maximum, ψ's information says nothing about how far that is
    return _Step(mean_step, target, length, gradient, information)


def _steadied(parameters: Parameters, observed: np.ndarray, scoring: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The observed information, kept within a factor of the scoring one: a small factor while far from the maximum."""
    free = parameters.free
    whitening = inverse_root(free.T @ scoring @ free)
    root = free @ whitening
    far = np.linalg.norm(root.T @ gradient / 2) > _NEAR
    values, vectors = np.linalg.eigh(root.T @ observed @ root)
    least, most = (0.25, 1.2) if far else (0.02, 50)
    values = np.clip(np.where(values > 0, values, 1), least, most)
    unroot = vectors.T @ np.linalg.inv(whitening) @ free.T
    return (unroot.T * values) @ unroot


def _line_search(problem: Problem, surface: Surface, step: _Step) -> tuple[Surface, bool]:
    """The surface after as much of the step as lowers the deviance, and whether any of it did."""
    place = surface.place
    alpha_step, psi_step = np.split(step.mean, [len(place.alpha)])
    largest_move = surface.integrator.largest_move(alpha_step, at_least=_LARGEST_MOVE)
    share = min(problem.observed.family.safe_share(place.psi, psi_step), _LARGEST_MOVE / largest_move)
    before = _deviance(problem, surface)
    for _ in range(_MOST_HALVINGS):
        theta = step.theta if share == 1 else place.theta + share * (step.theta - place.theta)
        moved = replace(place, alpha=place.alpha + share * alpha_step, psi=place.psi + share * psi_step, theta=theta)
        trial = surface.integrator.at(moved, surface.points, _EXACT_MODES if step.length < _NEAR else _ROUGH_MODES)
        if _deviance(problem, trial) < before or share * step.length < _SAFE:
            return trial, True
        share /= 2
    return trial, False
