"""A fit's estimates θ̂ with the equations solved there, and W, the covariance of θ̂.

Everything that is computed after a fit starts from `Estimates`. The paper writes σ for θ.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from ..design.model import Model, RandomTerm
from ..design.rows import Rows
from ..engine.information import expected_with_error
from ..engine.likelihood import Likelihood
from ..engine.parameters import Parameters
from ..engine.sampling import Sampling
from ..engine.score import Evaluation
from ..engine.search.boundary import Face
from ..errors import Error, warn
from ..linalg.dense.roots import inverse_root
from ..relationships.relationship import Relationship
from ..runtime.lazy import cached_property

T = TypeVar("T")
_NOT_POSITIVE = 1e-7  # of the expected information: differences do not resolve an observed one below that


@dataclass(frozen=True)
class ParameterCovariance:
    """W, the covariance of θ̂.

    Attributes:
        root: (r, directions), with W = root root′.
        error: A bound on the relative Monte Carlo error of each parameter's variance; 0 if it is exact.
    """

    root: np.ndarray
    error: float = 0.0


class SubstitutePredictor(Protocol):
    """A predictor of the fixed and random effects that is not the solution of Henderson's equations."""

    def estimate(self, theta: np.ndarray, rows: Rows) -> np.ndarray:
        """The linear functions in `rows`, in the engine's units."""

    def estimator(self, name: str) -> Any:
        """Its own `Estimator` for this choice of `variance=`. It refuses a choice that it lacks."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """The solved equations at θ̂. Whatever is derived from them is computed on first use and kept.

    Attributes:
        supplied: If the user supplied θ, a root of its covariance; with no columns where θ counts as known.
        history: (iterations + 1, 2 + r). The deviance, the length of the next step, and θ.
        substitute: A predictor that takes the place of the BLUP, as one does with survey weights.
    """

    likelihood: Likelihood
    solution: Evaluation
    converged: bool = True
    iterations: int = 0
    supplied: np.ndarray | None = None
    history: np.ndarray | None = None
    substitute: SubstitutePredictor | None = None
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": self.worth_sending()}

    def worth_sending(self) -> dict[Hashable, Any]:
        """Another process gets W, which is small and costly, and works out the rest when it needs it."""
        return {key: value for key, value in self._kept.items() if isinstance(key, tuple) and key[0] == "W"}

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of `compute`, which is called only the first time that this key is asked for."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def parameters(self) -> Parameters:
        return self.likelihood.parameters

    @property
    def reml(self) -> bool:
        return self.likelihood.reml

    @property
    def deviance(self) -> float:
        return self.likelihood.deviance(self.solution)

    @property
    def sampled(self) -> bool:
        """Whether the engine samples its traces and variances, having no factor."""
        return self.solution.engine.sampled

    def sampling_error_table(self) -> pd.Series:
        """The Monte Carlo standard errors of the deviance and of each parameter."""
        searched = self.face.basis if self.sampled and self.supplied is None else np.zeros((len(self.theta), 0))
        errors = self.solution.monte_carlo_errors(searched)
        return pd.Series(errors, ["deviance", *self.parameters.names()], name="sampling_error")

    def history_table(self) -> pd.DataFrame:
        """The search, with one row for each iteration and the parameters in the users' units."""
        names = ["deviance", "step", *self.parameters.names()]
        log = np.zeros((0, len(names))) if self.history is None else self.history
        table = np.column_stack([log[:, :2], log[:, 2:] @ self.parameters.to_user.T])
        return pd.DataFrame(table, columns=names).rename_axis("iteration")

    def solution_for(self, rows: Rows) -> Evaluation:
        """The solution that holds every column of these rows."""
        return self.solution if self.solution.holds(rows) else self.with_effects

    @property
    def theta(self) -> np.ndarray:
        return self.solution.point.theta

    @property
    def scale(self) -> float:
        """The outcome's unit in the engine."""
        return self.likelihood.model.basis.scale

    @cached_property
    def with_effects(self) -> Evaluation:
        """The solution that holds the random effects."""
        if len(self.solution.engine.terms) == len(self.model.terms):
            return self.solution
        return self.likelihood.with_effects.at(self.solution.point)

    @cached_property
    def face(self) -> Face:
        """The part of the boundary of the parameter space on which θ̂ lies, and the directions that stay within it."""
        expected = self.solution.projecting.expected
        information = self.solution.average if expected is None else expected
        return Face(self.likelihood.parameters, self.theta, information)

    def relationship(self, term: RandomTerm) -> Relationship:
        """A term's K, at the estimates of any parameters that it has."""
        for covariance in self.solution.covariance:
            if covariance.term.name == term.name:
                return covariance.relationship
        return term.relationship

    def w(self, information: str, hold_boundary: bool = True, sampling: Sampling | None = None) -> ParameterCovariance:
        """W. With `hold_boundary`, parameters on the boundary count as known."""
        if information not in self.likelihood.informations:
            raise Error(
                f"information='{information}' has a closed form only for a normal outcome. Leave it out, to use the "
                "observed information."
            )
        if self.supplied is not None:
            return ParameterCovariance(self.supplied)
        hold_boundary = hold_boundary or not self.face.names
        if not hold_boundary:
            # At a maximum on the boundary, the observed information says nothing about moves across it.
            information = "expected"
        sampling = replace(sampling or Sampling(), replicates=None, lambda_count=1)  # W depends on neither.
        key = (information, hold_boundary, sampling)
        return self.kept(("W", *key), lambda: self._w(*key))

    def root_of_w(self, information: str, hold_boundary: bool = True, sampling: Sampling | None = None) -> np.ndarray:
        return self.w(information, hold_boundary, sampling).root

    def _w(self, information: str, hold_boundary: bool, sampling: Sampling) -> ParameterCovariance:
        """W = B (B′IB)⁻¹ B′, for the information I and a basis B, (r, directions), of the moves that θ may make.

        Under MAR, only the observed information is valid (paper, Lemmas 1 and 2).
        """
        solution = self.solution
        basis = self.face.basis if hold_boundary else self.parameters.free
        if not basis.size:
            return ParameterCovariance(basis)
        adjustment = basis.T @ self.likelihood.adjustment(self.theta).information @ basis
        if information == "average":
            return ParameterCovariance(basis @ inverse_root(basis.T @ solution.average @ basis + adjustment))

        key = ("expected", hold_boundary, sampling)
        expected = self.kept(key, lambda: expected_with_error(solution, basis, sampling))
        expected_root = inverse_root(expected.matrix + adjustment)
        if information == "expected":
            return ParameterCovariance(basis @ expected_root, expected.error)

        face_curvature = basis.T @ self.face.curvature(self.likelihood.gradient(solution)) @ basis
        observed = self.likelihood.observed_information(solution, basis, expected.matrix) + adjustment + face_curvature
        ratios_to_expected, vectors = np.linalg.eigh(expected_root.T @ observed @ expected_root)
        if ratios_to_expected[0] < _NOT_POSITIVE:
            warn("The observed information is not positive definite here, so the errors use the expected information.")
            return ParameterCovariance(basis @ expected_root, expected.error)
        root = basis @ expected_root @ (vectors / np.sqrt(ratios_to_expected))
        shares_sampling_error = solution.straight_moves or self.sampled
        return ParameterCovariance(root, expected.error if shares_sampling_error else 0.0)
