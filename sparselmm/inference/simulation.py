"""Draws new outcomes from a fit, as rows or as cross-products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..approximations.approximation import SimplerFamily, Start
from ..approximations.likelihood import GeneralisedLikelihood
from ..approximations.problem import Problem
from ..design.rows import Gram, Rows
from ..engine.likelihood import Likelihood
from ..engine.parameters import Point
from ..engine.residuals.batches import arrange
from ..engine.residuals.gridded import sparse_grids
from ..errors import Error
from ..linalg.sparse.rank import IndependentColumns
from .estimates import Estimates

_REFIT_ITERATIONS = 80
_MOST_KEPT = 2e7  # numbers, of the refits that are kept for the next question


class _RandomEffects:
    """Draws u ~ N(0, G) at the estimates."""

    def __init__(self, estimates: Estimates) -> None:
        self.model = estimates.model
        self.roots = estimates.parameters.roots(estimates.solution.point)
        self.relationships = [estimates.relationship(term) for term in self.model.terms]

    def _effects(self, generator: np.random.Generator) -> np.ndarray:
        """The true coefficients of the sparse columns."""
        model = self.model
        effects = np.zeros(model.random_width + int(model.basis.kept[: model.sparse_width].sum()))
        for term, relationship, root in zip(model.terms, self.relationships, self.roots, strict=True):
            noise = generator.standard_normal((relationship.noise_rows, term.width))
            effects[term.span] = (relationship.colour(noise) @ root.factor.T).ravel()
        return effects


class Simulator(_RandomEffects):
    """For a normal outcome. The fixed effects are set to zero, since no error depends on them."""

    def __init__(self, estimates: Estimates) -> None:
        super().__init__(estimates)
        self.likelihood = estimates.likelihood
        point = estimates.solution.point
        parameters = self.likelihood.parameters
        self.blocks = []
        self.sd = 1.0 if self.model.repeated else np.sqrt(parameters.independent_variance(point))
        layout = self.model.repeated
        sites = sparse_grids(parameters, layout) if layout else None
        self.fields = [(site.members, site.grid.at(point.theta[site.span])) for site in sites or ()]
        if layout and not sites:
            for batch in arrange(self.model, layout, parameters.residual):
                self.blocks.append((batch, np.linalg.cholesky(batch.component.entries(point, *batch.grid))))
        if self.model.gram is not None:
            self.columns = IndependentColumns(self.model.gram.of_design())

    def _outcome(self, rows: Rows, effects: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Zu + e for the given effects u, with new errors e ~ N(0, R): the paper's equation 1 at α = 0."""
        errors = self.sd * generator.standard_normal(len(rows))
        for batch, roots in self.blocks:
            noise = generator.standard_normal((*batch.members.shape, 1))
            is_row = batch.members >= 0
            subject_roots = roots if len(roots) == 1 else roots[batch.pattern]
            errors[batch.members[is_row]] = (subject_roots @ noise)[is_row, 0]
        for members, field in self.fields:
            errors[members] = field.colour(errors[members, None])[:, 0]
        if self.model.weights is not None:
            errors = errors / np.sqrt(self.model.weights)
        return rows.sparse @ effects + errors

    def outcome(self, generator: np.random.Generator) -> np.ndarray:
        """Zu + e for the fitted rows, in the engine's units."""
        return self._outcome(self.model.held_rows("simulate()"), self._effects(generator), generator)

    def random_part(self, generator: np.random.Generator) -> np.ndarray:
        """Zu alone."""
        return self.model.held_rows("simulate()").sparse @ self._effects(generator)

    def draw(self, generator: np.random.Generator) -> tuple[Likelihood, np.ndarray]:
        """The likelihood of a new outcome, and the true coefficients of the sparse columns."""
        model = self.model
        effects = self._effects(generator)
        if model.gram is not None:
            return self.likelihood.with_data(None, self._products(model.gram, effects, generator)), effects
        rows = model.held_rows("The bootstrap")
        dense = np.column_stack([rows.dense[:, :-1], self._outcome(rows, effects, generator)])
        return self.likelihood.with_data(Rows(rows.sparse, dense)), effects

    def _products(self, gram: Gram, effects: np.ndarray, generator: np.random.Generator) -> Gram:
        """The cross-products of U = [Z X] and a new outcome, for a model that holds no rows.

        The errors matter only through their regression on U and the sum of squares that is left, which is σ² times a
        χ². With b the effects plus that regression, U′y = U′Ub and y′y = b′U′Ub + that sum of squares.
        """
        keep = self.columns.keep
        vector = np.append(self.sd * self.columns.colour(generator.standard_normal((len(keep), 1))), 0)
        vector[: len(effects)] += effects
        product = (gram @ vector[:, None])[:, 0]
        residual_df = self.model.nobs - int(keep.sum())
        residual_squares = self.sd**2 * generator.chisquare(residual_df) if residual_df > 0 else 0
        product[-1] = vector @ product + residual_squares
        cross = gram.cross.copy()
        dense = gram.dense.copy()
        cross[:, -1] = product[: len(cross)]
        dense[-1] = dense[:, -1] = product[len(cross) :]
        return Gram(gram.sparse, cross, dense)


class Refit(NamedTuple):
    """A fit to a simulated outcome that is not normal. `errors` holds its (τ̂, ψ̂) less the true values."""

    point: Point
    errors: np.ndarray

    def residuals(self, rows: Rows) -> np.ndarray:
        """As `Solution.residuals`, were the true effects zero."""
        return rows @ np.append(-self.errors, 1)


class GeneralisedSimulator(_RandomEffects):
    """For an outcome that is not normal, at the estimated coefficients, dispersion and thresholds."""

    def __init__(self, estimates: Estimates) -> None:
        super().__init__(estimates)
        assert isinstance(estimates.likelihood, GeneralisedLikelihood)
        self.profile = estimates.likelihood.profile
        self.estimating = estimates.supplied is None
        self._refits: dict[tuple[int, int], Refit | None] = {}

    def _true_effects(self, generator: np.random.Generator) -> np.ndarray:
        """New random effects, and the estimated coefficients."""
        count = self.model.random_width
        return np.append(self._effects(generator)[:count], self.profile.solved.effects[count:])

    def _values(self, effects: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """(N, 1). A separated row, which has no weight, keeps the value that it is certain to have."""
        problem = self.profile.problem
        y = problem.observed.y
        eta = problem.linear_predictor(effects)[:, None]
        values = problem.observed.family.draw(y, eta, self.profile.solved.psi, generator)
        return values if y.weights is None else np.where(y.weights > 0, values, y.values)

    def outcome(self, generator: np.random.Generator) -> np.ndarray:
        """(N,) New values for the fitted rows, with new random effects, as the family's `Response` holds them."""
        return self._values(self._true_effects(generator), generator)[:, 0]

    def refit(self, seed: int, number: int) -> tuple[Refit, np.ndarray] | None:
        """One replicate of the bootstrap, in the form of a normal one whose true effects are zero. None if it fails."""
        if (seed, number) in self._refits:
            refit = self._refits[seed, number]
        else:
            refit = self._refitted(np.random.default_rng([seed, number]))
            if len(self._refits) * len(self.profile.estimates) < _MOST_KEPT:
                self._refits[seed, number] = refit
        return None if refit is None else (refit, np.zeros(self.model.held_rows().sparse.shape[1]))

    def drawn_problem(self, generator: np.random.Generator) -> tuple[Problem, Start] | None:
        """The problem of a new outcome, and its true values. None if the last ordered category was never drawn."""
        fitted = self.profile.solved
        effects = self._true_effects(generator)
        problem = self.profile.problem.with_outcome(self._values(effects, generator))
        if len(problem.observed.family.start(problem.observed.y)[1]) < len(fitted.psi):
            return None
        return problem, Start(fitted.theta, fitted.psi, effects)

    def _refitted(self, generator: np.random.Generator) -> Refit | None:
        drawn = self.drawn_problem(generator)
        if drawn is None:
            return None
        problem, start = drawn
        try:
            with np.errstate(all="ignore"):
                solved = self.profile.approximation.solve(problem, start, _REFIT_ITERATIONS, self.estimating, 1e-3)
        except (Error, SimplerFamily, np.linalg.LinAlgError):
            return None
        if not solved.converged:
            return None
        return Refit(Point(solved.theta), np.append(solved.effects - start.effects, solved.psi - start.psi))


def simulator_of(estimates: Estimates) -> Simulator | GeneralisedSimulator:
    kind = Simulator if estimates.likelihood.normal else GeneralisedSimulator
    return estimates.kept("simulator", lambda: kind(estimates))
