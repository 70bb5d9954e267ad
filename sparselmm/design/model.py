"""A model as the engine sees it: matrices or cross-products, random terms and a residual.

There are N rows and p fixed coefficients. A random term has the covariance K ⊗ G₀, where K is between its levels and G₀
is between the effects of one level. The residuals have R = σ² R₀ for a known R₀, which is diag(1 / weights), unless the
model has a residual structure. If the sampling errors are known, R = R₀.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..errors import Error, suggestion
from ..linalg.sparse.pattern import no_entries
from ..relationships.relationship import Relationship
from ..runtime.threads import in_slices
from ..structures import Structure
from .basis import FixedBasis
from .covariances.axes import Axis
from .observations import HeldRows, Observations
from .rows import ROWS_AT_ONCE, Gram, Rows


@dataclass(frozen=True)
class RandomTerm:
    """Effects with covariance K ⊗ G₀. Their columns run level by level from `start`.

    Attributes:
        basis: B, such that users' effects are B times the engine's; it whitens the columns of an unstructured term.
        variances: Rough variances, if the term alone explained the outcome.
        axes: Where the effects lie, if they are visits, points or the cells of a grid.
    """

    name: str
    effects: list[str]
    structure: Structure
    relationship: Relationship
    start: int
    basis: np.ndarray
    variances: np.ndarray = field(default_factory=lambda: np.ones(0))
    axes: tuple[Axis, ...] = ()

    @property
    def levels(self) -> pd.Index:
        return self.relationship.levels

    @property
    def width(self) -> int:
        return len(self.effects)

    @property
    def span(self) -> slice:
        """The term's columns of Z."""
        return slice(self.start, self.start + len(self.levels) * self.width)

    def entries(self, levels: np.ndarray, effects: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The entries of Z in the engine's basis: their column numbers and their values, each (rows, effects).

        `effects` holds the users' columns for the term's effects from number `first` on. A row whose level is -1 gets
        the column number -1.
        """
        span = slice(first, first + effects.shape[1])
        effect_numbers = np.arange(span.start, span.stop, dtype=np.int32)
        level_starts = (self.start + levels * self.width).astype(np.int32)
        columns = (effect_numbers[:, None] + level_starts).T
        if len(levels) and levels.min() < 0:
            columns[levels < 0] = -1
        return columns, effects @ self.basis[span, span]


@dataclass(frozen=True)
class Repeated:
    """A residual structure. Subjects are independent, and each group has parameters of its own.

    Attributes:
        text: The structure, as it is written.
        subject, position, group: (N,). Each row's number among the `subjects`, `positions` (visits) and `groups`.
        axes: Where the positions lie.
    """

    text: str
    structure: Structure
    subject: np.ndarray
    position: np.ndarray
    group: np.ndarray
    subjects: pd.Index
    positions: pd.Index
    groups: pd.Index | None
    axes: tuple[Axis, ...] = ()


@dataclass(frozen=True)
class Model:
    """Everything that fitting needs.

    Attributes:
        names: (p,) The fixed coefficients, in the users' order.
        places: (p,) Where each stands among the raw fixed columns: the `sparse_width` sparse ones, then the dense.
        basis: From raw fixed columns to the engine's.
        log_weights: log|R₀⁻¹|.
        observations: The rows of [Z X y], or their cross-products.
        repeated: The residual structure; None if residuals are independent.
        known: Whether R is known, so that the residual has no parameter. R⁻¹ is then diag(weights), or else
            `sampling_precision`.
        sampling_precision: (N, N). R⁻¹ in the users' units, where a matrix was given; `repeated` then has its blocks.
        group_columns: For a term with unknown-parent groups, the first of their raw dense columns.
    """

    names: pd.Index
    places: np.ndarray
    sparse_width: int
    basis: FixedBasis
    terms: tuple[RandomTerm, ...]
    nobs: int
    log_weights: float
    observations: Observations = Observations()
    repeated: Repeated | None = None
    known: bool = False
    sampling_precision: sp.csr_matrix | None = None
    group_columns: dict[str, int] = field(default_factory=dict)

    @property
    def rows(self) -> Rows | None:
        return self.observations.rows

    @property
    def gram(self) -> Gram | None:
        return self.observations.gram

    @property
    def weights(self) -> np.ndarray | None:
        return self.observations.weights

    @property
    def memberships(self) -> tuple[np.ndarray, ...]:
        return self.observations.memberships

    @property
    def random_width(self) -> int:
        """The number of columns of Z."""
        return self.terms[-1].span.stop if self.terms else 0

    @property
    def aliased(self) -> np.ndarray:
        """(p,) Which of the `names` were dropped."""
        return ~self.basis.kept[self.places]

    def term(self, name: object) -> RandomTerm:
        for term in self.terms:
            if isinstance(name, str) and term.name == name:
                return term
        raise Error(f"The model has no random term {name!r}. {suggestion(name, [t.name for t in self.terms])}")

    def orders(self) -> dict[str, str]:
        """For each variable whose order a structure relies on, the order and the spacing that it assumes."""
        axes = [axis for owner in (*self.terms, self.repeated) if owner for axis in owner.axes]
        return {axis.name: axis.order() for axis in axes if axis.order()}

    def weighted(self, rows: Rows) -> Rows:
        """R₀⁻¹ times the rows."""
        if self.sampling_precision is None:
            return rows.scaled(self.weights)
        return rows.combined(self.sampling_precision)

    def with_rows(
        self, rows: Rows, weights: np.ndarray | None = None, memberships: tuple[np.ndarray, ...] = ()
    ) -> Model:
        return replace(self, observations=HeldRows(rows, weights, memberships))

    def without_data(self) -> Model:
        """A copy that is light enough to send to workers."""
        return replace(self, observations=Observations())

    def cross_products(self) -> Gram:
        """[Z X y]′ R₀⁻¹ [Z X y]."""
        return self.observations.cross_products(self.weighted)

    def over_clusters(self, function: Callable[[Model], tuple], purpose: str) -> tuple:
        """The sum of `function` over models whose rows are whole clusters, and together are all the rows."""
        return self.observations.over_clusters(self, function, purpose)

    def held_rows(self, purpose: str = "This") -> Rows:
        """The rows, or a refusal of `purpose` if there are only cross-products."""
        return self.observations.held_rows(purpose)

    def raw_rows(self, weights: sp.csr_matrix) -> Rows:
        """Raw fixed rows, from weights on the coefficients in the users' order. The outcome's column is zero."""
        shape = (weights.shape[0], len(self.places) + 1)
        if not self.sparse_width:  # Slicing a sparse matrix takes long, beside the work of a small model.
            return self.dense_raw_rows(weights.toarray())
        raw = sp.csr_matrix((weights.data, self.places[weights.indices], weights.indptr), shape)
        return Rows(raw[:, : self.sparse_width], raw[:, self.sparse_width :].toarray())

    def dense_raw_rows(self, weights: np.ndarray) -> Rows:
        """`raw_rows` of a model with no sparse fixed columns, from dense weights."""
        dense = np.zeros((len(weights), len(self.places) + 1))
        dense[:, self.places] = weights
        return Rows(no_entries(len(dense), 0), dense)


def refuse_tied(purpose: str) -> NoReturn:
    """Refuse `purpose` for a model whose rows do not fall into independent clusters."""
    raise Error(
        f"{purpose} needs independent clusters, and crossed terms or related levels tie this model's rows together. "
        "Use variance='mar', with its own degrees of freedom."
    )


def storage_places(is_sparse: np.ndarray) -> np.ndarray:
    """`Model.places`: where each fixed column is stored, when the sparse ones come first and both kinds keep order."""
    stored_order = np.argsort(~is_sparse, kind="stable")
    return np.argsort(stored_order)


def joined(random: sp.csr_matrix, fixed: Rows) -> Rows:
    """The engine's rows, from their random and their (already transformed) fixed columns."""
    if not fixed.sparse.shape[1]:
        return Rows(random, fixed.dense)
    return Rows(_side_by_side(random, fixed.sparse), fixed.dense)


def _side_by_side(left: sp.csr_matrix, right: sp.csr_matrix) -> sp.csr_matrix:
    """[left right]. A large one is joined a slice at a time, since `hstack` would hold all the entries three times."""
    entry_count = left.nnz + right.nnz
    if left.shape[0] <= ROWS_AT_ONCE or entry_count >= 2**31:
        return sp.hstack([left, right], "csr")
    indptr = left.indptr + right.indptr
    indices = np.empty(entry_count, np.int32)
    data = np.empty(entry_count)

    def join(start: int, stop: int) -> None:
        part = sp.hstack([left[start:stop], right[start:stop]], "csr")
        indices[indptr[start] : indptr[stop]] = part.indices
        data[indptr[start] : indptr[stop]] = part.data

    in_slices(join, left.shape[0], ROWS_AT_ONCE)
    return sp.csr_matrix((data, indices, indptr), (left.shape[0], left.shape[1] + right.shape[1]))
