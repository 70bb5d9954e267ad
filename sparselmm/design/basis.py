"""A well-conditioned basis for the fixed effects, and the search for aliased columns.

Write the raw [X y] as [S D], where S holds the columns that are stored sparse, and D the dense ones and the outcome.
The engine works with [S (D − S B) T]. B is the regression of D on S, and the triangular T makes the residuals
orthogonal and of unit variance. So no shift or scale of a covariate or of the outcome reaches the equations.

A column is *aliased* if the others span it. A *null vector* n has X n = 0, and there is one for each aliased column.
In this module Q and R are the factors of a QR decomposition, so R is not the residual covariance. In shapes, p counts
the raw columns of X, `sparse` those in S, and `dense` those in D other than the outcome.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from ..errors import Error
from ..linalg.dense.small import triangular_inverse
from ..linalg.sparse.cross_products import cross_products
from ..linalg.sparse.pattern import no_entries
from ..linalg.sparse.rank import IndependentColumns
from ..runtime.lazy import cached_property
from ..runtime.threads import in_slices
from .partitions import Partitions, added
from .rows import ROWS_AT_ONCE, Rows

ALIASED = 1e-10  # the share of its length that a column must keep, after projection on those before it
_PERFECT = 1e-13  # the same share for the outcome, below which the fixed effects fit it perfectly
_CHOLESKY_SHARE = 1e-4  # of its squared length that each column must keep, so that squaring loses at most four digits
_NEGLIGIBLE = 1e-9  # of a null vector's largest entry, below which an entry is rounding
_ESTIMABLE = 1e-8  # the largest |l′n| that counts as zero, as a share of |l|′|n|, for a null vector n
_FINITE = 1e-4  # the same for the direction `diverging`, which is known to fewer digits
_QR_ROWS = 20_000  # rows that are factorised at a time
_NULL_COLUMNS = 64  # null vectors that are computed at a time


def triangle(columns: np.ndarray) -> np.ndarray:
    """The upper triangular R with R′R = A′A, for the columns A.

    Cholesky's factor of A′A is quicker than QR, and is used where it loses few digits.
    """
    AtA = columns.T @ columns
    cholesky, failed = lapack.dpotrf(AtA)
    if not failed and (cholesky.diagonal() ** 2 > _CHOLESKY_SHARE * AtA.diagonal()).all():
        return cholesky
    R = np.zeros_like(AtA)
    for start in range(0, len(columns), _QR_ROWS):
        R = stacked(R, columns[start : start + _QR_ROWS])
    return R


def stacked(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The R factor of two sets of rows together, from the R factor of each set or from the rows themselves."""
    return np.asarray(np.linalg.qr(np.vstack([a, b]), mode="r"))


def independent_columns(factor: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A mask of the columns to keep, given their R factor and their lengths.

    As in lm(), the columns are taken in order, and one is dropped if the kept ones before it span it.
    """
    keep = np.abs(factor.diagonal()) > ALIASED * lengths
    if keep.all():
        return keep
    Qt = np.zeros(factor.shape)  # its first `rank` rows are an orthonormal basis of the kept columns
    rank = 0
    for j, column in enumerate(factor.T):
        residual = column
        for _ in range(2):  # Gram-Schmidt is accurate only when repeated
            residual = residual - (Qt[:rank] @ residual) @ Qt[:rank]
        residual_length = np.linalg.norm(residual)
        keep[j] = residual_length > ALIASED * lengths[j]
        if keep[j]:
            Qt[rank] = residual / residual_length
            rank += 1
    return keep


@dataclass(frozen=True)
class FixedBasis:
    """The change of basis from raw fixed rows, of the data or of linear functions, to the engine's.

    Attributes:
        kept: (p,) Which raw columns (sparse, then dense) are not aliased.
        projection: (kept sparse, dense + 1) B, the regression of the dense columns and y on the kept sparse ones.
        transform: (dense + 1, kept dense + 1) T, which takes their residuals to the engine's dense columns.
        nulls: (p, aliased) The null vectors, over the raw columns.
        scale: The engine's unit for the outcome: the root mean square of its least-squares residuals.
        logdet: log|X′Σ⁻¹X| for the kept raw columns, less the same for the engine's columns.
        diverging: (p,) If the fixed effects predict some binary or count outcomes perfectly (separation), the direction
            in which the raw coefficients α run to infinity.
    """

    kept: np.ndarray
    projection: np.ndarray
    transform: np.ndarray
    nulls: sp.csr_matrix
    scale: float
    logdet: float
    diverging: np.ndarray | None = None

    @cached_property
    def rank(self) -> int:
        return int(self.kept.sum())

    def rows(self, raw: Rows) -> Rows:
        """[S (D − S B) T] for raw rows [S D], without the aliased columns."""
        sparse_width = raw.sparse.shape[1]
        if not sparse_width:
            return Rows(raw.sparse, raw.dense @ self.transform)
        is_kept = self.kept[:sparse_width]
        S = raw.sparse if is_kept.all() else raw.sparse[:, is_kept]
        dense = np.empty((len(raw), self.transform.shape[1]))

        def transform(start: int, stop: int) -> None:
            residuals = raw.dense[start:stop] - S[start:stop] @ self.projection
            np.matmul(residuals, self.transform, out=dense[start:stop])

        in_slices(transform, len(raw), ROWS_AT_ONCE)
        return Rows(S, dense)

    def infinite(self, raw: Rows) -> np.ndarray | None:
        """For each row l, the sign of the estimate of l′α if it is infinite, and else 0. None without separation."""
        if self.diverging is None:
            return None
        direction = np.append(self.diverging, 0)
        rates = raw @ direction
        sizes = Rows(abs(raw.sparse), np.abs(raw.dense)) @ np.abs(direction)
        return np.sign(rates) * (np.abs(rates) > _FINITE * sizes)

    def estimable(self, raw: Rows) -> np.ndarray:
        """For each row l, whether l′α is estimable: l′n = 0, up to rounding, for every null vector n."""
        if not self.nulls.nnz:
            return np.ones(len(raw), bool)
        L = sp.hstack([raw.sparse, sp.csr_matrix(raw.dense[:, :-1])], "csr")
        tolerance = _ESTIMABLE * (abs(L) @ abs(self.nulls))
        excess = (abs(L @ self.nulls) - tolerance).tocoo()
        violations = np.bincount(excess.row[excess.data > 0], minlength=len(raw))
        return violations == 0


def _sparse_products(raw: Rows) -> tuple:
    """S′S, S′D and the diagonal of D′D."""
    dense_squares = np.einsum("ij,ij->j", raw.dense, raw.dense)
    return cross_products(raw.sparse, raw.sparse), raw.sparse.T @ raw.dense, dense_squares


def _residuals(raw: Rows, projection: np.ndarray | None) -> np.ndarray:
    """D − S B."""
    if projection is None:
        return raw.dense
    return raw.dense - raw.sparse @ projection


def _products_with_residuals(raw: Rows, projection: np.ndarray) -> np.ndarray:
    """S′(D − S B)."""
    return raw.sparse.T @ _residuals(raw, projection)


def _triangle_of_residuals(raw: Rows, projection: np.ndarray | None) -> np.ndarray:
    return triangle(_residuals(raw, projection))


@dataclass(frozen=True)
class _SparsePart:
    """The regression of D on S, and the aliased columns of S.

    Attributes:
        keep: (sparse,) Which columns of S are not aliased.
        lengths: (sparse,) The Euclidean lengths of the columns of S.
        projection: (sparse, dense + 1) B, with zeros in the rows of aliased columns; None if there is no S.
        dense_lengths: (dense + 1,) The lengths of D's columns; None likewise.
        nulls: The null vectors of S, in blocks of shape (sparse, some).
    """

    keep: np.ndarray
    lengths: np.ndarray
    projection: np.ndarray | None = None
    dense_lengths: np.ndarray | None = None
    nulls: tuple[sp.csc_matrix, ...] = ()


def _sparse_part(parts: Partitions) -> _SparsePart:
    """Solve S′S B = S′D on the independent columns of S, and find a null vector for each of its other columns."""
    StS, StD, dense_squares = parts.reduce(added, _sparse_products)
    independent = IndependentColumns(StS)
    keep = independent.keep
    lengths = independent.lengths
    projection = independent.regress(StD)
    # One step of refinement wins back the digits that the normal equations lose.
    projection += independent.regress(parts.reduce(np.add, _products_with_residuals, projection))

    nulls = [sp.identity(len(keep), format="csc")[:, lengths == 0]]  # of the empty columns
    collinear = np.flatnonzero(~keep & (lengths > 0))
    for start in range(0, len(collinear), _NULL_COLUMNS):
        columns = collinear[start : start + _NULL_COLUMNS]
        vectors = -independent.regress(StS[columns].toarray().T)
        vectors[columns, np.arange(len(columns))] = 1
        nulls.append(_without_rounding(vectors, lengths))
    return _SparsePart(keep, lengths, projection, np.sqrt(dense_squares), tuple(nulls))


def _without_rounding(vectors: np.ndarray, lengths: np.ndarray) -> sp.csc_matrix:
    """Null vectors without the entries that are only rounding. An entry is judged by its column's length too."""
    sizes = np.abs(vectors) * lengths[:, None]
    matters = sizes > _NEGLIGIBLE * sizes.max(0, initial=0)
    of_empty_column = (lengths == 0)[:, None]
    return sp.csc_matrix(np.where(matters | of_empty_column, vectors, 0))


def _dense_null_vectors(R: np.ndarray, Q: np.ndarray, keep: np.ndarray, projection: np.ndarray) -> np.ndarray:
    """(p, dropped) For each dropped dense column, the coefficients of that column less its fit by the kept ones.

    R is the factor of all of D − S B, with the outcome last. Q is from the QR factorisation of R's kept columns.
    """
    R_kept = (Q.T @ R[:, np.append(keep, True)])[:-1, :-1]
    R_dropped = (Q.T @ R[:, :-1])[:-1, ~keep]
    on_dense = np.eye(len(keep))[:, ~keep]
    on_dense[keep] = -solve_triangular(R_kept, R_dropped)
    on_sparse = -projection[:, :-1] @ on_dense
    return np.vstack([on_sparse, on_dense])


def settle_basis(parts: Partitions, sparse_width: int, count: int, outcome: str | None) -> FixedBasis:
    """The basis for `count` raw rows that come in parts. With no `outcome` named, the last column is left as it is.

    1. Regress the dense columns and the outcome on the independent sparse columns.
    2. Take the R factor of their residuals, part by part, and drop each column that those before it span.
    3. Transform by T = √count R⁻¹, which makes the rest orthogonal and of unit variance.
    4. Write each dropped column as a combination of the kept ones: these are the null vectors.
    """
    sparse = _sparse_part(parts) if sparse_width else _SparsePart(np.zeros(0, bool), np.zeros(0))

    R = parts.reduce(stacked, _triangle_of_residuals, sparse.projection)
    width = len(R) - 1  # the dense columns, without the outcome
    lengths = np.sqrt((R**2).sum(0)) if sparse.dense_lengths is None else sparse.dense_lengths
    projection = np.zeros((0, width + 1)) if sparse.projection is None else sparse.projection
    keep = independent_columns(R[:width, :width], lengths[:width])
    keep_with_outcome = np.append(keep, True)
    rank = int(keep.sum() + sparse.keep.sum())
    if count <= rank:
        raise Error(f"There are {count:,} usable rows for {rank:,} fixed effects, which leaves nothing for variances.")
    Q = None
    R_kept = R
    if not keep.all():
        Q, R_kept = np.linalg.qr(R[:, keep_with_outcome])

    if outcome is None:
        # With this last column of R and of B, the outcome passes through unchanged.
        R_kept = np.column_stack([R_kept[:, :-1], np.sqrt(count) * np.eye(len(R_kept))[-1]])
        projection = np.column_stack([projection[:, :-1], np.zeros(len(projection))])
    elif not abs(R_kept[-1, -1]) > _PERFECT * lengths[-1]:
        raise Error(
            f"The fixed effects fit '{outcome}' perfectly, so no variance is left to estimate. "
            "Check that no covariate is computed from the outcome."
        )
    # The signs make the diagonal positive, and so make T unique.
    T_inv = R_kept * np.sign(R_kept.diagonal())[:, None] / np.sqrt(count)
    T = np.zeros((width + 1, len(T_inv)))
    T[keep_with_outcome] = triangular_inverse(T_inv)

    nulls = [sp.vstack([block, sp.csc_matrix((width, block.shape[1]))]) for block in sparse.nulls]
    if Q is not None:
        vectors = _dense_null_vectors(R, Q, keep, projection)
        nulls.append(_without_rounding(vectors, np.append(sparse.lengths, lengths[:-1])))
    return FixedBasis(
        kept=np.append(sparse.keep, keep),
        projection=projection[sparse.keep],
        transform=T,
        nulls=sp.hstack(nulls, "csr") if nulls else no_entries(width, 0),
        scale=float(T_inv[-1, -1]),
        logdet=2 * float(np.log(T_inv.diagonal()[:-1]).sum()),
    )
