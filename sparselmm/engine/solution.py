"""Henderson's equations (27), solved at one θ: the estimates τ̃, and their error covariance Ψ (28).

This is all that inference needs of an engine, and none of it needs a determinant. Vectors run over the columns of
U = [Z X y]: first the sparse ones, then the few dense ones, and last the outcome. A `Factor` solves for the sparse
columns alone, with error covariance Ψ₀ (`equations/factor.py`), which is taken as zero on the other columns. Write
A = U′R⁻¹U, with subscripts s and d for its sparse and dense columns. The dense ones are eliminated last, so that

    τ̃ = Ψ U′R⁻¹y,    Ψ = Ψ₀ + B Φ B′,    B = (−Ψ₀ A_sd; I),    Φ = (A_dd − A_ds Ψ₀ A_sd)⁻¹.

The semicolon stacks blocks. The outcome counts as a dense column, but is left out of the inverse: Φ and Ψ have a zero
row and column for it. Φ covers only the dense columns of X, so it is the paper's Φ only if none of X is sparse.

𝒫 = Σ⁻¹ − Σ⁻¹X(X′Σ⁻¹X)⁻¹X′Σ⁻¹ is the REML projection. `rows` are linear functions ℓ′ of the effects, over U's columns.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ..design.rows import Rows, RowsLessBase
from ..linalg.dense.tiled import multiply
from ..runtime.lazy import cached_property
from .equations.factor import Equations, Factor
from .parameters import Parameters, Point
from .random_covariance import RandomCovariance
from .residuals.weighting import Weighting

_ROUNDING = np.finfo(float).eps / 2


@dataclass(frozen=True)
class Elimination:
    """The sparse columns, eliminated from the dense ones.

    Attributes:
        factor: None if there are no sparse columns.
        border: Ψ₀ A_sd, (sparse, dense).
        schur: A_dd − A_ds Ψ₀ A_sd, (dense, dense).
    """

    factor: Factor | None
    border: np.ndarray
    schur: np.ndarray

    @classmethod
    def of(
        cls, equations: Equations | None, weighting: Weighting, covariance: RandomCovariance, fixed: bool
    ) -> Elimination:
        """Factor the sparse equations, and solve them for each dense column. `fixed` is as in `Solution`."""
        gram = weighting.gram
        if equations is None:
            return cls(None, gram.cross, gram.scale * gram.dense)
        factor = equations.factor(gram, covariance, fixed)
        border = factor.solve(gram.cross)
        border *= gram.scale
        return cls(factor, border, gram.scale * (gram.dense - gram.cross.T @ border))


class Solution:
    """The equations, solved at one θ. Making one raises `LinAlgError` if they are not positive definite.

    A form of R may have folded one random term into itself. That term is "eliminated": its effects are not unknowns
    here, and vectors have no rows for them.

    Attributes:
        point: θ.
        weighting, covariance: R and G there.
        fixed: Whether the fixed effects are estimated. If not they count as known, and Σ⁻¹ takes the place of 𝒫.
        sparse_size: The number of sparse columns.
        dense_inverse: Φ, (dense, dense), with a zero row and column for the outcome.
        dense_logdet: log|Φ⁻¹|, without the outcome.
    """

    def __init__(
        self,
        parameters: Parameters,
        point: Point,
        weighting: Weighting,
        covariance: RandomCovariance,
        elimination: Elimination,
        fixed: bool,
    ) -> None:
        self.parameters = parameters
        self.point = point
        self.fixed = fixed
        self.weighting = weighting
        self.covariance = covariance
        self.elimination = elimination
        self.factor = elimination.factor
        self.border = elimination.border
        self.sparse_size = len(elimination.border)
        self.dense_inverse = np.zeros(elimination.schur.shape)
        self.dense_logdet = 0.0
        if fixed and len(elimination.schur) > 1:
            L, failed = lapack.dpotrf(elimination.schur[:-1, :-1], lower=1)
            if failed:
                raise np.linalg.LinAlgError("the fixed effects are not estimable at this covariance")
            L_inv = lapack.dtrtri(L, lower=1)[0]
            self.dense_inverse[:-1, :-1] = L_inv.T @ L_inv
            self.dense_logdet = 2 * float(np.log(L.diagonal()).sum())

    @property
    def size(self) -> int:
        """The length of a vector: the number of unknowns, and one more for the outcome."""
        return self.sparse_size + len(self.dense_inverse)

    @property
    def residual_df(self) -> int:
        """The rank of 𝒫."""
        model = self.parameters.model
        return model.nobs - model.basis.rank if self.fixed else model.nobs

    @cached_property
    def cancellation(self) -> float:
        """By how much the elimination has magnified rounding errors.

        It is the greatest ratio of a dense column's sum of squares before the elimination to that after it.
        """
        before = self.weighting.sums_of_squares()
        after = self.elimination.schur.diagonal()
        return float((before / np.maximum(after, _ROUNDING * before)).max())

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """Ψ sides = Ψ₀ sides + B Φ B′ sides, for k right-hand sides, (size, k)."""
        sparse_sides = sides[: self.sparse_size]
        dense_sides = sides[self.sparse_size :]
        if self.factor is None:
            return self.dense_inverse @ dense_sides
        dense_solved = self.dense_inverse @ (dense_sides - self.border.T @ sparse_sides)
        solved = np.empty(sides.shape)
        np.matmul(self.border, -dense_solved, out=solved[: self.sparse_size])
        solved[self.sparse_size :] = dense_solved
        if sparse_sides.any():
            solved[: self.sparse_size] += self.factor.solve(sparse_sides)
        return solved

    def solve_roughly(self, sides: np.ndarray) -> np.ndarray:
        """Ψ sides, where four digits are enough. Only an iterative solver gains by that."""
        return self.solve(sides)

    @cached_property
    def whole_inverse(self) -> np.ndarray:
        """All of Ψ = Ψ₀ + B Φ B′, (size, size). It is only for equations that are few."""
        if self.factor is None:
            return self.dense_inverse
        B = np.concatenate([-self.border, np.eye(len(self.dense_inverse))])
        Psi = multiply(B @ self.dense_inverse, B.T)
        Psi[: self.sparse_size, : self.sparse_size] += self.factor.whole()
        return Psi

    @cached_property
    def to_residuals(self) -> np.ndarray:
        """The column (−τ̃, 1), (size, 1). A row of U times it is that row's residual."""
        dense_part = -self.dense_inverse @ self.elimination.schur[:, -1:]
        dense_part[-1] = 1
        return np.concatenate([-self.border @ dense_part, dense_part])

    @cached_property
    def residual_square(self) -> float:
        """y′𝒫y."""
        return float(self.elimination.schur[-1] @ self.to_residuals[self.sparse_size :, 0])

    def holds(self, rows: Rows) -> bool:
        """Whether every column that these rows use is an unknown here. An eliminated term's are not."""
        eliminated = self.weighting.eliminated
        if eliminated is None:
            return True
        if isinstance(rows, RowsLessBase):  # a base ties together the subjects that the elimination keeps apart
            return False
        used = rows.sparse.indices
        return not np.any((eliminated.span.start <= used) & (used < eliminated.span.stop))

    def on_unknowns(self, rows: Rows) -> Rows:
        """Rows that this solution `holds`, without the columns of an eliminated term."""
        eliminated = self.weighting.eliminated
        sparse = rows.sparse
        if eliminated is None or sparse.shape[1] == self.sparse_size:
            return rows
        assert self.holds(rows)
        gap = sparse.shape[1] - self.sparse_size
        indices = np.where(sparse.indices >= eliminated.span.stop, sparse.indices - gap, sparse.indices)
        return Rows(sp.csr_matrix((sparse.data, indices, sparse.indptr), (len(rows), self.sparse_size)), rows.dense)

    def _with_eliminated(self, vectors: np.ndarray, of_eliminated: np.ndarray) -> np.ndarray:
        """Vectors over the unknowns, with the rows of the eliminated term put back in their place."""
        assert self.weighting.eliminated is not None
        first = self.weighting.eliminated.span.start
        return np.concatenate([vectors[:first], of_eliminated, vectors[first:]])

    def columns(self, rows: Rows) -> np.ndarray:
        """Rows that it `holds`, as dense vectors, (size, rows)."""
        if not self.sparse_size:
            return rows.dense.T
        return np.concatenate([self.on_unknowns(rows).written_out().sparse.toarray().T, rows.dense.T])

    def times(self, rows: Rows, vectors: np.ndarray) -> np.ndarray:
        """The product of rows that it `holds` with vectors (size, k)."""
        if self.sparse_size or rows.sparse.nnz:
            return self.on_unknowns(rows) @ vectors
        return rows.dense @ vectors

    @cached_property
    def all_to_residuals(self) -> np.ndarray:
        """`to_residuals` over all the model's columns, an eliminated term's too."""
        eliminated = self.weighting.eliminated
        if eliminated is None:
            return self.to_residuals
        return self._with_eliminated(self.to_residuals, -eliminated.effects(self.to_residuals))

    def residuals(self, rows: Rows) -> np.ndarray:
        """The outcome of any rows less their estimate, (rows,)."""
        if self.holds(rows):
            return self.times(rows, self.to_residuals)[:, 0]
        return (rows @ self.all_to_residuals)[:, 0]

    def _times_B(self, rows: Rows) -> np.ndarray:
        """rows B, (rows, dense)."""
        if not self.sparse_size:
            return rows.dense
        return rows.dense - rows.sparse_times(self.border)

    def dense_variances(self, rows: Rows) -> np.ndarray:
        """The diagonal of rows (Ψ − Ψ₀) rows′ = rows B Φ B′ rows′."""
        rows_B = self._times_B(rows)
        return np.einsum("ij,ij->i", rows_B @ self.dense_inverse, rows_B)

    def variances(self, rows: Rows) -> np.ndarray:
        """The diagonal of rows Ψ rows′, (rows,). A `RowsLessBase` must pass `holds`; other rows need not."""
        if self.weighting.eliminated and rows.sparse.nnz:
            assert not isinstance(rows, RowsLessBase)
            return self.weighting.eliminated.variances(rows, self.whole_inverse)
        if self.sparse_size:
            rows = self.on_unknowns(rows)
        dense_part = self.dense_variances(rows)
        if self.factor is None:
            return dense_part
        every_row = np.arange(len(rows))
        variances = dense_part + self.factor.products(rows.sparse, every_row, every_row)
        if isinstance(rows, RowsLessBase):
            variances += self.change_by_base(rows)
        return variances

    def change_by_base(self, rows: RowsLessBase) -> np.ndarray:
        """(ℓ − b)′Ψ₀(ℓ − b) − ℓ′Ψ₀ℓ = b′Ψ₀b − 2 ℓ′Ψ₀b, (rows,), from one solve for each row of the base.

        The base is a few long rows, such as the mean of a group of animals. ℓ′ is a row of `rows.sparse`, and b′ is
        what is subtracted from it: that row of `rows.loadings @ rows.base`.
        """
        assert self.factor is not None
        Psi0_base = self.factor.solve(rows.base.T.toarray(order="C"))
        with_base = rows.loadings @ (rows.base @ Psi0_base) - 2 * (rows.sparse @ Psi0_base)
        return np.einsum("ik,ik->i", rows.loadings.toarray(), with_base)

    def pairs(self, rows: Rows, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(rows Ψ rows′)[left[k], right[k]] for each k. A must have an entry for every pair of columns in use."""
        rows_B = self._times_B(rows)
        dense_part = np.einsum("ij,ij->i", (rows_B @ self.dense_inverse)[left], rows_B[right])
        if self.factor is None:
            return dense_part
        return dense_part + self.factor.products(rows.sparse, left, right)

    def dense_blocks(self, rows: Rows, size: int) -> np.ndarray:
        """The diagonal blocks of rows (Ψ − Ψ₀) rows′, (blocks, size, size). Here `size` counts a block's rows."""
        rows_B = self._times_B(rows)
        by_block = (-1, size, rows_B.shape[1])
        return (rows_B @ self.dense_inverse).reshape(by_block) @ rows_B.reshape(by_block).transpose(0, 2, 1)

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray:
        """Ψ₀ at these entries, all of which A has."""
        assert self.factor is not None
        return self.factor.on_pattern(entries)
