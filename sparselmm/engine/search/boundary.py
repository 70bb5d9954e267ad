"""Where θ stands on the boundary of its space, and which moves stay on it.

Each constraint on θ is a `Cone`: a matrix that is linear in θ and must be positive semi-definite. θ is on the boundary
where such a matrix has an eigenvalue of zero.

A cone is *active* where that is so. θ has r entries, and a cone's matrix has s rows. A *root* of a covariance W is a
matrix B with BB′ = W.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ...linalg.dense.roots import NO_INFORMATION, inverse_root
from ...linalg.dense.small import block_diagonal, small_eigh
from ...runtime.lazy import cached_property
from ...structures.base import Cone
from ..parameters import Component, Parameters

# Each is a distance from the boundary in standard errors, so that no change of units affects it.
NEARLY_SINGULAR = 1e-5  # a matrix that must stay positive definite stops here
VANISHED = 1e-2  # a range this small gives no correlation that the data could show
_AT_ZERO = 1e-9  # what a step onto the boundary leaves by rounding

_NO_LOADING = 1e-5  # of the largest loading at the start: it explains 1e-10 of a variance
_ROUNDING = 1e-14  # of an eigenvalue, beside the largest
_SAME_CONSTRAINT = 1e-10  # constraints that differ by less than this are one


@dataclass(frozen=True)
class ConeSpectrum:
    """A cone's matrix at θ, in the basis that makes it diagonal.

    Attributes:
        values: (s,). Its eigenvalues, ascending.
        slopes: (parameters, s, s). Its derivatives in that basis.
        errors: (s,). The standard error of each eigenvalue.
        vanished: The number of standard errors below which a range counts as zero.
    """

    component: Component
    cone: Cone
    values: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray
    vanished: float

    @cached_property
    def at_limit(self) -> np.ndarray:
        """Which eigenvalues are on the boundary. A matrix that must stay positive definite only comes near it."""
        if self.cone.keep:
            nearest = self.vanished if self.cone.grow else NEARLY_SINGULAR
            return self.values <= nearest * self.errors
        return self.values <= np.maximum(_AT_ZERO * self.errors, _ROUNDING * self.values[-1])

    def constraints(self) -> np.ndarray:
        """One row for each entry of the matrix that stays zero on the boundary."""
        zero = np.flatnonzero(self.at_limit)
        return self.slopes[:, zero[:, None], zero].reshape(len(self.slopes), -1).T


def root_within(basis: np.ndarray, information: np.ndarray) -> np.ndarray:
    """A root of the covariance of θ, if θ can move only along the columns of `basis`."""
    return basis @ inverse_root(basis.T @ information @ basis)


def spectra(
    parameters: Parameters, theta: np.ndarray, root: np.ndarray, vanished: float = VANISHED
) -> list[ConeSpectrum]:
    """The spectrum of every cone at θ, given a root (r, k) of the covariance of θ.

    For a cone's matrix M, an eigenvalue with the eigenvector v has the derivative v′(∂M/∂θ_j)v. Its standard error
    follows by the delta method.
    """
    cones = []
    for component, cone in parameters.cones:
        span = component.span
        slopes = cone.slopes
        matrix = cone.at(theta[span])
        values = matrix[0]
        if len(matrix) > 1:
            units = 1 / np.sqrt(cone.at(parameters.start[span]).diagonal())
            values, vectors = small_eigh(matrix * units[:, None] * units)
            vectors = units[:, None] * vectors
            slopes = vectors.T @ slopes @ vectors
        along_root = slopes.diagonal(axis1=1, axis2=2).T @ root[span]
        errors = np.sqrt((along_root * along_root).sum(1))
        cones.append(ConeSpectrum(component, cone, values, slopes, errors, vanished))
    return cones


class Face:
    """The part of the boundary on which θ lies; all of the space if θ is inside.

    Attributes:
        active: The cones that are at their limits.
        names: The terms that they belong to, and those with a factor whose loadings are all zero.
        basis: (r, moves). Columns that span the moves along the face. They keep the held parameters.
    """

    def __init__(self, parameters: Parameters, theta: np.ndarray, information: np.ndarray) -> None:
        self.size = parameters.size
        cones = spectra(parameters, theta, root_within(parameters.free, information))
        self.active = [spectrum for spectrum in cones if spectrum.at_limit.any()]
        lost = _lost_factors(parameters, theta)
        names = []
        for component in parameters.components:
            at_limit = any(spectrum.component is component for spectrum in self.active)
            if at_limit or lost[component.span].any():
                names.append(component.name)
        self.names = tuple(dict.fromkeys(names))
        idle = lost | (np.abs(information.diagonal()) <= NO_INFORMATION)
        moves = [self._moves(parameters, component, idle[component.span]) for component in parameters.components]
        self.basis = block_diagonal(moves)

    def _moves(self, parameters: Parameters, component: Component, idle: np.ndarray) -> np.ndarray:
        """One component's block of `basis`: its free moves that keep every active constraint.

        `idle` marks the parameters that have no information. Those of a nonlinear structure are not moved.
        """
        moves = parameters.free[component.span]
        moves = moves[:, moves.any(0)]
        constraints = [spectrum.constraints() for spectrum in self.active if spectrum.component is component]
        if constraints:
            moves = moves / np.linalg.norm(moves / usual_sizes(parameters, component)[:, None], axis=0)
            rows = np.vstack(constraints) @ moves
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)
            along = null_space(rows, _SAME_CONSTRAINT)
            moves = moves @ np.where(np.abs(along) > 100 * _ROUNDING, along, 0)
        # A correlation means nothing once its variance is zero, or its range has shrunk away.
        return moves if component.structure.linear else moves[:, ~moves[idle].any(0)]

    def curvature(self, gradient: np.ndarray) -> np.ndarray:
        """The information that comes from the face being curved, as the set of matrices of lower rank is.

        A move δ along the face needs a second-order correction B D⁻¹ B′ in the null space, where D holds the positive
        eigenvalues and B is the block of δ between the two spaces. The Lagrange multiplier gives its price in the
        deviance (Shapiro, 1997).
        """
        information = np.zeros((self.size, self.size))
        for spectrum in self.active:
            zero = spectrum.at_limit
            span = spectrum.component.span
            if zero.all():
                continue
            count = int(zero.sum())
            multiplier = np.linalg.lstsq(spectrum.constraints().T, gradient[span], rcond=None)[0].reshape(count, count)
            across = spectrum.slopes[:, zero][:, :, ~zero] / np.sqrt(spectrum.values[~zero])
            information[span, span] += np.tensordot(across, multiplier @ across, ((1, 2), (1, 2)))
        return information


def _lost_factors(parameters: Parameters, theta: np.ndarray) -> np.ndarray:
    """The free loadings of factors that have vanished, which leaves a matrix of lower rank."""
    lost = np.zeros(len(theta), bool)
    if not parameters.loadings.any():
        return lost
    for component in parameters.components:
        span = component.span
        if parameters.loadings[span].any():
            zero = np.abs(theta[span]) < _NO_LOADING * usual_sizes(parameters, component)
            lost[span] = component.structure.lost_factors(zero)
    return lost & parameters.free.any(1)


def usual_sizes(parameters: Parameters, component: Component) -> np.ndarray:
    """For each parameter, the change that moves its cones by as much as their own size at the start."""
    start = parameters.start[component.span]
    reach = np.zeros(len(start))
    for cone in component.structure.cones(0.0):
        lengths = np.sqrt(cone.at(start).diagonal())
        reach = np.maximum(reach, np.abs(cone.slopes / lengths[:, None] / lengths).max((1, 2)))
    if reach.all():
        return 1 / reach
    unconstrained = reach == 0
    sizes = np.empty(len(start))
    sizes[~unconstrained] = 1 / reach[~unconstrained]
    sizes[unconstrained] = np.abs(start[unconstrained]).max(initial=0)  # They are in no cone, as loadings are.
    return sizes
