"""Structures that are linear in their parameters: Σ = Σ_k θ_k E_k, for fixed matrices E_k of zeros and ones."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..runtime.lazy import cached_property
from .base import Cone, Kind, Move, Pairs, Structure, indicators
from .lagged import Lagged


def _picked(theta: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`theta[index]`, in which an index of −1 picks a zero."""
    return np.concatenate([theta, [0.0]])[index]


class Linear(Structure):
    """Every entry is one parameter, or zero.

    Attributes:
        rows, columns: (parameters,). An entry at which each parameter stands.
    """

    linear = True

    def __init__(self, labels: Sequence[str], coordinates: np.ndarray | None = None) -> None:
        super().__init__(labels, coordinates)
        self.rows, self.columns = self.places()
        self.names = [self.name(i, j) for i, j in zip(self.rows, self.columns, strict=True)]
        self.kinds = [Kind.VARIANCE if diagonal else Kind.COVARIANCE for diagonal in self.rows == self.columns]

    @abstractmethod
    def places(self) -> Pairs:
        """A row and a column at which each parameter stands."""

    @abstractmethod
    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The parameter at each entry; -1 for a zero."""

    def name(self, i: int, j: int) -> str:
        """The name of the parameter that stands in row i and column j."""
        return f"var({self.labels[i]})" if i == j else f"cov({self.labels[j]}, {self.labels[i]})"

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return _picked(theta, self.index(i, j))

    @cached_property
    def _whole_index(self) -> np.ndarray:
        return self.index(*self.grid)

    def matrix(self, theta: np.ndarray) -> np.ndarray:
        return _picked(theta, self._whole_index)

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return indicators(self.index(i, j), len(self.names))

    def change(self, theta: np.ndarray, move: Move, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.entries(move.first, i, j)

    def cones(self, keep: float) -> list[Cone]:
        slopes = indicators(self._whole_index, len(self.names))
        return [Cone(np.zeros((self.size, self.size)), slopes, keep)]

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        """The autoregressive covariances σ_i σ_j ρ^(i − j)."""
        sd_products = np.sqrt(variances[self.rows] * variances[self.columns])
        return sd_products * correlation ** (self.rows - self.columns)

    def read(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.rows, self.columns]


class Unstructured(Linear):
    """`us`: any covariance matrix; SAS's UN. The parameters are its lower triangle, row by row."""

    invariant = True
    heterogeneous = True
    takes_slopes = True

    def count(self) -> int:
        return self.size * (self.size + 1) // 2

    def places(self) -> Pairs:
        return (self.grid[0] >= self.grid[1]).nonzero()  # type: ignore[return-value]

    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        row = np.maximum(i, j)
        column = np.minimum(i, j)
        return row * (row + 1) // 2 + column

    def zero_with(self, zeros: Sequence[int]) -> Sequence[int]:
        """A variance of zero makes its whole row and column zero."""
        zero_positions = [self.rows[number] for number in zeros if self.positive[number]]
        must_be_zero = np.isin(self.rows, zero_positions) | np.isin(self.columns, zero_positions)
        return np.flatnonzero(must_be_zero).tolist()


class Diagonal(Linear):
    """`diag`: a variance for each position, and no correlation; SAS's UN(1)."""

    independent = True
    heterogeneous = True
    takes_slopes = True

    def count(self) -> int:
        return self.size

    def places(self) -> Pairs:
        return np.arange(self.size), np.arange(self.size)

    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.where(i == j, i, -1)

    def cones(self, keep: float) -> list[Cone]:
        return [Cone.scalar(0, unit, keep) for unit in np.eye(self.size)]


class ScaledIdentity(Linear):
    """`homdiag`: one variance and no correlation; SAS's VC."""

    independent = True

    def count(self) -> int:
        return 1

    def places(self) -> Pairs:
        return np.zeros(1, int), np.zeros(1, int)

    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.where(i == j, 0, -1)

    def name(self, i: int, j: int) -> str:
        return "var"

    def cones(self, keep: float) -> list[Cone]:
        return [Cone.scalar(0, np.ones(1), keep)]

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        return np.array([variances.mean()])


class Toeplitz(Linear, Lagged):
    """`toep`: Σ[i, j] = θ[lag(i, j)], with one covariance for each lag; SAS's TOEP."""

    def count(self) -> int:
        return self.longest_lag + 1

    def places(self) -> Pairs:
        return np.arange(self.count()), np.zeros(self.count(), int)

    def index(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.lag(i, j)

    def cones(self, keep: float) -> list[Cone]:
        """The matrix must be valid between all scheduled visits, including those that have no data."""
        visits = self.count()
        return [Cone(np.zeros((visits, visits)), self.lag_indicators(), keep)]

    def read(self, matrix: np.ndarray) -> np.ndarray:
        return self.by_lag(matrix)

    def name(self, i: int, j: int) -> str:
        return f"cov(lag {i})" if i else "var"

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        return variances.mean() * correlation**self.rows


class CompoundSymmetry(Structure):
    """`cs`: Σ = θ₀ I + θ₁ 11′; SAS's CS. The common covariance θ₁ may be negative."""

    linear = True
    names = ["var(own)", "cov"]
    kinds = [Kind.VARIANCE, Kind.COVARIANCE]

    def count(self) -> int:
        return 2

    def entries(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        identity = i == j
        return theta[0] * identity + theta[1]

    def first(self, theta: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        identity = np.asarray(i == j, float)
        return np.stack(np.broadcast_arrays(identity, 1.0))

    def cones(self, keep: float) -> list[Cone]:
        """The eigenvalues of Σ are θ₀ and θ₀ + size · θ₁."""
        return [Cone.scalar(0, np.array([1, 0]), keep), Cone.scalar(0, np.array([1, self.size]), keep)]

    def start(self, variances: np.ndarray, correlation: float, neighbours: Pairs | None = None) -> np.ndarray:
        shared = max(correlation, 0.0)
        return variances.mean() * np.array([1 - shared, shared])

    def read(self, matrix: np.ndarray) -> np.ndarray:
        covariance = matrix[-1, 0]
        return np.array([matrix[0, 0] - covariance, covariance])
