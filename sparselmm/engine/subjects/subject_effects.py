"""The eliminated subjects' own effects, by back substitution.

Let U be a subject's rows of the reduced system, with y last. That system has the estimates τ̃, and v = (−τ̃, 1) makes
e = Uv the subject's residuals. With the gain K = G₀Z′V⁻¹ and B = KU, the subject's effects are ũ = Ke = Bv. Their error
is an independent part with covariance G₀ − KZG₀, less B times the error of τ̃. So a linear function
ℓ = (ℓ_u, ℓ_reduced) of all the effects has the error variance

    ℓ′Ψℓ = ℓ_u′(G₀ − KZG₀)ℓ_u + b′Ψ_reduced b,    b = ℓ_reduced − B′ℓ_u.

K is not a relationship matrix here. Ψ_reduced is the error covariance of τ̃. `__init__.py` defines V, G₀, the reduced
system and the letters in shapes, and `whitened.py` defines S.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows
from ...linalg.sparse.pattern import csr_arrays
from ...runtime.compiled import kernel
from ...runtime.threads import in_slices
from .lanes import product, times
from .subject_batches import SubjectBatch
from .whitened import Whitened, put_covariance

_ROWS_AT_ONCE = 32_768


class LevelColumns:
    """The sparse columns of the reduced system that each level uses.

    Attributes:
        columns: (entries,). Those of all the batches, put end to end.
        starts, stops: (levels,). Where each level's begin and end in `columns`.
    """

    def __init__(self, batches: Sequence[SubjectBatch]) -> None:
        self.columns = np.concatenate([batch.columns for batch in batches])
        levels = sum(len(batch.levels) for batch in batches)
        self.starts = np.zeros(levels, np.int64)
        self.stops = np.zeros(levels, np.int64)
        offset = 0
        for batch in batches:
            self.starts[batch.levels] = offset + batch.starts[:-1]
            self.stops[batch.levels] = offset + batch.starts[1:]
            offset += len(batch.columns)


class Gains:
    """B and the independent part of the error, for every level. They start empty, and `fill` takes a batch at a time.

    Attributes:
        dense: (levels, d, c). The dense columns of B.
        sparse: (entries, d). Its sparse columns, in the order of `layout`.
        conditional: (levels, d, d). G₀ − KZG₀.
    """

    def __init__(self, layout: LevelColumns, G0: np.ndarray, dense_width: int) -> None:
        self.layout = layout
        self.G0 = G0
        levels = len(layout.starts)
        width = len(G0)
        self.dense = np.empty((levels, width, dense_width))
        self.sparse = np.empty((len(layout.columns), width))
        self.conditional = np.empty((levels, width, width))

    def fill(self, whitened: Whitened) -> None:
        batch = whitened.batch
        K, conditional = gains_of(whitened.S, batch.z, self.G0, whitened.residual)
        self.dense[batch.levels] = product(K, batch.dense).transpose(2, 0, 1)
        self.conditional[batch.levels] = conditional.T
        first = self.layout.starts[batch.levels[0]]
        self.sparse[first : first + len(batch.columns)] = batch.times_values(K)

    def variances(self, rows: Rows, span: slice, psi: np.ndarray) -> np.ndarray:
        """ℓ′Ψℓ for each row ℓ over all the model's columns, of which `span` are the subjects'. `psi` is Ψ_reduced."""
        sparse = rows.sparse
        if not sparse.has_sorted_indices:
            sparse = sp.csr_matrix(sparse).sorted_indices()
        indptr, indices, data = csr_arrays(sparse)
        out = np.empty(len(rows))

        def fill_rows(start: int, stop: int) -> None:
            _variances(
                indptr[start : stop + 1],
                indices,
                data,
                np.ascontiguousarray(rows.dense[start:stop]),
                span.start,
                span.stop,
                self.layout.starts,
                self.layout.stops,
                self.layout.columns,
                self.sparse,
                self.dense,
                self.conditional,
                psi,
                out[start:stop],
            )

        in_slices(fill_rows, len(rows), _ROWS_AT_ONCE)
        return out


class LevelErrors:
    """The error covariance of each level's effects, G₀ − KZG₀ + K(UΨ_reduced U′)K′. `fill` takes a batch at a time.

    It serves rows within one level, such as the effects themselves, with less work than `Gains`.

    Attributes:
        blocks: (levels, d, d).
    """

    def __init__(self, levels: int, G0: np.ndarray, psi: np.ndarray) -> None:
        self.G0 = G0
        self.psi = psi
        self.blocks = np.empty((levels, *G0.shape))

    def fill(self, whitened: Whitened) -> None:
        batch = whitened.batch
        K, conditional = gains_of(whitened.S, batch.z, self.G0, whitened.residual)
        conditional += times(product(K, batch.around(self.psi)), K, False, True)
        self.blocks[batch.levels] = conditional.T


def within_levels(rows: Rows, span: slice, blocks: np.ndarray) -> np.ndarray:
    """ℓ_u′ block ℓ_u for each row, whose entries in `span` must all be of one level. `blocks` is (levels, d, d)."""
    out = np.zeros(len(rows))
    _within_levels(*csr_arrays(rows.sparse), span.start, span.stop, blocks, out)
    return out


def rows_outside(rows: Rows, span: slice, width: int) -> np.ndarray | None:
    """The numbers of the rows that use no column of `span`. None unless every other row lies within one level."""
    is_outside = np.ones(len(rows), bool)
    if not _mark_within_levels(*csr_arrays(rows.sparse)[:2], rows.dense, span.start, span.stop, width, is_outside):
        return None
    return np.flatnonzero(is_outside)


@kernel
def _mark_within_levels(
    indptr: np.ndarray, indices: np.ndarray, dense: np.ndarray, first: int, stop: int, width: int, outside: np.ndarray
) -> bool:
    """Clears `outside` for each row within one level. False if a row has a level's effects and anything else."""
    for row in range(len(outside)):
        lowest = stop
        highest = first - 1
        has_others = False
        for k in range(indptr[row], indptr[row + 1]):
            if first <= indices[k] < stop:
                lowest = min(lowest, indices[k])
                highest = max(highest, indices[k])
            else:
                has_others = True
        if lowest > highest:
            continue
        for x in range(dense.shape[1]):
            has_others |= dense[row, x] != 0
        if has_others or highest - lowest + (lowest - first) % width >= width:
            return False
        outside[row] = False
    return True


@kernel
def _within_levels(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    first: int,
    stop: int,
    blocks: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(len(out)):
        for k in range(indptr[row], indptr[row + 1]):
            if first <= indices[k] < stop:
                level, effect = divmod(indices[k] - first, blocks.shape[1])
                for other in range(indptr[row], indptr[row + 1]):
                    out[row] += data[k] * data[other] * blocks[level, effect, effect + indices[other] - indices[k]]


@kernel
def gains_of(S: np.ndarray, Z: np.ndarray, G0: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For one batch: K = G₀(SZ)′S, (d, n, L), and G₀ − KZG₀, (d, d, L).

    The last is in Joseph's form, (I − KZ) G₀ (I − KZ)′ + KRK′, in which nothing cancels when an effect is well
    determined.
    """
    size, width, lanes = Z.shape
    # With a literal True or False, `times` would be compiled anew for each.
    as_is = np.bool_(False)
    transposed = np.bool_(True)
    G = np.empty((width, width, lanes))
    R = np.empty((size, size, lanes))
    for a in range(width):
        for b in range(width):
            G[a, b] = G0[a, b]
    put_covariance(np.zeros((width, width)), Z, residual, R)

    SZ = times(S, Z, as_is, as_is)
    Zt_V_inv = times(SZ, S, transposed, as_is)
    K = times(G, Zt_V_inv, as_is, as_is)
    KZ_less_I = times(K, Z, as_is, as_is)
    for a in range(width):
        for lane in range(lanes):
            KZ_less_I[a, a, lane] -= 1
    conditional = times(times(KZ_less_I, G, as_is, as_is), KZ_less_I, as_is, transposed)
    conditional += times(times(K, R, as_is, as_is), K, as_is, transposed)
    return K, conditional


@kernel
def _variances(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    dense: np.ndarray,
    first: int,
    stop: int,
    starts: np.ndarray,
    stops: np.ndarray,
    columns: np.ndarray,
    B_sparse: np.ndarray,
    B_dense: np.ndarray,
    conditional: np.ndarray,
    psi: np.ndarray,
    out: np.ndarray,
) -> None:
    """ℓ′Ψℓ for each row ℓ, whose columns must be sorted. The subjects' columns run from `first` up to `stop`.

    b = ℓ_reduced − B′ℓ_u is sparse, so `used` lists its columns, and `latest_row` says which row last used each.
    """
    _, width, dense_width = B_dense.shape
    sparse_size = len(psi) - dense_width
    b = np.zeros(len(psi))
    packed_b = np.empty(len(psi))
    used = np.empty(len(psi), np.uint32)
    latest_row = np.full(len(psi), -1)
    for row in range(len(out)):
        variance = 0.0
        count = dense_width
        for x in range(dense_width):
            used[x] = sparse_size + x
            b[sparse_size + x] = dense[row, x]

        for k in range(indptr[row], indptr[row + 1]):
            if not first <= indices[k] < stop:  # an entry of ℓ_reduced
                column = np.int64(indices[k])
                if column >= stop:
                    column -= stop - first
                if latest_row[column] != row:
                    latest_row[column] = row
                    used[count] = column
                    b[column] = 0.0
                    count += 1
                b[column] += data[k]
                continue

            # An entry of ℓ_u adds to ℓ_u′(G₀ − KZG₀)ℓ_u. The level's earlier effects stand just before it in the row.
            level, effect = divmod(indices[k] - first, width)
            variance += data[k] * data[k] * conditional[level, effect, effect]
            before = k - 1
            while before >= indptr[row] and indices[before] >= indices[k] - effect:
                earlier_effect = effect - indices[k] + indices[before]
                variance += 2 * data[k] * data[before] * conditional[level, effect, earlier_effect]
                before -= 1

            # It also takes its share of B′ℓ_u from b.
            for x in range(dense_width):
                b[sparse_size + x] -= data[k] * B_dense[level, effect, x]
            for entry in range(starts[level], stops[level]):
                column = columns[entry]
                if latest_row[column] != row:
                    latest_row[column] = row
                    used[count] = column
                    b[column] = 0.0
                    count += 1
                b[column] -= data[k] * B_sparse[entry, effect]

        # b′Ψb is twice the sum over a lower triangle whose diagonal is halved.
        for i in range(count):
            packed_b[i] = b[used[i]]
            row_sum = psi[used[i], used[i]] * packed_b[i] / 2
            for j in range(i):
                row_sum += psi[used[i], used[j]] * packed_b[j]
            variance += 2 * row_sum * packed_b[i]
        out[row] = variance
