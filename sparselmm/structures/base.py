"""What a covariance structure must provide.

A structure maps its parameters θ to a covariance matrix Σ(θ). The likelihood needs the entries of Σ and their
derivatives. The search needs starting values, and the constraints (cones) that keep Σ a valid covariance matrix.

Throughout this package Σ is one structure's own matrix, which is a random term's G₀ or a block of R, and not var(y).
Its rows are *positions*, such as visits, traits or effects, and `size` counts them. θ holds only that structure's r
parameters. Σ with a subscript is a sum, and δ_ij is 1 if i = j and 0 otherwise.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy.sparse as sp

from ..errors import Error, listed
from ..linalg.dense.complex_step import derivative
from ..runtime import limits
from ..runtime.lazy import cached_property

# One step of the search leaves at least this share of a quantity that must stay positive, so it nears zero gradually.
KEEP_POSITIVE = 0.1

Pairs = tuple[np.ndarray, np.ndarray]  # the positions i and j of some entries of a matrix


class Kind(Enum):
    """What a parameter is. That settles its units, and the form of its confidence limits."""

    VARIANCE = "variance"
    COVARIANCE = "covariance"
    LOADING = "loading"
    CORRELATION = "correlation"
    RANGE = "range"
    RELATIVE_VARIANCE = "relative variance"
    RELATIVE_COVARIANCE = "relative covariance"

    @property
    def scale_power(self) -> float:
        """Multiplying the matrix by c multiplies the parameter by c to this power."""
        return {Kind.VARIANCE: 1.0, Kind.COVARIANCE: 1.0, Kind.LOADING: 0.5}.get(self, 0.0)

    @property
    def positive(self) -> bool:
        return self in (Kind.VARIANCE, Kind.RANGE, Kind.RELATIVE_VARIANCE)


@dataclass(frozen=True)
class Cone:
    """The constraint that the matrix M(θ) = constant + Σ_j θ_j slopes[j] is positive semi-definite.

    Attributes:
        constant: (s, s), where s is the order of M.
        slopes: ∂M/∂θ_j, (parameters, s, s).
        keep: The share of M's present value that one step must leave. At 0 the boundary itself can be reached.
        grow: The factor by which one step may enlarge M, if that is limited.
    """

    constant: np.ndarray
    slopes: np.ndarray
    keep: float = 0.0
    grow: float | None = None

    @classmethod
    def scalar(cls, constant: float, slopes: np.ndarray, keep: float = 0.0, grow: float | None = None) -> Cone:
        """The linear inequality constant + slopes′θ ≥ 0, as a cone with s = 1."""
        return cls(np.full((1, 1), float(constant)), np.asarray(slopes, float)[:, None, None], keep, grow)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """M(θ), (s, s)."""
        return self.constant + self.change(theta)

    def change(self, step: np.ndarray) -> np.ndarray:
        """M(θ + step) − M(θ), (s, s)."""
        flat_slopes = self.slopes.reshape(len(step), -1)
        return (step @ flat_slopes).reshape(self.constant.shape)

    def in_terms_of(self, offset: np.ndarray | None, mapping: np.ndarray) -> Cone:
        """The same constraint on φ, where θ = offset + mapping φ."""
        constant = self.constant if offset is None else self.at(offset)
        return Cone(constant, np.tensordot(mapping.T, self.slopes, 1), self.keep, self.grow)


@dataclass(frozen=True)
class Move:
    """A straight-line change in the covariance matrices: Σ_j first[j] ∂/∂θ_j + Σ_jk second[j, k] ∂²/∂θ_j∂θ_k.

    It is a direction in which to change G₀ and R themselves, and not θ. `Move(h)` adds Σ_j h_j ∂G₀/∂θ_j to G₀, which
    is the same as going to θ + h only if the structure is linear in its parameters.

    Attributes:
        first: (r,). The weights of the first derivatives.
        second: (r, r). The weights of the second derivatives, if the change has any.
    """

    first: np.ndarray
    second: np.ndarray | None = None

    def __mul__(self, size: float) -> Move:
        if self.second is None:
            return Move(size * self.first)
        return Move(size * self.first, size * self.second)

    def __getitem__(self, span: slice) -> Move:
        """The part of the move that belongs to a run of parameters."""
        if self.second is None:
            return Move(self.first[span])
        return Move(self.first[span], self.second[span, span])


@dataclass(frozen=True)
class FactorModel:
    """The covariance LL′ + diag(specific), with `loadings` L of shape (labels, rank)."""

    labels: Sequence[str]
    loadings: np.ndarray
    specific: np.ndarray


class Structure(ABC):
    """A covariance matrix between positions (visits, traits, effects), in the parameters that SAS uses.

    Methods take broadcastable arrays `i` and `j` of positions, so that only the entries in use are ever computed.

    Attributes:
        labels: (size,). The positions.
        coordinates: (size,) places in the schedule of visits; or (size, dimensions) points, if `spatial`.
        cells: (axes, size). Each position's place along each axis of a grid; only a product has several.
        names, kinds: Of the parameters.
        invariant: Whether BΣB′ has the same structure for every invertible B, as only `us` does.
        linear: Whether the matrix is linear in the parameters.
        independent: Whether the matrix is diagonal, so that a position may recur within a subject.
        heterogeneous: Whether each position has a variance of its own.
        ordered: Whether the order of the positions matters.
        lagged: Whether their spacing in the schedule matters too, so that a visit with no data keeps its place.
        spatial: Whether the matrix depends on distances between points.
        low_rank: Whether the structure takes a `rank`, and has loadings.
        singular: Whether the matrix can be singular for all parameters, which a residual's cannot.
        sparse_inverse: Whether the inverse links only neighbours.
        takes_slopes: Whether a number before the bar of a random term is a slope. Otherwise its values are positions.
    """

    names: list[str]
    kinds: list[Kind]
    invariant = False
    linear = False
    independent = False
    heterogeneous = False
    ordered = False
    lagged = False
    spatial = False
    low_rank = False
    singular = False
    sparse_inverse = False
    takes_slopes = False

    def __init__(self, labels: Sequence[str], coordinates: np.ndarray | None = None) -> None:
        self.labels = labels
        self.size = len(labels)
        self.coordinates = np.arange(self.size) if coordinates is None else coordinates
        self.cells = np.arange(self.size)[None]
        count = self.count()
        if count > limits.COVARIANCE_PARAMETERS:
            raise Error(
                f"A covariance between {self.size:,} positions ({listed(labels, 3)}) would have {count:,} parameters; "
                f"the limit is {limits.COVARIANCE_PARAMETERS:,}. Use a structure with fewer: sp_exp for times that "
                "differ between subjects, ar1 for a long series, or fa for many environments."
            )

    @abstractmethod
    def count(self) -> int:
        """The number of parameters, found before anything of that size is built."""

    @abstractmethod
    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The covariances Σ(θ)[i, j], in the broadcast shape of `i` and `j`."""

    @abstractmethod
    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """∂Σ[i, j]/∂θ_k, with k on the first axis. It must accept a complex `theta`, from which `second` follows."""

    @abstractmethod
    def cones(self, keep: float) -> list[Cone]:
        """Constraints that make the matrix positive semi-definite, or definite if `keep` is above 0."""

    @abstractmethod
    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        """Parameters strictly inside the cones, given rough variances and a rough correlation of `neighbours`."""

    @abstractmethod
    def read(self, matrix: np.ndarray) -> np.ndarray:
        """The parameters of a matrix that has this structure; NaN for any that the matrix does not show."""

    def start_near(self, matrix: np.ndarray) -> np.ndarray:
        """Parameters strictly inside the cones, given a rough positive definite matrix of any structure."""
        return self.start(matrix.diagonal(), 0.3)

    def on(self, labels: Sequence[str], coordinates: np.ndarray) -> Structure:
        """The same structure on other positions."""
        return type(self)(labels, coordinates)

    def around(self, wider: Structure) -> Structure:
        """Add to `wider` whatever parameters this structure adds to the one that it wraps.

        `wider` is the wrapped structure on more positions. A structure that wraps no other returns it unchanged.
        """
        return wider

    def zero_with(self, zeros: Sequence[int]) -> Sequence[int]:
        """The numbers of the parameters that must be zero when the parameters `zeros` are."""
        return ()

    def lost_factors(self, zero: np.ndarray) -> np.ndarray:
        """A mask of the loadings of factors that have vanished, given a mask of the parameters that are zero."""
        return np.zeros(len(zero), bool)

    def factor_model(self, theta: np.ndarray) -> FactorModel | None:
        """The loadings, if the structure has any."""
        return None

    def precision(self, theta: np.ndarray, places: np.ndarray) -> sp.spmatrix:
        """The inverse of Σ[places, places], for ascending `places`. It must accept a complex `theta`."""
        if self.independent:
            return sp.diags(1 / self.entries(theta, places, places))
        covariance = self.entries(theta, places[:, None], places[None, :])
        return sp.csr_matrix(np.linalg.inv(covariance))

    def precision_pattern(self, size: int) -> sp.spmatrix:
        """Ones where the inverse for that many positions can have entries."""
        if self.independent:
            return sp.identity(size)
        if self.sparse_inverse and size > 1:
            return sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (size, size))
        return sp.csr_matrix(np.ones((size, size)))

    def kronecker_factors(self) -> Sequence[Structure]:
        """Smaller structures whose Kronecker product this is; none if it is no product."""
        return ()

    @cached_property
    def scale_powers(self) -> np.ndarray:
        """Each parameter's `Kind.scale_power`."""
        return np.array([kind.scale_power for kind in self.kinds])

    @cached_property
    def positive(self) -> np.ndarray:
        """A mask of the parameters that cannot be negative."""
        return np.array([kind.positive for kind in self.kinds], bool)

    def between(self, i: np.ndarray, j: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """`first` at these pairs, as a function of θ. A structure may precompute whatever does not depend on θ."""
        return functools.partial(self.first, i=i, j=j)

    def second(self, theta: np.ndarray, k: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """∂²Σ[i, j]/∂θ_l∂θ_k, with l on the first axis, by a complex step in θ_k."""
        direction = np.eye(1, len(theta), k)[0]
        return derivative(lambda point: self.first(point, i, j), theta, direction)

    def change(self, theta: np.ndarray, move: Move, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """What `move` adds to the entries."""
        total = np.tensordot(move.first, self.first(theta, i, j), 1)
        if move.second is not None and not self.linear:
            for k in np.flatnonzero(move.second.any(1)).tolist():
                total = total + np.tensordot(move.second[k], self.second(theta, k, i, j), 1)
        return total

    def curvature(self, theta: np.ndarray, weights: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The Hessian in θ of `sum(weights * entries)`, (parameters, parameters)."""
        count = len(theta)
        if self.linear:
            return np.zeros((count, count))
        return np.array([self.second(theta, k, i, j).reshape(count, -1) @ weights.ravel() for k in range(count)])

    @cached_property
    def grid(self) -> Pairs:
        """The `i` and `j` of the whole matrix."""
        positions = np.arange(self.size)
        return positions[:, None], positions[None, :]

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        """Σ(θ), (size, size)."""
        return self.entries(theta, *self.grid)


def indicators(index: np.ndarray, count: int) -> np.ndarray:
    """An array of shape (count, *index.shape), whose slice k is 1 where `index` is k and 0 elsewhere."""
    levels = np.arange(count).reshape(-1, *[1] * index.ndim)
    return (index == levels).astype(float)
