"""Expectation propagation and Laplace's method: the loop that takes the pseudo-data and the parameters to their end.

Each row is replaced by a normal stand-in, its *pseudo-data* (`pseudo_data.py`), and those make a normal *working model*
(`sweep.py`). α holds the coefficients, ψ the family's own parameters, and θ the variance parameters. The *dense* α are
those of the dense columns of X.

Each sweep solves the working model, chooses new pseudo-data for all rows at once, and takes one Newton step in θ and
in ψ (`proposal.py`). The working model's information ignores that the pseudo-data move with θ, so those steps alone
would converge slowly. Once they are small, the last few sweeps are extrapolated together. If they stall, `_climb`
takes over the search in θ, and `stubborn.py` that in α and ψ.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..design.rows import Gram
from ..engine.search.quadratic import quadratic_at
from ..linalg.dense.roots import inverse_root
from ..runtime.progress import stage
from .acceleration import Accelerator
from .approximation import (
    Approximation,
    Brake,
    NormalEquivalent,
    Record,
    Solved,
    Start,
    bounded_step,
    raise_at_limit,
    with_known_response,
)
from .problem import Problem
from .proposal import extrapolated, is_nearly_linear, proposed
from .pseudo_data import PseudoData
from .stubborn import CoefficientSearch
from .sweep import Sweep
from .sweep_state import SweepState, trusted_sweep, warmed_up

_SETBACK = 4.0  # times the shortest step so far: extrapolation has then gone astray, and starts again
_PATIENCE = 12  # sweeps
_MOST_AT_ONE_THETA = 150  # sweeps
_CLIMBED = 1e-3  # standard errors: the tolerance of the searches that take over from stalled sweeps
_LEAST_CURVATURE = 0.2  # of the modelled one

# The errors of the dense coefficients are refined where rows times coefficients are few, or rows have much leverage.
_ALWAYS_REFINED = 2e4
_MOST_REFINED = 5e5
_HIGH_LEVERAGE = 0.1
_PULL = 0.005  # standard errors
_MOST_PULLED_SWEEPS = 40


def _usual_tolerance(problem: Problem) -> float:
    """In standard errors. The length of a step sums over the rows, so many rows need less of each."""
    return float(np.clip(1e-8 * problem.model.nobs, 1e-5, 1e-3))


class Sweeps(Approximation):
    """The loop. A subclass, in `sweep_methods.py`, says how the pseudo-data are chosen.

    Attributes:
        damping: The share of the way to the new pseudo-data that a sweep goes, until extrapolation starts.
    """

    damping = 1.0

    @abstractmethod
    def _update(self, sweep: Sweep, state: SweepState, psi: np.ndarray) -> SweepState:
        """The state with the `update` that this sweep gives."""

    def solve(
        self,
        problem: Problem,
        start: Start,
        limit: int,
        search: bool,
        tolerance: float | None = None,
        pull: np.ndarray | None = None,
    ) -> Solved:
        """As `Approximation.solve`. `pull` is the λ of `_refined`, with an entry for each dense α and each ψ."""
        search = search and problem.parameters.free.size > 0
        tolerance = tolerance or _usual_tolerance(problem)
        pull_on_alpha = None
        pull_on_psi = np.zeros(len(start.psi))
        if pull is not None:
            pull_on_alpha, pull_on_psi = np.split(pull, [len(pull) - len(start.psi)])
        constant = -2 * problem.observed.constant()
        state = start.state or warmed_up(problem, start)
        theta = start.theta
        psi = start.psi
        information = None
        brake = Brake(len(theta))
        accelerator: Accelerator | None = None
        history: list[list[float]] = []

        while True:
            sweep, state = trusted_sweep(problem, state, theta, psi, pull_on_alpha)
            state = self._update(sweep, state, psi)
            assert state.update is not None
            if search and accelerator is None:  # afterwards it is held, so that each sweep is the same function
                information = quadratic_at(sweep.working, sweep.evaluation).scoring
                information = brake.applied(theta, sweep.gradient, information)
            damping = self.damping if accelerator is None else 1.0
            proposal = proposed(sweep, state, psi, information, damping, pull_on_psi)
            length = float(np.linalg.norm(proposal.residual))
            if not np.isfinite(length):
                raise np.linalg.LinAlgError("the pseudo-data are not finite")

            solved = Solved(
                theta,
                psi,
                sweep.effects,
                state,
                Ginv_u=sweep.Ginv_u,
                deviance=np.nan if sweep.evaluation.engine.sampled else sweep.deviance(state.update) + constant,
                gradient=np.zeros(len(theta)),
                information=information,
                converged=length < tolerance,
                distance=length,
                history=np.zeros(0),
                runaway=self.runaway_term(problem.parameters, theta) if search else None,
            )
            history.append([solved.deviance, length, *theta])
            stage(f"Iteration {len(history)}: deviance {solved.deviance:.4f}, {length:.1e} SE to go")
            if solved.converged or solved.runaway or len(history) > limit:
                deviance = sweep.deviance(state.update) + constant  # a sampled one is worked out only here
                return replace(solved, deviance=deviance, gradient=sweep.gradient, history=np.array(history))
            if information is not None and _has_stalled(history):
                at_this_theta = self.solve(problem, solved, _MOST_AT_ONE_THETA, False, tolerance)
                information = quadratic_at(sweep.working, sweep.evaluation).scoring
                return self._climb(problem, at_this_theta, information, limit, tolerance, history)
            if not search and self._can_search_coefficients(problem) and (state.stubborn or _has_stalled(history)):
                return self._search_coefficients(problem, replace(start, theta=theta), tolerance, pull)

            if not is_nearly_linear(sweep, state, psi, proposal):
                accelerator = None
            elif accelerator is None:
                accelerator = Accelerator()
            elif length > _SETBACK * accelerator.shortest:
                accelerator = None
            else:
                proposal = extrapolated(problem, accelerator, proposal, information)
            theta = proposal.theta
            psi = proposal.psi
            raise_at_limit(problem, psi)
            state = replace(state, pseudo_data=proposal.pseudo_data)
            del sweep  # the equations of a large model should be held only once

    def _can_search_coefficients(self, problem: Problem) -> bool:
        """Whether `CoefficientSearch` serves this method and this problem."""
        return False

    def _search_coefficients(self, problem: Problem, start: Start, tolerance: float, pull: np.ndarray | None) -> Solved:
        """`solve` at one θ, by `CoefficientSearch`."""
        best = CoefficientSearch(problem, start).best(pull, tolerance)
        state = SweepState(best.pseudo_data, best.eta, 0, stubborn=True)
        solved = self.solve(problem, Start(start.theta, best.psi, start.effects, state), 0, False, tolerance, pull)
        # One sweep from there gives the rest of a solution. Its own step is no measure here, being far too long.
        return replace(solved, deviance=best.deviance, converged=best.distance < _CLIMBED, distance=best.distance)

    def _climb(
        self, problem: Problem, solved: Solved, information: np.ndarray, limit: int, tolerance: float, history: list
    ) -> Solved:
        """The slow and sure way, for a likelihood so flat that the sweeps stall.

        Every trial θ is solved to the end, so that its deviance can say whether the step gained. The information is
        updated by BFGS, with Powell's damping (Nocedal and Wright, 2006, section 18.3). With the information B, the
        change s in θ and half the change y in the deviance's gradient,

            B ← B − Bss′B / s′Bs + yy′ / s′y,

        where y is first mixed with Bs, if need be, until s′y is `_LEAST_CURVATURE` times s′Bs.
        """
        parameters = problem.parameters
        while True:
            step = bounded_step(parameters, solved.theta, solved.gradient, information)
            history.append([solved.deviance, step.length, *solved.theta])
            stage(f"Iteration {len(history)}: deviance {solved.deviance:.4f}, {step.length:.1e} SE to go")
            runaway = self.runaway_term(parameters, solved.theta)
            if step.length < _CLIMBED or len(history) > limit or runaway:
                break
            for share in 0.5 ** np.arange(8):
                theta = solved.theta + share * (step.target - solved.theta)
                trial = self.solve(problem, replace(solved, theta=theta), _MOST_AT_ONE_THETA, False, tolerance)
                if trial.converged and trial.deviance < solved.deviance + 10 * tolerance:
                    break
            else:
                break
            change = trial.theta - solved.theta
            modelled = information @ change  # Bs
            seen = (trial.gradient - solved.gradient) / 2  # y
            if change @ seen < _LEAST_CURVATURE * change @ modelled:
                weight = (1 - _LEAST_CURVATURE) * (change @ modelled) / (change @ (modelled - seen))
                seen = weight * seen + (1 - weight) * modelled
            information = information - np.outer(modelled, modelled) / (change @ modelled)
            information += np.outer(seen, seen) / (change @ seen)
            solved = trial
        converged = solved.converged and step.length < _CLIMBED
        solved = replace(solved, information=information, history=np.array(history), runaway=runaway)
        return replace(solved, converged=converged, distance=step.length)

    def mirrored(self, centre: Solved, side: Solved) -> Start:
        pseudo_data = centre.state.pseudo_data
        flat = 2 * pseudo_data.flat() - side.state.pseudo_data.flat()
        state = replace(centre.state, pseudo_data=PseudoData.from_flat(flat, pseudo_data))
        return Start(2 * centre.theta - side.theta, 2 * centre.psi - side.psi, centre.effects, state)

    def record(self, problem: Problem, solved: Solved) -> Record:
        state = solved.state
        return Record(state.points, np.append(state.pseudo_data.flat(), state.centre).reshape(4, -1))

    def resumed(self, problem: Problem, theta: np.ndarray, psi: np.ndarray, record: Record) -> Solved:
        precision, shift, skew, centre = record.by_row
        state = SweepState(PseudoData(precision, shift, skew), centre, record.points)
        return self.solve(problem, Start(theta, psi, np.zeros(0), state), 0, False)

    def normal_equivalent(self, problem: Problem, solved: Solved, thorough: bool) -> NormalEquivalent:
        """The working model's cross-products, bordered by ψ."""
        update = solved.state.update
        weights = solved.state.pseudo_data.precision
        design = problem.design
        gram = problem.working.row_pairs.gram(design, weights)
        sparse_cross, dense_cross = np.split(design.transposed_times(update.rows.cross), [len(gram.cross)])
        gram = Gram(
            gram.sparse,
            np.hstack([gram.cross, sparse_cross]),
            np.block([[gram.dense, dense_cross], [dense_cross.T, update.psi_information]]),
        )
        if thorough and self.refines(problem, solved):
            gram = self._refined(problem, solved, gram)
        return NormalEquivalent(gram, update.rows._replace(weight=weights), from_rows=True)

    def refines(self, problem: Problem, solved: Solved) -> bool:
        """Whether the information about the dense α and ψ counts how the pseudo-data move with them."""
        if solved.state.variance is None or not solved.converged or not problem.model.terms:
            return False
        if problem.reml and not len(solved.psi):  # the coefficients are then effects like any other
            return False
        work = problem.model.nobs * (problem.design.dense.shape[1] + len(solved.psi))
        leverage = np.mean(solved.state.pseudo_data.precision * solved.state.variance)
        return 0 < work <= (_MOST_REFINED if leverage > _HIGH_LEVERAGE else _ALWAYS_REFINED)

    def _refined(self, problem: Problem, solved: Solved, gram: Gram) -> Gram:
        """`gram`, with its blocks for γ = (dense α, ψ) found by linear response.

        Adding λ′γ to the log-likelihood moves every estimate by its covariance with γ̂, times λ. Each column of `pulls`
        is a λ that moves γ̂ by `_PULL` standard errors. With Δγ and Δx the moves of γ̂ and of the sparse effects, one
        column for each λ, the information about γ is `pulls` Δγ⁻¹, and ∂x̂/∂γ is Δx Δγ⁻¹.
        """
        sparse_size = len(gram.cross)
        factor = Sweep(problem, solved.state.pseudo_data, solved.theta, None).evaluation.factor
        assert factor is not None
        rough_information = gram.dense - gram.cross.T @ factor.solve(gram.cross)
        pulls = _PULL * np.linalg.inv(inverse_root(rough_information)).T
        centre = self.solve(problem, solved, _MOST_PULLED_SWEEPS, False, _PULL * 3e-4)
        ends = [self.solve(problem, centre, _MOST_PULLED_SWEEPS, False, _PULL * 3e-4, pull) for pull in pulls.T]
        moves = np.column_stack([np.append(end.effects - centre.effects, end.psi - centre.psi) for end in ends])
        Ginv_u_moves = np.column_stack([end.Ginv_u - centre.Ginv_u for end in ends])
        per_unit = np.linalg.inv(moves[sparse_size:])  # Δγ⁻¹
        cross, dense = with_known_response(
            gram.sparse, moves[:sparse_size] @ per_unit, Ginv_u_moves @ per_unit, pulls @ per_unit
        )
        return Gram(gram.sparse, cross, dense)


def _has_stalled(history: list) -> bool:
    """Whether the last sweeps have not even halved the shortest step. The rows are those of `Solved.history`."""
    lengths = [row[1] for row in history]
    return len(lengths) > 2 * _PATIENCE and min(lengths[-_PATIENCE:]) > min(lengths[:-_PATIENCE]) / 2
