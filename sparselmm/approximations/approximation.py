"""What every approximation provides, and the parts that they share. `problem.py` defines the symbols."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..design.rows import Gram
from ..engine.parameters import Parameters, Point
from ..engine.search.boundary import NEARLY_SINGULAR
from ..engine.search.steps import Step, newton_step
from ..families.family import Family
from .problem import Problem

_RESOLUTION = 1e-3  # standard errors: the search cannot tell a smaller variance from zero
_OVERSHOOT = 0.3  # of the slope at the start of a step
_GROWTH = 2.0  # times its term's size: the most that one step may add to a parameter


@dataclass(frozen=True)
class Start:
    """Where a search begins.

    Attributes:
        effects: τ = (u, α).
        state: An earlier solution's, if there is one near by.
    """

    theta: np.ndarray
    psi: np.ndarray
    effects: np.ndarray
    state: Any = None


@dataclass(frozen=True, kw_only=True)
class Solved(Start):
    """The approximation at one θ, with α and ψ at their best for it.

    Attributes:
        effects: τ̂. The random effects are conditional means; under Laplace's method, modes.
        Ginv_u: (q,) G⁻¹û, which equals Z′ times the rows' scores and so is finite where G is singular.
        deviance: −2 times the log-likelihood, with all its constants.
        gradient: (r,) Of the deviance in θ.
        information: (r, r) What the last step in θ took for its information; None if θ was held.
        distance: The length of the step that remains, in standard errors.
        history: (iterations + 1, 2 + r). The deviance, the length of the next step, and θ.
        runaway: The term whose variance grew without bound, if one did.
    """

    Ginv_u: np.ndarray
    deviance: float
    gradient: np.ndarray
    information: np.ndarray | None
    converged: bool
    distance: float
    history: np.ndarray
    runaway: str | None = None


class RowScores(NamedTuple):
    """Each row's derivatives of ℓ, averaged over the conditional distribution of its η.

    Attributes:
        score, weight: (N,) ∂ℓ/∂η and −∂²ℓ/∂η².
        psi_score, cross: (N, m) ∂ℓ/∂ψ and −∂²ℓ/∂η∂ψ.
    """

    score: np.ndarray
    weight: np.ndarray
    psi_score: np.ndarray
    cross: np.ndarray


@dataclass(frozen=True)
class NormalEquivalent:
    """The data's information about (u, α, ψ), as Henderson's equations would have it.

    With A = `information`, (A + G⁻¹)⁻¹ is the covariance of the errors of (û, α̂, ψ̂) if θ is known. So the engine
    gives Ψ and Λ for any linear function of them, as it does for a normal outcome.

    Attributes:
        information: A. Its dense columns are those of X, and then ψ.
        rows: None if they are not in this process.
        from_rows: Whether A is close enough to the rows' weighted cross-products that probes may be drawn from them.
    """

    information: Gram
    rows: RowScores | None
    from_rows: bool


class Derivatives(NamedTuple):
    """Along some moves of θ, with α and ψ kept at their best.

    Attributes:
        information: (moves, moves) Minus the Hessian of the log-likelihood.
        sensitivities: (unknowns + m, moves) The derivatives of (τ̂, ψ̂).
    """

    information: np.ndarray
    sensitivities: np.ndarray


class Record(NamedTuple):
    """The number of points of a rule, and some arrays with one value a row, (arrays, N)."""

    points: int
    by_row: np.ndarray


class SimplerFamily(Exception):
    """The search has run to the end of ψ's range, where the family becomes this one."""

    def __init__(self, family: Family) -> None:
        self.family = family


class Approximation(ABC):
    """One way to integrate the random effects out.

    Attributes:
        name: As in `glmm`.
        largest_variance: On the scale of the link. A search that passes it is running away.
    """

    name: str
    largest_variance = 400.0

    def fit(self, problem: Problem, start: Start, limit: int, search: bool) -> Solved:
        """`solve`, and then the last short step if that puts θ exactly on the boundary."""
        solved = self.solve(problem, start, limit, search)
        if solved.information is None or not solved.converged:
            return solved
        parameters = problem.parameters
        step = newton_step(parameters, solved.theta, solved.gradient, solved.information, NEARLY_SINGULAR, _RESOLUTION)
        if not step.constrained or np.array_equal(step.target, solved.theta):
            return solved
        on_boundary = self.solve(problem, replace(solved, theta=step.target), limit, search=False)
        return replace(on_boundary, history=solved.history) if on_boundary.converged else solved

    @abstractmethod
    def solve(self, problem: Problem, start: Start, limit: int, search: bool, tolerance: float | None = None) -> Solved:
        """Maximise over α and ψ, and with `search` over θ too, to within `tolerance` standard errors.

        `limit` is the most iterations that it may take.
        """

    @abstractmethod
    def normal_equivalent(self, problem: Problem, solved: Solved, thorough: bool) -> NormalEquivalent:
        """Without `thorough`, a costly refinement may be left out."""

    @abstractmethod
    def describe(self, solved: Solved) -> str:
        """For the summary."""

    @abstractmethod
    def mirrored(self, centre: Solved, side: Solved) -> Start:
        """A start as far on the other side of `centre`, for the second half of a central difference."""

    def exact_derivatives(self, problem: Problem, solved: Solved, moves: np.ndarray) -> Derivatives | None:
        """None if they need differences."""
        return None

    def runaway_term(self, parameters: Parameters, theta: np.ndarray) -> str | None:
        """The first term whose variance has passed `largest_variance`."""
        variances = variances_on_link_scale(parameters, theta)
        return next((name for name, variance in variances.items() if variance > self.largest_variance), None)

    def doubt(self, problem: Problem, solved: Solved) -> str:
        """A warning, if the approximation is less accurate here than it is meant to be."""
        return ""

    @abstractmethod
    def record(self, problem: Problem, solved: Solved) -> Record:
        """What a saved fit keeps, beside θ and ψ. None of it depends on the engine's basis."""

    @abstractmethod
    def resumed(self, problem: Problem, theta: np.ndarray, psi: np.ndarray, record: Record) -> Solved:
        """The solution of which this is the record, from one evaluation."""


class Brake:
    """Adds information along any direction in which a step in θ overshot, so that the next ones do not."""

    def __init__(self, size: int) -> None:
        self._extra = np.zeros((size, size))
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def applied(self, theta: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The information I for the next step. `gradient` is that of the deviance.

        If the last step δ overshot, δ′Iδ is raised to δ′(change in the gradient) / 2. If it fell well short, what has
        been added so far is halved.
        """
        if self._last is not None:
            last_theta, last_gradient = self._last
            change = theta - last_theta
            fall = -last_gradient @ change
            rise = gradient @ change
            pushed = (information + self._extra) @ change
            modelled = change @ pushed
            if rise > _OVERSHOOT * fall > 0 and (rise + fall) / 2 > modelled > 0:
                self._extra += ((rise + fall) / 2 - modelled) * np.outer(pushed, pushed) / modelled**2
            elif -rise > _OVERSHOOT * fall:
                self._extra /= 2
        self._last = (theta, gradient)
        return information + self._extra


def bounded_step(parameters: Parameters, theta: np.ndarray, gradient: np.ndarray, information: np.ndarray) -> Step:
    """A Newton step in θ, shortened so that no variance more than triples. `length` is still that of the whole."""
    step = newton_step(parameters, theta, gradient, information, NEARLY_SINGULAR)
    change = step.target - theta
    largest = float(np.max(np.abs(change) / term_sizes(parameters, theta)))
    if largest <= _GROWTH:
        return step
    return Step(theta + change * _GROWTH / largest, step.length, step.gain, False, False, step.margin)


def term_sizes(parameters: Parameters, theta: np.ndarray, least: float = 1.0) -> np.ndarray:
    """For each parameter, the size of its term's variances, or `least` times the start's. A correlation's is 1."""
    larger = np.maximum(np.abs(theta), least * np.abs(parameters.start))
    of_terms = parameters.per_component(parameters.scale_powers * larger)
    return np.where(parameters.scale_powers > 0, of_terms, np.maximum(larger, 1))


def variances_on_link_scale(parameters: Parameters, theta: np.ndarray) -> dict[str, float]:
    """For each term, about the largest variance that one of its effects adds to a row's η."""
    pairs = zip(parameters.model.terms, parameters.covariances(Point(theta)), strict=True)
    return {term.name: float(np.max(G0.diagonal() / term.variances)) for term, G0 in pairs}


def raise_at_limit(problem: Problem, psi: np.ndarray) -> None:
    simpler = problem.observed.family.limit(problem.observed.y, psi)
    if simpler is not None:
        raise SimplerFamily(simpler)


def with_known_response(
    among: sp.csr_matrix, slopes: np.ndarray, Ginv_slopes: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of A that join some parameters γ to the other unknowns x, from how x̂ responds to γ.

    Args:
        among: A_xx.
        slopes: J = ∂x̂/∂γ, (x, γ).
        Ginv_slopes: G⁻¹J on the random effects' rows, (q, γ).
        information: H, the information about γ once x is integrated out, (γ, γ).

    Returns:
        A_xγ = −(A_xx + G⁻¹) J, and A_γγ = H − J′A_xγ.
    """
    cross = -(among @ slopes)
    cross[: len(Ginv_slopes)] -= Ginv_slopes
    block = information - slopes.T @ cross
    return cross, (block + block.T) / 2
