"""The slow and sure way to Laplace's best α and ψ at one θ, for when the sweeps do not get there.

With a very large variance, the determinant has more curvature in α than the working model knows of. Here the modes are
found to the end for each trial (α, ψ), so that the deviance itself can guide a quasi-Newton search.

`problem.py` defines the symbols, and `sweep.py` the pseudo-data, the working model and its determinant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine.score import Evaluation
from ..linalg.dense.roots import inverse_root
from .approximation import Start
from .problem import Problem
from .pseudo_data import PseudoData, at_modes

MOST_PARAMETERS = 300  # the search holds a dense matrix of this size
_SETTLED_MODES = 1e-7  # of an η
_MOST_STEPS = 200


class _Trial(NamedTuple):
    """Laplace's deviance at one (α, ψ), less a constant, and its gradient there."""

    deviance: float
    gradient: np.ndarray
    eta: np.ndarray
    pseudo_data: PseudoData


class Best(NamedTuple):
    """ψ̂, and at the maximum the rows' η̂, the pseudo-data, the deviance and the step left in standard errors."""

    psi: np.ndarray
    eta: np.ndarray
    pseudo_data: PseudoData
    deviance: float
    distance: float


class CoefficientSearch:
    """Under ML. It keeps the last modes `u`, with `Ginv_u` = G⁻¹u, and seeks the next from them."""

    def __init__(self, problem: Problem, start: Start) -> None:
        self.problem = problem
        self.theta = start.theta
        self.q = problem.model.random_width
        self.Z = problem.design.sparse[:, : self.q]
        self.p = len(start.effects) - self.q
        self.start = np.append(start.effects[self.q :], start.psi)  # (α, ψ)
        self.u = np.zeros(self.q)
        self.Ginv_u = np.zeros(self.q)

    def _known_fixed(self, weights: np.ndarray, outcome: np.ndarray) -> Evaluation:
        return self.problem.working.reweighted(weights, outcome).at(self.theta).known_fixed

    def _modes(self, fixed_part: np.ndarray, psi: np.ndarray) -> Evaluation:
        """Newton's method on Σ ℓ − ½ u′G⁻¹u, halving each step until that rises."""
        observed = self.problem.observed

        def log_joint(u: np.ndarray, Ginv_u: np.ndarray) -> float:
            return float(observed.density_at(fixed_part + self.Z @ u, psi).log.sum() - u @ Ginv_u / 2)

        for _ in range(_MOST_STEPS):
            pseudo_data = at_modes(observed, fixed_part + self.Z @ self.u, None, psi).pseudo_data
            solution = self._known_fixed(pseudo_data.precision, pseudo_data.shift / pseudo_data.precision - fixed_part)
            u = -solution.to_residuals[: self.q, 0]
            Ginv_u = self.Z.T @ pseudo_data.score_at(fixed_part + self.Z @ u)
            largest = np.abs(self.Z @ (u - self.u)).max()
            before = log_joint(self.u, self.Ginv_u)
            while np.abs(self.Z @ (u - self.u)).max() > 0.1 and not log_joint(u, Ginv_u) > before:
                u = (u + self.u) / 2
                Ginv_u = (Ginv_u + self.Ginv_u) / 2
            self.u = u
            self.Ginv_u = Ginv_u
            if largest < _SETTLED_MODES:
                break
        return solution

    def _trial(self, parameters: np.ndarray) -> _Trial:
        problem = self.problem
        alpha, psi = np.split(parameters, [self.p])
        fixed_part = problem.linear_predictor(np.append(np.zeros(self.q), alpha))
        solution = self._modes(fixed_part, psi)
        eta = fixed_part + self.Z @ self.u
        pairs = problem.working.row_pairs
        update = at_modes(problem.observed, eta, pairs.quadratic_forms(solution.on_pattern(pairs.pattern)), psi)

        # As in `Sweep`: the determinant also reaches α and ψ through the modes, by ZΔ.
        sides = np.append(problem.design.transposed_times(update.pseudo_data.skew), 0)
        beyond = self.Z @ solution.solve(sides[:, None])[: self.q, 0]
        alpha_score = problem.design.transposed_times(update.rows.score - update.rows.weight * beyond)[self.q :]
        psi_score = update.rows.psi_score.sum(0) - beyond @ update.rows.cross
        deviance = solution.logdet + self.u @ self.Ginv_u - 2 * update.log_terms
        return _Trial(float(deviance), -2 * np.append(alpha_score, psi_score), eta, update.pseudo_data)

    def best(self, pull: np.ndarray | None, tolerance: float) -> Best:
        """`pull` is as in `Sweeps.solve`."""
        from scipy.optimize import minimize  # slow to import, and seldom needed

        pull = np.zeros(0) if pull is None else pull
        pull = np.pad(pull, (len(self.start) - len(pull), 0))
        root = self._rough_root(self._trial(self.start))

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            parameters = self.start + root @ x
            trial = self._trial(parameters)
            return trial.deviance / 2 - pull @ parameters, root.T @ (trial.gradient / 2 - pull)

        options = {"gtol": tolerance / 10}
        with np.errstate(all="ignore"):
            optimum = minimize(objective, np.zeros(len(root)), jac=True, method="BFGS", options=options)
        parameters = self.start + root @ optimum.x
        trial = self._trial(parameters)
        deviance = trial.deviance - 2 * self.problem.observed.constant()
        distance = float(np.sqrt(abs(optimum.jac @ optimum.hess_inv @ optimum.jac)))
        return Best(parameters[self.p :], trial.eta, trial.pseudo_data, deviance, distance)

    def _rough_root(self, trial: _Trial) -> np.ndarray:
        """A root of the working model's covariance of α, and about a standard error of each ψ."""
        solution = self.problem.working.reweighted(trial.pseudo_data.precision, trial.eta).at(self.theta)
        units = np.eye(solution.size, self.p, -self.q)
        root = np.eye(len(self.start)) / np.sqrt(len(trial.eta))
        Phi = solution.solve(units)[self.q : -1]
        root[: self.p, : self.p] = inverse_root(np.linalg.inv(Phi))
        return root
