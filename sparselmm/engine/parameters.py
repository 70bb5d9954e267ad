"""The vector θ of covariance parameters: its layout, start, constraints, and its meaning in the users' units.

θ has r entries. A random term has the covariance K ⊗ G₀, where K relates its levels and G₀ the d effects of one level.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ..design.model import Model
from ..design.rows import Gram
from ..errors import Error, listed
from ..linalg.dense.small import small_eigh
from ..runtime import limits
from ..runtime.lazy import cached_property
from ..structures import Structure
from ..structures.base import KEEP_POSITIVE, Cone, Kind, Move
from ..structures.holding import Hold, NoValidMatrix
from ..structures.linear import Diagonal
from .start import starting_values

RESIDUAL = "residual"


@dataclass(frozen=True)
class Point:
    """A value of the covariance matrices G₀ and R. Only finite differences use more than `theta`.

    Attributes:
        theta: (r,).
        move: A straight-line change, which is added to the matrices at θ.
        lift: For each random term, a small matrix that is added to G₀ to keep it positive semi-definite.
    """

    theta: np.ndarray
    move: Move | None = None
    lift: list[np.ndarray] | None = None


@dataclass(frozen=True)
class Component:
    """One structure's share of θ: a random term, the residual, or the residual of one group."""

    name: str
    structure: Structure
    span: slice
    group: str | None = None

    @property
    def numbers(self) -> range:
        """The places of its parameters in θ."""
        return range(self.span.start, self.span.stop)

    def entries(self, point: Point, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The entries [i, j] of its matrix, with the point's move and without its lift."""
        theta = point.theta[self.span]
        at_theta = self.structure.entries(theta, i, j)
        if point.move is None:
            return at_theta
        return at_theta + self.structure.change(theta, point.move[self.span], i, j)

    def matrix(self, point: Point) -> np.ndarray:
        """All of its `entries`, (d, d)."""
        if point.move is None:
            return self.structure.matrix(point.theta[self.span])
        return self.entries(point, *self.structure.grid)

    def change(self, theta: np.ndarray, move: Move) -> np.ndarray:
        """What a move adds to its matrix, (d, d)."""
        return self.structure.change(theta[self.span], move[self.span], *self.structure.grid)

    def tangents(self, theta: np.ndarray) -> np.ndarray:
        """The derivatives of its matrix by its parameters, (parameters, d, d)."""
        if self.structure.linear:
            return self._constant_tangents
        return self.structure.first(theta[self.span], *self.structure.grid)

    @cached_property
    def _constant_tangents(self) -> np.ndarray:
        return self.structure.first(np.ones(len(self.numbers)), *self.structure.grid)


@dataclass(frozen=True)
class Root:
    """L with G₀ = LL′, and its inverse.

    A zero eigenvalue is raised to 1e-40. That changes no digit of any result, but the tiny columns of L keep their
    own relative accuracy through the factorisation, and so carry the score that says whether to leave the boundary.
    """

    factor: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, units: np.ndarray) -> Root:
        """From the eigenvectors of G₀, after it is scaled by `units`, the rough standard deviations of the effects."""
        values, vectors = small_eigh(matrix / units[:, None] / units)
        lengths = np.sqrt(np.maximum(values, 1e-40))
        return cls(units[:, None] * vectors * lengths, (vectors / lengths).T / units)


class Parameters:
    """The layout of θ. The random terms' parameters come first, in order; then the residual's, unless it is known.

    Attributes:
        adjusted: Whether the likelihood has Li and Lahiri's adjustment, which keeps the variance above zero.
        components: Those with parameters. `random` has one for each term, and `residual` one for each group.
        size: r, the length of θ. Held parameters keep their places in it.
        residual_span: Where the residual's parameters stand in θ.
        scale_powers: (r,). Multiplying Σ by c multiplies each parameter by c to this power.
        positive: (r,). Which parameters are variances, relative ones included, or ranges.
        variances, correlations, loadings: (r,). Which parameters are of those kinds.
        linear: Whether Σ is linear in θ.
        units: For each random term, rough standard deviations of its effects.
        start: (r,). Rough values strictly inside the constraints, whatever is held. They also serve as units.
        held: The number in θ of each held parameter, with its value in the users' units.
    """

    def __init__(self, model: Model, gram: Gram | None, adjusted: bool = False) -> None:
        self.model = model
        self.adjusted = adjusted
        self.size = 0
        self.held: dict[int, float] = {}
        self.random = [self._appended(term.name, term.structure) for term in model.terms]
        self.residual = []
        if model.repeated:
            groups = [None] if model.repeated.groups is None else [str(label) for label in model.repeated.groups]
            self.residual = [self._appended(RESIDUAL, model.repeated.structure, group) for group in groups]
        elif not model.known:
            self.residual = [self._appended(RESIDUAL, Diagonal([RESIDUAL]))]
        if self.size > limits.COVARIANCE_PARAMETERS:
            raise Error(
                f"The model has {self.size:,} covariance parameters; the limit is {limits.COVARIANCE_PARAMETERS:,}. "
                "Use a structure with fewer, such as ar1h, sp_exp or fa."
            )
        self.components = [component for component in (*self.random, *self.residual) if component.structure.names]
        random_count = self.random[-1].span.stop if self.random else 0
        self.residual_span = slice(random_count, self.size)
        kinds = [kind for component in self.components for kind in component.structure.kinds]
        self.scale_powers = np.array([kind.scale_power for kind in kinds])
        self.positive = np.array([kind.positive for kind in kinds], bool)
        self.variances = np.array([kind is Kind.VARIANCE for kind in kinds], bool)
        self.correlations = np.array([kind is Kind.CORRELATION for kind in kinds], bool)
        self.loadings = np.array([kind is Kind.LOADING for kind in kinds], bool)
        self.linear = all(component.structure.linear for component in self.components)
        self.units = [np.sqrt(term.variances) for term in model.terms]
        self.start = starting_values(model, gram)

    def _appended(self, name: str, structure: Structure, group: str | None = None) -> Component:
        """A component whose parameters take the next places in θ."""
        span = slice(self.size, self.size + len(structure.names))
        self.size = span.stop
        return Component(name, structure, span, group)

    def holding(self, held: Mapping[int, float]) -> Parameters:
        """The same parameters, with these held and no others. A variance held at zero holds its covariances too."""
        other = copy.copy(self)
        for name in ("_holds", "cones", "free", "interior"):  # These cached properties depend on what is held.
            other.__dict__.pop(name, None)
        other.held = {int(number): float(value) for number, value in held.items()}
        for component in self.components:
            zeros = [k - component.span.start for k, value in held.items() if k in component.numbers and value == 0]
            for number in component.structure.zero_with(zeros):
                other.held.setdefault(component.span.start + int(number), 0.0)
        other.held = dict(sorted(other.held.items()))
        return other

    def _all_cones(self, component: Component) -> list[Cone]:
        """The residual must stay positive definite, and so must a variance under the adjusted likelihood."""
        return component.structure.cones(KEEP_POSITIVE if component.name == RESIDUAL or self.adjusted else 0.0)

    @cached_property
    def _holds(self) -> list[Hold | None]:
        """For each component, the constraint that its held values make; None if it has none."""
        holds: list[Hold | None] = []
        for component in self.components:
            numbers = [number for number in self.held if number in component.numbers]
            if not numbers:
                holds.append(None)
                continue
            span = component.span
            places = [number - span.start for number in numbers]
            values = np.array([self.held[number] for number in numbers])
            holds.append(Hold(self.to_user[span, span], places, values, self._all_cones(component), self.start[span]))
        return holds

    @contextmanager
    def _refusing_invalid(self, component: Component) -> Iterator[None]:
        """Turn a failure to find a valid matrix into an `Error` that names the held values."""
        try:
            yield
        except NoValidMatrix:
            labels = self.labels()
            values = [f"{labels[k][1]} = {value:g}" for k, value in self.held.items() if k in component.numbers]
            raise Error(
                f"'{component.name}' cannot be held at {listed(values)}: no positive definite covariance has those "
                "values. A variance must be positive, and a correlation between -1 and 1."
            ) from None

    @cached_property
    def cones(self) -> list[tuple[Component, Cone]]:
        """The constraints on the parameters that are not held, each with its component."""
        constraints = []
        for component, hold in zip(self.components, self._holds, strict=True):
            if hold is None:
                cones = self._all_cones(component)
            else:
                with self._refusing_invalid(component):
                    cones = hold.remaining_cones()
            constraints += [(component, cone) for cone in cones]
        return constraints

    @cached_property
    def free(self) -> np.ndarray:
        """(r, r - held). Orthonormal columns that span the moves of θ which keep the held values."""
        if not self.held:
            return np.eye(self.size)
        blocks = []
        for component, hold in zip(self.components, self._holds, strict=True):
            block = hold.free if hold else np.eye(len(component.numbers))
            blocks.append(block)
        return block_diag(*blocks)

    @property
    def scalable(self) -> bool:
        """Whether every multiple of Σ is in the model."""
        scale_is_held = any(value != 0 and self.scale_powers[number] != 0 for number, value in self.held.items())
        return not self.model.known and not scale_is_held

    def with_held_values(self, theta: np.ndarray) -> np.ndarray:
        """A valid point near θ that has the held values."""
        theta = theta.copy()
        for component, hold in zip(self.components, self._holds, strict=True):
            if hold:
                with self._refusing_invalid(component):
                    theta[component.span] = hold.nearest(theta[component.span])
        return theta

    @cached_property
    def interior(self) -> np.ndarray:
        """A point with the held values, strictly inside `cones`."""
        return self.with_held_values(self.start)

    def covariances(self, point: Point) -> list[np.ndarray]:
        """G₀ of each random term."""
        matrices = [component.matrix(point) for component in self.random]
        if point.lift is None:
            return matrices
        return [matrix + lift for matrix, lift in zip(matrices, point.lift, strict=True)]

    def roots(self, point: Point) -> list[Root]:
        """The root of each random term's G₀."""
        return [Root.of(matrix, units) for matrix, units in zip(self.covariances(point), self.units, strict=True)]

    def independent_variance(self, point: Point) -> float:
        """σ² of independent residuals; known variances are in the users' units."""
        if self.model.known:
            return self.model.basis.scale**-2
        if point.move is None:
            return float(point.theta[-1])
        return float(point.theta[-1] + point.move.first[-1])

    @cached_property
    def to_user(self) -> np.ndarray:
        """The linear map from θ to the parameters that users see, (r, r).

        It undoes the scaling of the outcome. It also undoes the change of basis B of a term's effects, under which the
        users' matrix is B G₀ B′.
        """
        matrix = np.eye(self.size)
        for component, term in zip(self.random, self.model.terms, strict=True):
            if term.structure.invariant:
                user_tangents = term.basis @ component.tangents(self.start) @ term.basis.T
                columns = [term.structure.read(tangent) for tangent in user_tangents]
                matrix[component.span, component.span] = np.transpose(columns)
        return matrix * self.model.basis.scale ** (2 * self.scale_powers)

    def in_user_units(self, theta: np.ndarray) -> np.ndarray:
        """The parameters that users see, with no rounding in those that are held."""
        values = self.to_user @ theta + 0.0  # Adding zero turns −0.0 into 0.0.
        values[list(self.held)] = list(self.held.values())
        return values

    def labels(self) -> list[tuple[str, str]]:
        """The term and the name of each parameter."""
        labels = []
        for component in self.components:
            prefix = "" if component.group is None else f"{component.group}: "
            labels += [(component.name, prefix + name) for name in component.structure.names]
        return labels

    def names(self) -> list[str]:
        """Each parameter as `term: name`."""
        return [f"{term}: {name}" for term, name in self.labels()]

    def per_component(self, values: np.ndarray) -> np.ndarray:
        """For each parameter, the sum of `values` over its component."""
        starts = [component.span.start for component in self.components]
        return np.add.reduceat(values, starts).repeat([len(component.numbers) for component in self.components])
