"""A Kronecker product on a large grid, through its sparse inverse Q = R⁻¹ (Gilmour, Cullis and Verbyla, 1997).

The rows are the plots of a field trial, say. Each group of the residual structure, such as a trial's site, has a grid
and parameters of its own. So Q is block diagonal, and a site's block is the Kronecker product of its axes' inverses,
with any empty cells eliminated (`relationships/grid_precision.py`).

Let U = [Z X y] and Q_j = ∂Q/∂θ_j. Since R_j = −R Q_j R, the cross-products of `weighting.py` are

    A = U′QU,    A_j = −U′Q_jU,    A_jk = U′Q_j R Q_kU.

A product with R is a solve with the sparse factor of Q. No dense block is formed, so time and memory follow the number
of plots.

`weighting.py` also defines Ψ, 𝒫 and the matrix M that the methods multiply.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...design.model import Repeated
from ...design.rows import Gram, Rows
from ...linalg.sparse.pattern import ones_like
from ...relationships.grid_precision import GridPrecision
from ...relationships.varying import PrecisionAt
from ...structures.base import Move
from ...structures.linear import ScaledIdentity
from ...structures.product import UnitScale
from ..parameters import Parameters, Point
from .weighting import ResidualForm, ResidualSquares, RowSpace, Traced, Weighting

_LARGEST_DENSE = 400  # rows of one subject: up to this, dense blocks are as quick, and their errors have closed forms
_LEAST_FILLED = 0.2  # of a grid's cells: an emptier one costs more than its rows would as a dense block
_MOST_ENTRIES = 0.3  # of those of the dense blocks, beyond which Q is not worth calling sparse
_COST_AN_ENTRY = 3000.0  # of Q, for building it with its derivatives


@dataclass(frozen=True)
class Site:
    """One group's grid. Its subjects are one more axis, along which there is no correlation.

    Attributes:
        members: Its rows, in the order of their cells.
        span: Where its parameters stand in θ.
        grid: Its Q, as a function of those parameters.
    """

    members: np.ndarray
    span: slice
    grid: GridPrecision


def sparse_grids(parameters: Parameters, layout: Repeated) -> list[Site] | None:
    """Each group's grid, or None where dense blocks would do better."""
    factors = layout.structure.kronecker_factors()
    block_sizes = np.bincount(layout.subject).astype(float)
    if not any(factor.sparse_inverse for factor in factors) or block_sizes.max() <= _LARGEST_DENSE:
        return None

    sites = []
    for group, component in enumerate(parameters.residual):
        rows = np.flatnonzero(layout.group == group)
        # A group's grid has, along each axis, only the places that its rows use.
        used_places = []
        coordinates = []
        for along_axis in [layout.subject[rows], *layout.structure.cells[:, layout.position[rows]]]:
            places, coordinate = np.unique(along_axis, return_inverse=True)
            used_places.append(places)
            coordinates.append(coordinate)
        shape = [len(places) for places in used_places]
        if len(rows) < _LEAST_FILLED * math.prod(shape):
            return None
        cells = np.ravel_multi_index(tuple(coordinates), shape)
        subject_axis = UnitScale(ScaledIdentity(layout.subjects))
        grid = GridPrecision(pd.RangeIndex(len(rows)), [subject_axis, *factors], tuple(used_places), np.sort(cells))
        sites.append(Site(rows[np.argsort(cells)], component.span, grid))

    sparse_entries = sum(site.grid.entry_count() for site in sites)
    if sparse_entries < _MOST_ENTRIES * block_sizes @ block_sizes:
        return sites
    return None


class Gridded(ResidualForm):
    """The rows site by site, each multiplied by the square root of its weight.

    Attributes:
        runs: Where each site's rows stand in `rows`.
        pattern: The pattern of Q.
    """

    def __init__(self, parameters: Parameters, sites: list[Site], rows: Rows) -> None:
        self.parameters = parameters
        self.sites = sites
        weights = parameters.model.weights
        if weights is not None:
            rows = rows.scaled(np.sqrt(weights))
        self.rows = rows[np.concatenate([site.members for site in sites])]
        ends = np.cumsum([len(site.members) for site in sites])
        self.runs = [slice(end - len(site.members), end) for site, end in zip(sites, ends, strict=True)]
        self.pattern = sp.block_diag([site.grid.precision() for site in sites], "csr")
        self.cost = _COST_AN_ENTRY * self.pattern.nnz

    def entries(self) -> sp.csr_matrix:
        incidence = ones_like(self.rows.sparse)
        return incidence.T.tocsr() @ (self.pattern @ incidence)

    def at(self, point: Point) -> Weighting:
        assert point.move is None
        return _Fields(self, point.theta)


class _Field(NamedTuple):
    """One site at one point.

    Attributes:
        run: Where its rows stand among all the rows.
        span: Where its parameters stand in θ.
        residual_span: Where they stand among the parameters of R.
        R: Its covariance, which is held as Q. `R.slopes` are the Q_j. `R.changed(x, δ)` is Σ δ_j R_j R⁻¹x, and
            `R.curved(x, w)` is Σ w_jk (∂²R/∂θ_j∂θ_k) R⁻¹x.
    """

    run: slice
    span: slice
    residual_span: slice
    R: PrecisionAt


class _Fields(Weighting):
    """R at one point. It is its own `RowSpace`."""

    straight_moves = False  # R + ΔR has no sparse inverse

    def __init__(self, form: Gridded, theta: np.ndarray) -> None:
        self.form = form
        self.rows = form.rows
        self.places = np.arange(form.parameters.size)[form.parameters.residual_span]
        self.fields = []
        for site, run in zip(form.sites, form.runs, strict=True):
            residual_span = slice(site.span.start - self.places[0], site.span.stop - self.places[0])
            self.fields.append(_Field(run, site.span, residual_span, site.grid.at(theta[site.span])))
        self.logdet = sum(field.R.logdet for field in self.fields)
        self.Q = sp.block_diag([field.R.precision() for field in self.fields], "csr")
        self.gram = Gram.of(self.rows, self.rows.combined(self.Q))

    def row_space(self) -> RowSpace:
        return self

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        return self.Q @ columns

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return np.concatenate([field.R.colour(noise[field.run]) for field in self.fields])

    def changed(self, columns: np.ndarray, move: Move) -> np.ndarray:
        R_columns = np.concatenate([field.R.multiply(columns[field.run]) for field in self.fields])
        return self._relative_change(R_columns, move)

    def _relative_change(self, columns: np.ndarray, move: Move) -> np.ndarray:
        """ΔR R⁻¹ times the columns."""
        out = np.zeros(columns.shape)
        for field in self.fields:
            site_move = move[field.span]
            if site_move.first.any():
                out[field.run] = field.R.changed(columns[field.run], site_move.first)
            if site_move.second is not None:
                out[field.run] += field.R.curved(columns[field.run], site_move.second)
        return out

    def residual_products(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        residuals = self.rows @ vector
        weighted = self.weigh(residuals)
        return self.rows.transposed_times(weighted), float(np.vdot(residuals, weighted))

    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        """A_j M = −U′Q_jUM."""
        by_parameter = []
        for field in self.fields:
            U = self.rows[field.run]
            UM = U @ vectors
            for Q_j in field.R.slopes:
                by_parameter.append(-U.transposed_times(Q_j @ UM))
        return np.array(by_parameter)

    def second(self, vectors: np.ndarray, product: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ_j U′Q_j R (Σ_k weights[j, k] Q_k) UM."""
        UM = self.rows @ vectors
        out = np.zeros(UM.shape)
        for field in self.fields:
            site_weights = weights[field.residual_span, field.residual_span]
            for Q_j, weights_j in zip(field.R.slopes, site_weights, strict=True):
                out[field.run] -= Q_j @ field.R.changed(UM[field.run], weights_j)
        return self.rows.transposed_times(out)

    def moved(self, vectors: np.ndarray, product: np.ndarray, move: Move) -> np.ndarray:
        return self.rows.transposed_times(self.weigh(self._relative_change(self.rows @ vectors, move)))

    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        """−e′Q_je and (Q_je)′R(Q_ke), for the residuals e."""
        residuals = self.rows @ vector
        count = len(self.places)
        single = np.zeros(count)
        double = np.zeros((count, count))
        for field in self.fields:
            e = residuals[field.run]
            Qe = np.hstack([Q_j @ e for Q_j in field.R.slopes])  # one column for each j
            single[field.residual_span] = -e[:, 0] @ Qe
            double[field.residual_span, field.residual_span] = Qe.T @ field.R.multiply(Qe)
        return ResidualSquares(single, double)

    def traces(self, inverse: Traced) -> np.ndarray:
        """tr(𝒫R_j) = ∂log|R|/∂θ_j + tr(UΨU′ Q_j), which needs UΨU′ only where Q has entries."""
        lower = sp.tril(self.form.pattern, format="coo")
        occurrences = np.where(lower.row == lower.col, 1, 2)  # the upper triangle is folded onto the lower
        values = inverse.pairs(self.rows, lower.row, lower.col) * occurrences
        U_Psi_Ut = sp.csr_matrix((values, (lower.row, lower.col)), lower.shape)
        by_site = []
        for field in self.fields:
            block = U_Psi_Ut[field.run, field.run]
            by_site.append(field.R.logdet_slopes() + [block.multiply(Q_j).sum() for Q_j in field.R.slopes])
        return np.concatenate(by_site)
