"""Unconstrained coordinates η for the covariance parameters, and the prior of `variance="integrated"`.

Each variance A has the density A^(-1/4). Correlations are uniform over their range, those of an unstructured matrix
jointly. A range is uniform in range / (range + its starting value). Loadings are flat.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ...engine.parameters import Component, Parameters

VARIANCE_POWER = 0.75  # A^(-1/4) dA is A^(3/4) d log A


class _Map(Protocol):
    """The coordinates of some parameters, given those that earlier maps have set."""

    def fill(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Write them into `theta`, (points, r), and return the log of their prior density in η."""

    def invert(self, theta: np.ndarray, eta: np.ndarray) -> None:
        """Write their coordinates into `eta`, (r,)."""


@dataclass(frozen=True)
class _Bound:
    """The affine function `constant + θ @ slopes`, which bounds one parameter by earlier ones."""

    constant: float
    slopes: np.ndarray

    def at(self, theta: np.ndarray) -> np.ndarray:
        return self.constant + theta @ self.slopes


@dataclass(frozen=True)
class _Above:
    """θ = low + unit · exp(η): a variance, the covariance of `cs`, or a range."""

    index: int
    low: _Bound
    unit: float
    is_variance: bool

    def fill(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        eta_j = eta[:, self.index]
        theta[:, self.index] = self.low.at(theta) + self.unit * np.exp(eta_j)
        if self.is_variance:
            return VARIANCE_POWER * eta_j
        return _log_logistic(eta_j)

    def invert(self, theta: np.ndarray, eta: np.ndarray) -> None:
        eta[self.index] = np.log((theta[self.index] - self.low.at(theta)) / self.unit)


@dataclass(frozen=True)
class _Between:
    """θ = low + (high - low) / (1 + exp(-η)): a correlation."""

    index: int
    low: _Bound
    high: _Bound

    def fill(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        eta_j = eta[:, self.index]
        low = self.low.at(theta)
        high = self.high.at(theta)
        theta[:, self.index] = low + (high - low) * special.expit(eta_j)
        return _log_logistic(eta_j)

    def invert(self, theta: np.ndarray, eta: np.ndarray) -> None:
        low = self.low.at(theta)
        high = self.high.at(theta)
        eta[self.index] = special.logit((theta[self.index] - low) / (high - low))


@dataclass(frozen=True)
class _Flat:
    """θ = unit · η, for a parameter with no bounds of its own. A covariance's unit is the mean of its variances."""

    index: int
    unit: _Bound

    def fill(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        theta[:, self.index] = self.unit.at(theta) * eta[:, self.index]
        return np.zeros(len(eta))

    def invert(self, theta: np.ndarray, eta: np.ndarray) -> None:
        eta[self.index] = theta[self.index] / self.unit.at(theta)


@dataclass(frozen=True)
class _Unstructured:
    """Covariances from partial correlations tanh(η), as in Lewandowski, Kurowicka and Joe (2009).

    With P[i, j] the partial correlation of effects i > j given the effects before j, P[i, i] = 1, and the variances A,
    the Cholesky factor of the matrix is L[i, j] = P[i, j] √(A_i Π_(k<j) (1 − P[i, k]²)).

    Attributes:
        places: (d, d) the parameter at each entry of the matrix.
    """

    places: np.ndarray

    def fill(self, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        size = len(self.places)
        partial = np.tril(np.tanh(eta[:, self.places]), -1)
        unexplained = np.cumprod(1 - partial**2, axis=2)
        before = np.concatenate([np.ones((len(eta), size, 1)), unexplained[:, :, :-1]], axis=2)
        variances = theta[:, self.places.diagonal(), None]
        root = (partial + np.eye(size)) * np.sqrt(before * variances)
        rows, columns = np.tril_indices(size, -1)
        covariances = self.places[rows, columns]
        theta[:, covariances] = (root @ root.transpose(0, 2, 1))[:, rows, columns]
        return _log_logistic(2 * eta[:, covariances]) @ ((size - columns) / 2)

    def invert(self, theta: np.ndarray, eta: np.ndarray) -> None:
        root = np.linalg.cholesky(theta[self.places])
        remaining = np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1]
        below = np.tril_indices(len(root), -1)
        eta[self.places[below]] = np.arctanh(root[below] / np.sqrt(remaining[below]))


def _log_logistic(eta: np.ndarray) -> np.ndarray:
    """The log of the logistic density, which is that of η when 1 / (1 + exp(−η)) is uniform."""
    return special.log_expit(eta) + special.log_expit(-eta)


def _limits(
    parameters: Parameters, component: Component, index: int, held: np.ndarray
) -> tuple[_Bound | None, _Bound | None]:
    """The lower and the upper limit that scalar constraints give a parameter, from held and earlier ones."""
    low = None
    high = None
    for owner, cone in parameters.cones:
        if owner is not component or len(cone.constant) != 1:
            continue
        # The constraint is constant + rate θ[index] + slopes′θ ≥ 0.
        slopes = np.zeros(parameters.size)
        slopes[component.span] = cone.slopes[:, 0, 0]
        rate = slopes[index]
        slopes[index] = 0
        involves_later = slopes[index:][~held[index:]].any()
        if not rate or involves_later:
            continue
        bound = _Bound(-cone.constant[0, 0] / rate, -slopes / rate)
        if rate > 0:
            low = bound
        else:
            high = bound
    return low, high


def _maps(parameters: Parameters, component: Component, held: np.ndarray, start: np.ndarray) -> list[_Map]:
    """The maps of one component's parameters. The variances come first, since the others are measured against them."""
    structure = component.structure
    numbers = np.arange(parameters.size)
    no_slopes = np.zeros(parameters.size)
    zero = _Bound(0, no_slopes)
    in_component = np.isin(numbers, component.numbers)
    variances = in_component & parameters.variances
    others = in_component & ~variances

    maps: list[_Map] = [_Above(j, zero, start[j], is_variance=True) for j in numbers[variances & ~held]]
    if structure.invariant and not held[others].any():
        places = component.span.start + structure.matrix(np.arange(in_component.sum(), dtype=float)).astype(int)
        if len(places) > 1:
            maps.append(_Unstructured(places))
        return maps
    for j in numbers[others & ~held]:
        low, high = (None, None) if structure.invariant else _limits(parameters, component, j, held)
        is_covariance = parameters.scale_powers[j] == 1
        if low is not None and high is not None:
            maps.append(_Between(j, low, high))
        elif low is not None or parameters.positive[j]:
            low = low or zero
            maps.append(_Above(j, low, start[j] - float(low.at(start)), is_covariance))
        elif is_covariance and variances.any():
            mean_variance = _Bound(0, variances / variances.sum())
            maps.append(_Flat(j, mean_variance))
        else:
            largest_loading = np.abs(start[in_component & parameters.loadings]).max(initial=0)
            maps.append(_Flat(j, _Bound(largest_loading or 1.0, no_slopes)))
    return maps


def _basis(parameters: Parameters, held: np.ndarray) -> np.ndarray:
    """θ = basis @ v, where holding a parameter holds one entry of v. So a term with holds is not whitened in v."""
    basis = np.eye(parameters.size)
    for component in parameters.random:
        span = component.span
        structure = component.structure
        if structure.invariant and held[span].any():
            sd = np.sqrt(structure.matrix(parameters.to_user[span, span] @ parameters.start[span]).diagonal())
            basis[span, span] = np.linalg.inv(parameters.to_user[span, span]) * structure.read(np.outer(sd, sd))
    return basis


class Coordinates:
    """η has one entry for each parameter; those of held parameters are ignored.

    Attributes:
        held: (r,) which those are.
        degree: The prior's measure grows as s to this power when all covariances are multiplied by s.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.held = np.isin(np.arange(parameters.size), list(parameters.held))
        self.basis = _basis(parameters, self.held)
        self.start = np.linalg.solve(self.basis, parameters.interior)
        self.maps: list[_Map] = []
        for component in parameters.components:
            self.maps += _maps(parameters, component, self.held, self.start)
        variances = sum(isinstance(mapping, _Above) and mapping.is_variance for mapping in self.maps)
        self.degree = VARIANCE_POWER * variances + (parameters.loadings & ~self.held).sum() / 2

    def theta(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `eta`: θ, and the log of the prior density of η, up to a constant."""
        values = np.tile(self.start * self.held, (len(eta), 1))
        log_prior = sum((mapping.fill(eta, values) for mapping in self.maps), np.zeros(len(eta)))
        return values @ self.basis.T, log_prior

    def eta(self, theta: np.ndarray) -> np.ndarray:
        """The coordinates of a θ that is strictly inside the parameter space."""
        eta = np.zeros(len(theta))
        values = np.linalg.solve(self.basis, theta)
        for mapping in self.maps:
            mapping.invert(values, eta)
        return eta

    def valid(self, theta: np.ndarray) -> np.ndarray:
        """Which rows meet the constraints that tie several parameters together, as those of `toep` do."""
        inside = np.ones(len(theta), bool)
        for component, cone in self.parameters.cones:
            matrices = cone.constant + np.tensordot(theta[:, component.span], cone.slopes, 1)
            values = np.linalg.eigvalsh(matrices)
            inside &= values[:, 0] >= -1e-14 * np.abs(values[:, -1])
        return inside
