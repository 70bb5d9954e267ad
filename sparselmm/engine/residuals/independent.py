"""R = σ² R₀ with R₀ known: independent residuals, with or without weights, and known sampling errors.

R_j = R / σ² for the one parameter σ², so every cross-product of `weighting.py` is a multiple of U′R₀⁻¹U.

`weighting.py` defines U, A, A_j, A_jk, v and 𝒫.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.rows import Gram, Rows
from ...labels.groups import by_size
from ...relationships.varying import VaryingPrecision
from ...runtime.lazy import cached_property
from ...runtime.limits import memory_limit
from ...structures.base import Move
from ..parameters import Parameters, Point
from .weighting import ResidualForm, ResidualSquares, RowSpace, Traced, Weighting

_LOST_IN_PRODUCTS = 1e-4  # residual squares below this share of the outcome's have lost four digits in the `Gram`


class Independent(ResidualForm):
    """Everything follows from the cross-products, so a step does not depend on the number of rows.

    Attributes:
        gram: U′R₀⁻¹U.
        rows: U, if it is at hand.
    """

    def __init__(self, parameters: Parameters, gram: Gram, rows: Rows | None) -> None:
        self.parameters = parameters
        self.gram = gram
        self.rows = rows

    def entries(self) -> sp.csr_matrix:
        return self.gram.sparse

    def at(self, point: Point) -> Weighting:
        return _Scaled(self, self.parameters.independent_variance(point))

    @cached_property
    def equivalent_rows(self) -> Rows | None:
        """N rows Ũ with Ũ′Ũ = U′R₀⁻¹U, for a K with parameters, whose errors are traced by rows; otherwise None.

        They are a rotation of the weighted rows, and so give the same information. With the eigendecomposition QDQ′ of
        the cross-products they are √D Q′, and then rows of zeros. They serve a saved fit that has no rows.
        """
        model = self.parameters.model
        sparse_width, dense_width = self.gram.cross.shape
        size = sparse_width + dense_width
        varying = any(isinstance(term.relationship, VaryingPrecision) for term in model.terms)
        if not varying or 8.0 * (5 * size**2 + model.nobs * dense_width) > memory_limit():
            return None
        eigenvalues, Q = np.linalg.eigh(self.gram.whole)
        largest = slice(max(size - model.nobs, 0), size)  # the rank is at most N
        root = (Q[:, largest] * np.sqrt(np.maximum(eigenvalues[largest], 0))).T
        sparse = sp.csr_matrix(root[:, :sparse_width])
        sparse.resize(model.nobs, sparse_width)
        dense = np.zeros((model.nobs, dense_width))
        dense[: len(root)] = root[:, sparse_width:]
        return Rows(sparse, dense)

    @cached_property
    def sampling_root(self) -> sp.csr_matrix:
        """S with SS′ = R, (N, N), for a matrix of known errors: the Cholesky factor of each block of linked rows."""
        layout = self.parameters.model.repeated
        assert layout is not None
        nobs = len(layout.subject)
        root = sp.csr_matrix((nobs, nobs))
        for members in by_size(layout.subject):
            i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
            factors = np.linalg.cholesky(layout.structure.entries(np.zeros(0), i, j))
            root += sp.csr_matrix((factors.ravel(), (i.ravel(), j.ravel())), root.shape)
        return root


@dataclass(frozen=True)
class _DiagonalRows:
    """A `RowSpace` for R = σ² diag(`relative`), where `variance` is σ² and `places` is where it stands in θ."""

    rows: Rows
    variance: float
    relative: np.ndarray | float
    places: np.ndarray

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        return columns * (1 / (self.variance * self.relative))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return noise * np.sqrt(self.variance * self.relative)

    def changed(self, columns: np.ndarray, move: Move) -> np.ndarray:
        variance_change = move.first[self.places].sum()
        return columns * (variance_change * self.relative)


@dataclass(frozen=True)
class _KnownRows:
    """A `RowSpace` for a matrix of known errors, R = `variance` × `precision`⁻¹, which no parameter moves."""

    rows: Rows
    variance: float
    precision: sp.csr_matrix
    form: Independent

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self.precision @ columns / self.variance)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return np.asarray(self.form.sampling_root @ noise)

    def changed(self, columns: np.ndarray, move: Move) -> np.ndarray:
        return np.zeros_like(columns)


class _Scaled(Weighting):
    """R at one σ². Here A_j = A / σ², and A_jk = A / σ⁴.

    Known errors have no parameter, so `places` is then empty, and so is every result that has an entry for each j.
    """

    proportional = True

    def __init__(self, form: Independent, variance: float) -> None:
        self.form = form
        self.variance = variance
        self.weights = form.parameters.model.weights
        self.places = np.arange(form.parameters.size)[form.parameters.residual_span]
        self.gram = form.gram.with_scale(1 / variance)
        self.logdet = form.parameters.model.nobs * float(np.log(variance))

    def row_space(self) -> RowSpace | None:
        rows = self.form.rows
        if rows is None:
            equivalent = self.form.equivalent_rows  # The weights are already in these.
            return None if equivalent is None else _DiagonalRows(equivalent, self.variance, 1.0, self.places)
        precision = self.form.parameters.model.sampling_precision
        if precision is not None:
            return _KnownRows(rows, self.variance, precision, self.form)
        relative = 1.0 if self.weights is None else 1 / self.weights[:, None]
        return _DiagonalRows(rows, self.variance, relative, self.places)

    def residual_products(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Av and v′Av. Where they cancel in the cross-products, they are taken from the rows if those are at hand."""
        product, square = super().residual_products(vector)
        outcome_square = self.sums_of_squares()[-1]
        if square > _LOST_IN_PRODUCTS * outcome_square or self.form.rows is None:
            return product, square
        space = self.row_space()
        assert space is not None
        residuals = space.rows @ vector
        weighted = space.weigh(residuals)
        return space.rows.transposed_times(weighted), float(residuals[:, 0] @ weighted[:, 0])

    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        if not len(self.places):
            return np.zeros((0, *product.shape))
        return product[None] / self.variance

    def second(self, vectors: np.ndarray, product: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return product * (weights.sum() / self.variance**2)

    def moved(self, vectors: np.ndarray, product: np.ndarray, move: Move) -> np.ndarray:
        variance_change = move.first[self.places].sum()
        return product * (variance_change / self.variance)

    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        single = np.full(len(self.places), square / self.variance)
        return ResidualSquares(single, np.diag(single) / self.variance)

    def traces(self, inverse: Traced) -> np.ndarray:
        """tr(𝒫R_j) = tr(𝒫R) / σ²."""
        return np.full(len(self.places), inverse.trace_PR() / self.variance)
