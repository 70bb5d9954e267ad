"""Kronecker products of structures: a field's rows by its columns, or traits by visits.

The positions are the *cells* of a grid. Each *axis* of the grid is one variable, and has a structure of its own, which
is called a *factor* of the product. `base.py` defines Σ and θ, and says what each method must give.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from ..errors import Error
from .base import KEEP_POSITIVE, Cone, FactorModel, Kind, Pairs, Structure


class UnitScale(Structure):
    """A structure whose first position has variance 1. That fixes its first parameter, which is left out.

    Attributes:
        whole: The same structure with a free scale, and so with one parameter more.
        offset, mapping: The parameters of `whole` are `offset + mapping @ theta`.
    """

    def __init__(self, whole: Structure) -> None:
        if whole.low_rank:
            raise Error("In kron(), write fa or rr before any other structure that has a variance for each position.")
        self.whole = whole
        self.independent = whole.independent
        self.sparse_inverse = whole.sparse_inverse
        super().__init__(whole.labels, whole.coordinates)

        # The first variance is θ₀ + c′θ, where θ₀ is the parameter that is left out. Setting it to 1 gives
        # θ₀ = 1 − c′θ. c is 1 for the covariance of `cs`, and 0 for every other parameter.
        first_position = np.zeros(1, int)
        any_theta = whole.start(np.ones(self.size), 0.3)
        c = np.round(whole.first(any_theta, first_position, first_position)[1:, 0])
        units = np.eye(len(whole.names))
        self.offset = units[0]
        self.mapping = units[:, 1:] - np.outer(units[0], c)

        relative_kinds = {
            Kind.VARIANCE: Kind.RELATIVE_VARIANCE,
            Kind.COVARIANCE: Kind.RELATIVE_COVARIANCE if whole.heterogeneous else Kind.CORRELATION,
        }
        self.names = whole.names[1:]
        self.kinds = [relative_kinds.get(kind, kind) for kind in whole.kinds[1:]]

    def _whole_theta(self, theta: np.ndarray) -> np.ndarray:
        return self.offset + self.mapping @ theta

    def count(self) -> int:
        return self.whole.count() - 1

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.whole.entries(self._whole_theta(theta), i, j)

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        whole_slopes = self.whole.first(self._whole_theta(theta), i, j)
        return np.tensordot(self.mapping.T, whole_slopes, 1)

    def precision(self, theta: np.ndarray, places: np.ndarray) -> sp.spmatrix:
        return self.whole.precision(self._whole_theta(theta), places)

    def cones(self, keep: float) -> list[Cone]:
        restated = (cone.in_terms_of(self.offset, self.mapping) for cone in self.whole.cones(keep))
        return [cone for cone in restated if cone.slopes.any()]

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        relative = variances / variances[0] if self.whole.heterogeneous else np.ones(self.size)
        return self.whole.start(relative, correlation)[1:]

    def read(self, matrix: np.ndarray) -> np.ndarray:
        scale = matrix[0, 0]
        relative = matrix / scale if scale > 0 else np.eye(self.size)
        return self.whole.read(relative)[1:]


class Product(Structure):
    """`kron`: the covariance of two cells of a grid is the product of one covariance along each axis.

    With two axes, whose structures give the matrices A and B, Σ[i, j] = A[a_i, a_j] B[b_i, b_j]. Here a_i and b_i are
    the places of cell i along the two axes.

    Only one factor can carry the scale: the first with a variance for each position, or else the first. The others
    have variance 1 at their first position, as in SAS's UN@AR(1) and UN@UN.

    Attributes:
        factors: One structure for each axis.
        carrier: The number of the factor that carries the scale.
        spans: The slice of θ that belongs to each factor.
    """

    def __init__(self, labels: Sequence[str], axes: Mapping[str, Structure], cells: np.ndarray) -> None:
        """`axes` maps each variable to its structure. `cells`, (axes, size), has each cell's place along each axis."""
        parts = list(axes.values())
        self.carrier = next((k for k, part in enumerate(parts) if part.heterogeneous), 0)
        self.factors = [part if k == self.carrier else UnitScale(part) for k, part in enumerate(parts)]
        super().__init__(labels)
        self.cells = cells
        self.independent = all(part.independent for part in parts)
        self.singular = any(part.singular for part in parts)
        self.names = []
        self.kinds = []
        self.spans = []
        for variable, factor in zip(axes, self.factors, strict=True):
            start = len(self.names)
            self.spans.append(slice(start, start + len(factor.names)))
            self.names += _names_along(variable, factor)
            self.kinds += factor.kinds

    def count(self) -> int:
        return sum(factor.count() for factor in self.factors)

    def kronecker_factors(self) -> Sequence[Structure]:
        return self.factors

    def factor_model(self, theta: np.ndarray) -> FactorModel | None:
        return self.factors[self.carrier].factor_model(theta[self.spans[self.carrier]])

    def lost_factors(self, zero: np.ndarray) -> np.ndarray:
        pairs = zip(self.factors, self.spans, strict=True)
        return np.concatenate([factor.lost_factors(zero[span]) for factor, span in pairs])

    def zero_with(self, zeros: Sequence[int]) -> Sequence[int]:
        span = self.spans[self.carrier]
        carrier_zeros = [number - span.start for number in zeros if span.start <= number < span.stop]
        implied_zeros = self.factors[self.carrier].zero_with(carrier_zeros)
        return [span.start + number for number in implied_zeros]

    def _on_axes(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """For each factor, its parameters and the places of cells i and j along its axis."""
        return [(theta[span], places[i], places[j]) for span, places in zip(self.spans, self.cells, strict=True)]

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        axes = zip(self.factors, self._on_axes(theta, i, j), strict=True)
        return np.asarray(math.prod(factor.entries(*arguments) for factor, arguments in axes))

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """By the product rule: a factor's derivatives, times the entries of all the other factors."""
        axes = list(zip(self.factors, self._on_axes(theta, i, j), strict=True))
        factor_entries = [factor.entries(*arguments) for factor, arguments in axes]
        slopes = []
        for axis, (factor, arguments) in enumerate(axes):
            other_factors = math.prod(factor_entries[:axis] + factor_entries[axis + 1 :])
            slopes.append(factor.first(*arguments) * other_factors)
        return np.concatenate(slopes)

    def cones(self, keep: float) -> list[Cone]:
        units = np.eye(len(self.names))
        cones = []
        for factor, span in zip(self.factors, self.spans, strict=True):
            cones += [cone.in_terms_of(None, units[span]) for cone in factor.cones(keep)]
        return cones

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        """Each factor starts from the mean variances along its axis. The product is then scaled to the overall mean."""
        starts = []
        for factor, places in zip(self.factors, self.cells, strict=True):
            mean_variances = np.bincount(places, variances) / np.bincount(places)
            starts.append(factor.start(mean_variances, max(correlation, 0.0)))
        theta = np.concatenate(starts)
        positions = np.arange(self.size)
        scale = variances.mean() / self.entries(theta, positions, positions).mean()
        return theta * scale**self.scale_powers

    def read(self, matrix: np.ndarray) -> np.ndarray:
        """Each factor is read from the line of cells that runs along its axis through one anchor cell.

        The anchor has the largest variance on the carrier's axis, and is the first place on every other axis.
        """
        anchor = np.zeros(len(self.factors), int)
        anchor[self.carrier] = self.cells[self.carrier, np.argmax(matrix.diagonal())]
        matches_anchor = self.cells == anchor[:, None]  # (axes, size)
        parameters = []
        for axis, factor in enumerate(self.factors):
            matches_on_other_axes = np.delete(matches_anchor, axis, axis=0).all(axis=0)
            line = np.flatnonzero(matches_on_other_axes)
            parameters.append(factor.read(matrix[np.ix_(line, line)]))
        return np.concatenate(parameters)


class FieldScale(Structure):
    """The structure of a random field, which has one effect for each cell and the covariance σ² K(ρ).

    θ is σ² followed by ρ, but the matrix is only G₀ = σ², of size 1. The term's relationship, a `GridPrecision`, makes
    K from ρ. So ρ has names, constraints and starting values here, but no derivatives, and `read` cannot find it.
    """

    def __init__(self, effect: str, factors: Mapping[str, Structure]) -> None:
        """`factors` maps each variable to the correlation along it."""
        self.factors = list(factors.values())
        self.names = ["var"]
        self.kinds = [Kind.VARIANCE]
        for variable, factor in factors.items():
            self.names += _names_along(variable, factor)
            self.kinds += factor.kinds
        super().__init__([effect])

    def count(self) -> int:
        return len(self.names)

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return theta[0] * (i == j)

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.multiply.outer(np.eye(len(theta))[0], i == j)

    def cones(self, keep: float) -> list[Cone]:
        """The variance may reach zero, but each correlation matrix must keep an inverse."""
        units = np.eye(len(self.names))
        cones = [Cone.scalar(0, units[0], keep)]
        start = 1
        for factor in self.factors:
            stop = start + len(factor.names)
            cones += [cone.in_terms_of(None, units[start:stop]) for cone in factor.cones(KEEP_POSITIVE)]
            start = stop
        return cones

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        correlation_starts = [factor.start(np.ones(factor.size), correlation) for factor in self.factors]
        return np.concatenate([variances, *correlation_starts])

    def read(self, matrix: np.ndarray) -> np.ndarray:
        return np.append(matrix[0, 0], np.full(len(self.names) - 1, np.nan))


def _names_along(variable: str, factor: Structure) -> list[str]:
    """The names in the product of one factor's parameters, such as `var`, `rho(row)` or `visit: cov(1, 2)`."""
    names = []
    for name, kind in zip(factor.names, factor.kinds, strict=True):
        if kind.scale_power:
            names.append(name)
        elif "(" in name:
            names.append(f"{variable}: {name}")
        else:
            names.append(f"{name}({variable})")
    return names
