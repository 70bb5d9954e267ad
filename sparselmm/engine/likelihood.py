"""The likelihood (3) of a normal outcome as a function of θ, with the engines that evaluate it.

    ML:    −2 log L = N log 2π + log|Σ| + y′𝒫y
    REML:  −2 log L = (N − p) log 2π + log|Σ| + log|X′Σ⁻¹X| + y′𝒫y

There are N rows and p fixed effects, and 𝒫 is the projection of `solution.py`. Where R = σ²R₀ with R₀ known, a `gram`
holds the cross-products U′R₀⁻¹U of U = [Z X y].

`interface.py` documents the members that define a likelihood. The other members here choose an engine, or give the
same design other data.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..design.model import Model
from ..design.row_pairs import RowPairs
from ..design.rows import Gram, Rows
from ..errors import Error
from .choice import Arrangement, Choice, Solver, choose, general_arrangement, shortcut
from .information import observed_information
from .interface import AbstractLikelihood, Adjustment
from .iterative.sampled_score import IterativeEngine
from .parameters import Parameters, Point
from .score import Engine, Evaluation

_DEFINE_THE_SURFACE = ("deviance", "adjustment", "objective", "restricted_objective", "gradient")


class Likelihood(AbstractLikelihood):
    """A model's likelihood as a function of θ, with the engine that evaluates it.

    Attributes:
        reml: Whether it is the restricted likelihood.
        adjusted: Whether it is multiplied by the first parameter, as by Li and Lahiri (2010).
        solver, seed: As in `lmm`.
        offsets: As in `IterativeEngine`.
        offers_effects: Whether it has `with_effects`, which one shard of a registry has not.
        normal: Whether the outcome is normal.
        informations: The kinds of information whose inverse may serve as W.
    """

    normal = True
    offers_effects = True
    informations: tuple[str, ...] = ("observed", "expected", "average")

    def __init__(
        self,
        model: Model,
        reml: bool,
        adjusted: bool = False,
        solver: Solver = "auto",
        seed: int = 0,
        *,
        pseudo_data: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """`pseudo_data` holds weights and an outcome that replace the model's, as in `reweighted`."""
        self.model = model
        self.reml = reml
        self.adjusted = adjusted
        self.solver = solver
        self.seed = seed
        self.offsets: np.ndarray | None = None
        self._choices: dict[str, Choice] = {}  # Copies share it, so that they reuse the ordering of the equations.
        self._pairs: RowPairs | None = None  # It is set once the likelihood has been reweighted.
        if pseudo_data is None:
            gram = self._gram(model.rows)
            self.parameters = Parameters(model, gram, adjusted)
            self._arrange(model.rows, gram)
        else:
            # Only the starting values of loadings need the cross-products of the data that are replaced.
            has_loadings = any(term.structure.low_rank for term in model.terms)
            gram = model.cross_products() if has_loadings else None
            self.parameters = Parameters(model, gram, adjusted)
            self._replace_data(*pseudo_data)

    @classmethod
    def of_pseudo_data(
        cls, model: Model, reml: bool, solver: Solver, seed: int, weights: np.ndarray, outcome: np.ndarray
    ) -> Likelihood:
        """`Likelihood(model, ...).reweighted(weights, outcome)` for known variances, with no work on the old data."""
        return cls(model, reml, solver=solver, seed=seed, pseudo_data=(weights, outcome))

    def _take_equations(self, working: Likelihood, model: Model, gram: Gram, from_rows: bool) -> None:
        """Set up a subclass with the settings of `working`, for another model and its cross-products.

        Cross-products that come `from_rows` have the pattern of `working`, and so reuse its ordering.
        """
        self.reml = working.reml
        self.adjusted = working.adjusted
        self.solver = working.solver
        self.seed = working.seed
        self.offsets = working.offsets
        self.parameters = working.parameters
        self._pairs = working._pairs
        self._use_model(model)
        if from_rows:
            self._choices = working._choices
            self._arrange(model.rows, gram)
        else:
            self._choices = {}
            self._arrange(None, gram)

    def _use_model(self, model: Model) -> None:
        """Change the model. The parameters are copied, since other likelihoods may share them."""
        self.model = model
        self.parameters = copy.copy(self.parameters)
        self.parameters.model = model

    @property
    def gram(self) -> Gram:
        """U′R₀⁻¹U, where R is known up to its scale."""
        assert self._products is not None
        return self._products

    def _gram(self, rows: Rows | None) -> Gram | None:
        """The cross-products U′R₀⁻¹U, or None if R has a structure to estimate."""
        if self.model.repeated and not self.model.known:
            return None
        if rows is None:
            return self.model.gram
        return Gram.of(rows, self.model.weighted(rows))

    def _arrange(self, rows: Rows | None, gram: Gram | None) -> None:
        """Take these data, and look for an arrangement that is quicker than the general one."""
        self._rows = rows
        self._products = gram
        # Folding a term into R starts again from the rows, which costs more than it saves on each new set of weights.
        general_only = self.solver == "iterative" or self._weights_change
        self._shortcut = None if general_only else shortcut(self.parameters, rows, gram)
        self._general: Arrangement | None = None

    @property
    def _weights_change(self) -> bool:
        return self._pairs is not None or not self.normal

    def _engine(self, name: str, arrangement: Arrangement) -> Engine:
        """The engine of an arrangement. Its solver is chosen on first use, and kept under `name`."""
        if name not in self._choices:
            self._choices[name] = choose(arrangement, self.parameters, self.solver, self.seed)
        equations = self._choices[name].equations
        parts = (self.parameters, arrangement.residual, equations, arrangement.terms, self.reml)
        if equations and equations.sampled:
            return IterativeEngine(*parts, self.seed, self.offsets)
        return Engine(*parts)

    @property
    def notes(self) -> list[str]:
        """What a user should know about the choice of solver."""
        return [choice.note for choice in self._choices.values() if choice.note]

    def with_offsets(self, offsets: np.ndarray | None) -> Likelihood:
        """The same likelihood, with these corrections to its sampled traces."""
        other = copy.copy(self)
        other.offsets = offsets
        return other

    @property
    def with_effects(self) -> Engine:
        """The engine in which every random effect is an unknown."""
        if self._general is None:
            self._general = general_arrangement(self.parameters, self._rows, self._products)
            self._general.residual.reweighted = self._weights_change
        return self._engine("general", self._general)

    def with_data(self, rows: Rows | None, gram: Gram | None = None) -> Likelihood:
        """The same design with another outcome, as rows or as cross-products."""
        other = copy.copy(self)
        other._arrange(rows, gram or self._with_outcome_of(rows))
        return other

    def _with_outcome_of(self, rows: Rows | None) -> Gram | None:
        """`_gram` for rows of this design. The sparse columns' products are kept, since they hold no outcome."""
        if rows is None or self._products is None:
            return self._gram(rows)
        weighted = self.model.weighted(rows).dense
        return Gram(self._products.sparse, rows.sparse.T @ weighted, rows.dense.T @ weighted)

    def reweighted(self, weights: np.ndarray, outcome: np.ndarray) -> Likelihood:
        """The same design with other precision weights and another outcome, each (N,).

        The outcome is in the engine's units. The equations are ordered once more, on a pattern that holds for any
        weights. Reweighting the result again then costs only the cross-products and a numeric factorisation.
        """
        other = copy.copy(self)
        other._replace_data(weights, outcome)
        return other

    def _replace_data(self, weights: np.ndarray, outcome: np.ndarray) -> None:
        model = self.model
        rows = model.held_rows("Reweighting")
        if model.sampling_precision is not None:
            raise Error("A model with a matrix of sampling errors has no weights that could be replaced.")
        dense = rows.dense.copy(order="F")
        dense[:, -1] = outcome
        rows = Rows(rows.sparse, dense)
        observations = replace(model.observations, rows=rows, weights=weights)  # type: ignore[type-var]
        self._use_model(replace(model, observations=observations, log_weights=float(np.log(weights).sum())))
        if self._pairs is None:
            self._pairs = RowPairs(rows.sparse)
            self._choices = {}
        gram = None if model.repeated else self._pairs.gram(rows, weights)
        self._arrange(rows, gram)

    @property
    def row_pairs(self) -> RowPairs:
        """The pairs of columns that share a row. Only a likelihood that has been reweighted has them."""
        assert self._pairs is not None
        return self._pairs

    def holding(self, held: Mapping[int, float]) -> Likelihood:
        other = copy.copy(self)
        other.parameters = self.parameters.holding(held)
        return other

    def for_variances(self, rows: sp.csr_matrix, theta: np.ndarray) -> Engine:
        """The quickest engine whose solutions near θ give the estimate and the variance of each of these rows."""
        engine = self.quickest(theta)
        if engine.equations is None or len(engine.terms) < len(self.model.terms):
            return engine
        return replace(engine, equations=engine.equations.covering(rows))

    def quickest(self, theta: np.ndarray) -> Engine:
        """The engine that `at` uses for this θ."""
        if self._shortcut and self._shortcut.residual.is_accurate_at(theta):
            return self._engine("shortcut", self._shortcut)
        return self.with_effects

    def at(self, theta: np.ndarray) -> Evaluation:
        return self.on(self.quickest(theta), theta)

    def on(self, engine: Engine, theta: np.ndarray) -> Evaluation:
        """The engine is one that `with_effects` or `for_variances` gave."""
        return engine.at(Point(theta))

    def deviance(self, evaluation: Evaluation) -> float:
        """The constant turns the engine's scaled outcome and its basis of X back into the users'."""
        projecting = evaluation.projecting
        basis = self.model.basis
        constant = projecting.residual_df * np.log(2 * np.pi * basis.scale**2)
        if self.reml:
            constant += basis.logdet
        return float(projecting.logdet + evaluation.residual_square + constant - self.model.log_weights)

    def objective(self, evaluation: Evaluation) -> float:
        adjustment = self.adjustment(evaluation.point.theta)
        return evaluation.projecting.logdet + evaluation.residual_square + adjustment.deviance

    def restricted_objective(self, evaluation: Evaluation) -> float:
        return evaluation.logdet + evaluation.residual_square

    def adjustment(self, theta: np.ndarray) -> Adjustment:
        """Multiplying the likelihood by θ₁ adds −2 log θ₁ to the deviance (Li and Lahiri, 2010)."""
        slope = np.zeros(len(theta))
        if not self.adjusted:
            return Adjustment(0.0, slope, np.zeros((len(theta), len(theta))))
        slope[0] = 1 / theta[0]
        return Adjustment(-2 * float(np.log(theta[0])), -2 * slope, np.diag(slope**2))

    def gradient(self, evaluation: Evaluation) -> np.ndarray:
        """tr(𝒫Σ_j) − y′𝒫Σ_j𝒫y, plus the gradient of the adjustment."""
        of_deviance = evaluation.projecting.traces - evaluation.quadratic_forms
        return of_deviance + self.adjustment(evaluation.point.theta).gradient

    def observed_information(
        self, evaluation: Evaluation, basis: np.ndarray, expected: np.ndarray, rough: bool = False
    ) -> np.ndarray:
        return observed_information(evaluation, basis, expected, rough)

    @property
    def scale_in_closed_form(self) -> bool:
        """A subclass that redefines the surface does not inherit the closed form, which would ignore its changes."""
        unchanged = all(getattr(type(self), name) is getattr(Likelihood, name) for name in _DEFINE_THE_SURFACE)
        return unchanged and self.parameters.scalable

    def describe(self, evaluation: Evaluation) -> str:
        """How the equations were solved, for the summary."""
        engine = evaluation.engine
        steps = [part.description for part in (engine.residual, engine.equations) if part and part.description]
        if steps:
            return ", then ".join(steps)
        return "closed forms over patterns of visits" if self.model.repeated else "least squares"
