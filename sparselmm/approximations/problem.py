"""What an approximation works on: the design, the family and the observed outcome.

Each of the N rows has the linear predictor η = offset + Zu + Xα, and the log-density ℓ = log p(y | η, ψ). There are p
coefficients α, q random effects u ~ N(0, G), r variance parameters θ of G, and m parameters ψ of the family's own,
such as a log dispersion or thresholds. ψ has nothing to do with the error covariance Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..design.model import Model
from ..design.rows import Rows
from ..engine.likelihood import Likelihood
from ..engine.parameters import Parameters
from ..families.family import Density, Family, ParameterDerivatives, Response


@dataclass(frozen=True)
class Observed:
    """Some rows' outcomes under their family. Its results include the weights. An η is (rows, points)."""

    family: Family
    y: Response

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> Observed:
        return Observed(self.family, self.y[rows])

    def constant(self) -> float:
        """The part of the log-likelihood that depends on no parameter."""
        constants = self.family.constant(self.y)
        return float(constants.sum() if self.y.weights is None else np.vdot(constants, self.y.weights))

    def density(self, eta: np.ndarray, psi: np.ndarray) -> Density:
        density = self.family.density(self.y, eta, psi)
        if self.y.weights is None:
            return density
        return Density(*(self.y.weights * part for part in density))

    def density_at(self, eta: np.ndarray, psi: np.ndarray) -> Density:
        """At one η a row, (rows,)."""
        return Density(*(part[:, 0] for part in self.density(eta[:, None], psi)))

    def parameter_derivatives(self, eta: np.ndarray, psi: np.ndarray) -> ParameterDerivatives:
        derivatives = self.family.parameter_derivatives(self.y, eta, psi)
        if self.y.weights is None:
            return derivatives
        return ParameterDerivatives(*(self.y.weights * part for part in derivatives))

    def parameter_information(self, eta: np.ndarray, psi: np.ndarray, shares: np.ndarray) -> np.ndarray:
        if self.y.weights is not None:
            shares = shares * self.y.weights
        return self.family.parameter_information(self.y, eta, psi, shares)


@dataclass(frozen=True)
class Problem:
    """η = offset + Zu + Xα, with u ~ N(0, G(θ)), and y given η from the family.

    The unknowns τ = (u, α) are in the engine's basis, and run over the columns of `design`.

    Attributes:
        working: The normal model on the same design, with known variances. Each step gives it new pseudo-data.
        offset: (N,).
    """

    working: Likelihood
    observed: Observed
    offset: np.ndarray

    @property
    def model(self) -> Model:
        return self.working.model

    @property
    def parameters(self) -> Parameters:
        return self.working.parameters

    @property
    def reml(self) -> bool:
        return self.working.reml

    @property
    def design(self) -> Rows:
        """[Z X], without the outcome's column."""
        rows = self.model.held_rows()
        return Rows(rows.sparse, rows.dense[:, :-1])

    @property
    def reml_constant(self) -> float:
        """What the flat prior on the users' p coefficients adds to the deviance, beside log|X′Σ⁻¹X|."""
        basis = self.model.basis
        return self.reml * (basis.logdet - basis.rank * float(np.log(2 * np.pi)))

    def linear_predictor(self, effects: np.ndarray) -> np.ndarray:
        return self.offset + self.design @ effects

    def with_family(self, family: Family) -> Problem:
        return replace(self, observed=replace(self.observed, family=family))

    def with_outcome(self, values: np.ndarray) -> Problem:
        """For simulated values of y, (N, 1)."""
        return replace(self, observed=replace(self.observed, y=replace(self.observed.y, values=values)))
