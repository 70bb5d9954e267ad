"""An approximation, presented as a `Likelihood` so that inference need not know which it is.

At each θ the approximation gives its `NormalEquivalent`, and the engine solves that like any other equations. Ψ, Λ and
the degrees of freedom then follow as they do for a normal outcome, with the equivalent held fixed. The deviance, its
derivatives and the sensitivities 𝔣 = ∂τ̂/∂θ do not: they come from the approximation, in which everything moves with θ.

`problem.py` defines the other symbols. The family's parameters ψ count here as further coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..design.model import Model
from ..design.rows import Gram, Rows
from ..engine.iterative.sampled_score import SampledEvaluation
from ..engine.likelihood import Likelihood
from ..engine.parameters import Point
from ..engine.score import Engine, Evaluation
from ..engine.search.boundary import Face, root_within, spectra
from ..engine.search.quadratic import quadratic_at
from ..runtime.lazy import cached_property
from ..runtime.progress import showing_stages, stage
from .approximation import Approximation, Derivatives, RowScores, SimplerFamily, Solved
from .problem import Problem
from .pseudo_data import SMALLEST_WEIGHT

_STEP = 0.02  # standard errors, of a central difference
_ACCURACY = 2e-3  # of that step: the tolerance of the solutions at its ends
_STEPS_AT_ONE_THETA = 100


@dataclass(frozen=True)
class Profile:
    """An approximation's solution at one θ."""

    problem: Problem
    approximation: Approximation
    solved: Solved

    @property
    def estimates(self) -> np.ndarray:
        """(τ̂, ψ̂)."""
        return np.append(self.solved.effects, self.solved.psi)

    def at(self, theta: np.ndarray, tolerance: float | None = None, mirror_of: Profile | None = None) -> Profile:
        """The solution at another θ. Raises `LinAlgError` if it is not found.

        `mirror_of` is the solution as far on the other side of this one, if that is known. It gives a better start.
        """
        start = self.solved if mirror_of is None else self.approximation.mirrored(self.solved, mirror_of.solved)
        try:
            with showing_stages(False):
                start = replace(start, theta=theta)
                solved = self.approximation.solve(self.problem, start, _STEPS_AT_ONE_THETA, False, tolerance)
        except SimplerFamily:
            raise np.linalg.LinAlgError("the dispersion has run to its limit") from None
        if not solved.distance < 0.01:
            raise np.linalg.LinAlgError("the approximation did not converge")
        return replace(self, solved=solved)

    def derivatives(self, moves: np.ndarray) -> Derivatives:
        """Along the columns of `moves`, (r, k), which are changes in θ that are each about one standard error long.

        Unless the approximation has them exactly, they are central differences of the estimates and of the deviance's
        gradient. The information is half the deviance's Hessian, made symmetric.
        """
        exact = self.approximation.exact_derivatives(self.problem, self.solved, moves)
        if exact is not None:
            return exact
        theta = self.solved.theta
        hessian = np.zeros((moves.shape[1],) * 2)
        sensitivities = np.zeros((len(self.estimates), moves.shape[1]))
        step = min(_STEP, self._room(moves) / 2)
        for number, move in enumerate(moves.T):
            stage(f"Information: direction {number + 1} of {moves.shape[1]}")
            above = self.at(theta + step * move, _ACCURACY * step)
            below = self.at(theta - step * move, _ACCURACY * step, mirror_of=above)
            hessian[number] = (above.solved.gradient - below.solved.gradient) @ moves / (2 * step)
            sensitivities[:, number] = (above.estimates - below.estimates) / (2 * step)
        return Derivatives((hessian + hessian.T) / 4, sensitivities)

    def _room(self, moves: np.ndarray) -> float:
        """The distance from θ to the nearest boundary on which it does not stand, in standard errors."""
        room = np.inf
        for spectrum in spectra(self.problem.parameters, self.solved.theta, moves):
            inside = ~spectrum.at_limit & (spectrum.errors > 0)
            room = np.min(spectrum.values[inside] / spectrum.errors[inside], initial=room)
        return float(room)


class GeneralisedEvaluation(Evaluation):
    """The normal equivalent, solved. A copy with the fixed effects known has no `profile`."""

    profile: Profile | None = None

    @cached_property
    def moves(self) -> np.ndarray:
        """Each about a standard error long. They span the ways that θ can go without leaving its boundary."""
        assert self.profile is not None
        if not self.parameters.free.size:
            return self.parameters.free
        scoring = quadratic_at(self.profile.problem.working, self).scoring
        basis = Face(self.parameters, self.point.theta, scoring).basis
        return root_within(basis, scoring) if basis.size else basis

    @cached_property
    def derivatives(self) -> Derivatives:
        """Along `moves`."""
        assert self.profile is not None
        return self.profile.derivatives(self.moves)

    @cached_property
    def _total_sensitivities(self) -> np.ndarray:
        """𝔣, with a column for each θ: the approximation's along `moves`, and the normal equivalent's across those.

        With M = `moves`, the approximation's derivatives D along M, and the normal equivalent's own 𝔣₀,

            𝔣 = 𝔣₀ + (D − 𝔣₀M) M⁺.

        D gets a row of zeros for the outcome's column.
        """
        held_fixed = super().sensitivities
        along_face = np.vstack([self.derivatives.sensitivities, np.zeros(self.moves.shape[1])])
        return held_fixed + (along_face - held_fixed @ self.moves) @ np.linalg.pinv(self.moves)

    def sensitivities_of(self, rows: Rows, moves: np.ndarray) -> np.ndarray:
        if self.profile is None or not moves.size or not self.moves.size:
            return super().sensitivities_of(rows, moves)
        return self.times(rows, self._total_sensitivities @ moves)


class _SampledEvaluation(GeneralisedEvaluation, SampledEvaluation):
    """Of the iterative solver."""


class GeneralisedLikelihood(Likelihood):
    """Its `model` holds the pseudo-data of one θ, and has a dense column for each of the family's parameters.

    Attributes:
        profile, equivalent: At that θ.
    """

    normal = False
    informations = ("observed",)

    def __init__(self, profile: Profile, model: Model, thorough: bool = True) -> None:
        self.profile = profile
        equivalent = profile.approximation.normal_equivalent(profile.problem, profile.solved, thorough)
        gram = _with_outcome(equivalent.information, profile)
        # As a view of the bordered matrix, A takes no memory of its own.
        self.equivalent = replace(equivalent, information=Gram(gram.sparse, gram.cross[:, :-1], gram.dense[:-1, :-1]))
        if self.equivalent.rows is None:
            model = replace(model, observations=replace(model.observations, gram=gram))  # type: ignore[type-var]
        else:
            model = _with_pseudo_data(model, profile, self.equivalent.rows)
        self._take_equations(profile.problem.working, model, gram, from_rows=self.equivalent.from_rows)

    def at(self, theta: np.ndarray) -> GeneralisedEvaluation:
        return self.on(self.with_effects, theta)

    def on(self, engine: Engine, theta: np.ndarray) -> GeneralisedEvaluation:
        if not np.array_equal(theta, self.profile.solved.theta):
            elsewhere = GeneralisedLikelihood(self.profile.at(theta), self.model, thorough=False)
            return elsewhere.on(replace(engine, residual=elsewhere.with_effects.residual), theta)
        normal = engine.at(Point(theta))
        kind = _SampledEvaluation if engine.sampled else GeneralisedEvaluation
        evaluation = kind(engine, normal.point, normal.weighting, normal.covariance, normal.elimination, normal.fixed)
        evaluation.profile = self.profile
        return evaluation

    def deviance(self, evaluation: Evaluation) -> float:
        return _profile_of(evaluation).solved.deviance

    def objective(self, evaluation: Evaluation) -> float:
        return self.deviance(evaluation)

    def restricted_objective(self, evaluation: Evaluation) -> float:
        """Under ML, Laplace's integral over the coefficients adds the log-determinant of their information."""
        return self.deviance(evaluation) + evaluation.logdet - evaluation.projecting.logdet

    def gradient(self, evaluation: Evaluation) -> np.ndarray:
        return _profile_of(evaluation).solved.gradient

    def observed_information(
        self, evaluation: Evaluation, basis: np.ndarray, expected: np.ndarray, rough: bool = False
    ) -> np.ndarray:
        assert isinstance(evaluation, GeneralisedEvaluation)
        coordinates = np.linalg.lstsq(evaluation.moves, basis, rcond=None)[0]
        return coordinates.T @ evaluation.derivatives.information @ coordinates

    def describe(self, evaluation: Evaluation) -> str:
        return f"{self.profile.approximation.describe(self.profile.solved)}; {super().describe(evaluation)}"


def _profile_of(evaluation: Evaluation) -> Profile:
    assert isinstance(evaluation, GeneralisedEvaluation) and evaluation.profile is not None
    return evaluation.profile


def _with_outcome(information: Gram, profile: Profile) -> Gram:
    """A = `information`, bordered by the right side (A + G⁻¹) τ̂, whose solution is τ̂. Here τ̂ includes ψ̂.

    No result depends on the corner, the outcome's sum of squares. It is large enough to leave a residual.
    """
    estimates = profile.estimates
    side = (information @ estimates[:, None])[:, 0]
    side[: len(profile.solved.Ginv_u)] += profile.solved.Ginv_u
    corner = 2 * abs(side @ estimates) + profile.problem.model.nobs
    of_sparse, of_dense = np.split(side, [len(information.cross)])
    dense = np.block([[information.dense, of_dense[:, None]], [of_dense, corner]])
    return Gram(information.sparse, np.column_stack([information.cross, of_sparse]), dense)


def _with_pseudo_data(model: Model, profile: Profile, scores: RowScores) -> Model:
    """The model whose rows are [Z X k z], with weights w: k = cross / w, and z = η̂ − offset + kψ̂ + score / w.

    w, cross and score are those of `scores`. k is (N, m), and holds the columns whose coefficients are ψ.
    """
    design = profile.problem.design
    weights = np.maximum(scores.weight, SMALLEST_WEIGHT)
    loadings = scores.cross / weights[:, None]
    outcome = design @ profile.solved.effects + loadings @ profile.solved.psi + scores.score / weights
    rows = Rows(design.sparse, np.column_stack([design.dense, loadings, outcome]))
    return replace(model, observations=replace(model.observations, rows=rows, weights=weights))  # type: ignore[type-var]
