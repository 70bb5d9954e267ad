"""What the engine asks of a residual covariance R.

With U = [Z X y] and R_j = ∂R/∂θ_j, the engine sees R only through the cross-products

    A = U′R⁻¹U,    A_j = U′R⁻¹R_jR⁻¹U,    A_jk = U′R⁻¹R_jR⁻¹R_kR⁻¹U,

so a form of R need not keep the rows. The indices j and k run over the parameters on which R depends. Throughout,
Ψ is the error covariance of the estimates τ̃, and v = (−τ̃, 1) is the column for which Uv holds the residuals. 𝒫 is
the REML projection of `solution.py`.

A `ResidualForm` holds the data, arranged once for one kind of R. It gives a `Weighting` at each point θ.

A `Move` is a straight-line change ΔR (`../finite_differences.py`), and 𝔣_j is ∂τ̃/∂θ_j.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ...design.rows import Gram, Rows
from ...structures.base import Move
from ..parameters import Component, Point


class Inverse(Protocol):
    """Ψ, as far as traces need it. `Solution` describes these members."""

    sparse_size: int
    border: np.ndarray
    dense_inverse: np.ndarray

    @property
    def whole_inverse(self) -> np.ndarray: ...

    def dense_blocks(self, rows: Rows, size: int) -> np.ndarray: ...

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray: ...

    def pairs(self, rows: Rows, left: np.ndarray, right: np.ndarray) -> np.ndarray: ...


class Traced(Inverse, Protocol):
    """Ψ with the traces of the random terms, as an `Evaluation` has them."""

    def trace_PR(self) -> float:
        """tr(𝒫R)."""


class ResidualSquares(NamedTuple):
    """Quadratic forms in the residuals.

    Attributes:
        single: (parameters,). v′A_j v, which is y′𝒫R_j𝒫y.
        double: (parameters, parameters). v′A_jk v, which is y′𝒫R_jR⁻¹R_k𝒫y.
    """

    single: np.ndarray
    double: np.ndarray


class RowSpace(Protocol):
    """R as an operator on columns that have one entry for each of `rows`. Sampled errors are worked out with it."""

    @property
    def rows(self) -> Rows: ...

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        """R⁻¹ times the columns."""

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """S times the noise, for some square S with SS′ = R."""

    def changed(self, columns: np.ndarray, move: Move) -> np.ndarray:
        """ΔR times the columns, for the change ΔR that `move` makes."""


class Eliminated(ABC):
    """The effects of a random term that a form has folded into R, so that they are not unknowns of the equations.

    Attributes:
        span: Their columns among all the model's.
    """

    span: slice

    @abstractmethod
    def effects(self, vector: np.ndarray) -> np.ndarray:
        """Their estimates, given v."""

    @abstractmethod
    def sensitivities(self, vector: np.ndarray, of_unknowns: np.ndarray) -> np.ndarray:
        """Their derivatives 𝔣_j, one column a parameter, given v and the 𝔣_j of the equations' unknowns."""

    @abstractmethod
    def variances(self, rows: Rows, psi: np.ndarray) -> np.ndarray:
        """ℓ′Ψℓ for each row ℓ over all the model's columns, given all of Ψ for the equations' unknowns."""


class Weighting(ABC):
    """R at one point.

    Below, `vectors` is a matrix M with one row for each column of U, and `product` is AM, which only some
    forms read. `vector` is v.

    Attributes:
        places: Where the parameters of R stand in θ.
        gram: A.
        logdet: log|R|, without the constant that the weights add.
        proportional: Whether R is a known matrix times at most one parameter, which is the last of θ.
        straight_moves: Whether its form can give R + ΔR for any `Move`.
        eliminated: If a random term is part of this R, that term's effects.
    """

    places: np.ndarray
    gram: Gram
    logdet: float
    proportional = False
    straight_moves = True
    eliminated: Eliminated | None = None

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """AM."""
        return self.gram @ vectors

    def sums_of_squares(self) -> np.ndarray:
        """The weighted sums of squares of the dense columns, before anything was eliminated from them."""
        return self.gram.scale * self.gram.dense.diagonal()

    def residual_products(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Av and v′Av."""
        product = self.times(vector)
        return product, float(vector[:, 0] @ product[:, 0])

    @abstractmethod
    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        """A_j M for each j, (parameters, *M.shape)."""

    @abstractmethod
    def second(self, vectors: np.ndarray, product: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weights[j, k] A_jk M, for symmetric weights."""

    @abstractmethod
    def moved(self, vectors: np.ndarray, product: np.ndarray, move: Move) -> np.ndarray:
        """U′R⁻¹ ΔR R⁻¹U M, for the change ΔR that `move` makes."""

    @abstractmethod
    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        """v′A_j v and v′A_jk v. `square` is v′Av."""

    @abstractmethod
    def traces(self, inverse: Traced) -> np.ndarray:
        """tr(𝒫R_j) = tr(R⁻¹R_j) − tr(ΨA_j), for each j."""

    def curvature(self, inverse: Inverse, vector: np.ndarray) -> np.ndarray | float:
        """tr(𝒫R_jk) − y′𝒫R_jk𝒫y, for the second derivatives R_jk. It is zero if R is linear in its parameters."""
        return 0.0

    def expected(self, inverse: Inverse) -> np.ndarray | None:
        """The expected information of R's parameters, from all of Ψ. None if this form does not give it.

        It is ½ tr(𝒫R_j𝒫R_k) = ½ tr(R⁻¹R_jR⁻¹R_k) − tr(ΨA_jk) + ½ tr(ΨA_jΨA_k).
        """
        return None

    def row_space(self) -> RowSpace | None:
        """R as an operator on the rows, or None if the rows are not at hand."""
        return None


class ResidualForm(ABC):
    """The data, arranged for one kind of R.

    Attributes:
        cost: The work of one `Weighting` with its traces, in the units of `Cost`.
        costly_expected: Whether `Weighting.expected` takes longer than the rest of a step of the search.
        description: What the summary says of this form, if it does some of the solving.
        reweighted: Whether the equations that are chosen for it will later be given other weights.
    """

    cost = 0.0
    costly_expected = False
    description = ""
    reweighted = False

    @abstractmethod
    def entries(self) -> sp.csr_matrix:
        """The pattern of the sparse part of A."""

    @abstractmethod
    def at(self, point: Point) -> Weighting:
        """R at the point. Raises `LinAlgError` where R is not positive definite."""

    def is_accurate_at(self, theta: np.ndarray) -> bool:
        """Whether this form keeps enough digits at θ. If it does not, the general equations are used."""
        return True


def curved_pairs(components: Sequence[Component]) -> list[tuple[int, int]]:
    """The pairs j ≤ k of places in θ for which these components may have a second derivative that is not zero."""
    pairs: list[tuple[int, int]] = []
    for component in components:
        if not component.structure.linear:
            pairs.extend((j, k) for j in component.numbers for k in component.numbers if j <= k)
    return pairs
