"""Arranges subjects into batches with equally many rows, so that the algebra of a whole batch is done at once.

`__init__.py` defines Z, U, the reduced system, the artificial rows and the letters in shapes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...design.model import Repeated
from ...design.rows import Gram, Rows
from ...linalg.sparse.pattern import csr_arrays
from ...runtime.compiled import kernel
from ...runtime.simd import WIDTH
from ...runtime.threads import on_threads, slices
from .lanes import product, times, triangle, whitening

_MOST_ENTRIES = 20_000  # in one matrix of all a batch's subjects, so that a pass works within the cache
_MOST_SUBJECTS = 4096  # in one batch
_ROUNDING_PIVOT = 1e-14  # a pivot of Z′Z below this share of its diagonal entry is rounding error


class NotBySubject(Exception):
    """A subject's rows reach into another subject's effects."""


@dataclass(frozen=True)
class SubjectBatch:
    """L subjects with n rows each. The weights are folded into the rows.

    Attributes:
        levels: (L,). The subjects' numbers in the eliminated term.
        z: (n, d, L). Each subject's Z.
        dense: (n, c, L). Each subject's dense columns.
        starts: (L + 1,). Where each subject's entries begin in `columns` and `values`.
        columns: (entries,). The sparse columns of the reduced system that each subject uses, in increasing order.
        values: (entries, n). What the subject's rows hold in those columns.
        tangents: Under a residual structure, the function that takes its parameters to the derivatives R_j, as
            (parameters, lower triangle, L). None for independent residuals.
        group: The number of the residual's component.
    """

    levels: np.ndarray
    z: np.ndarray
    dense: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    tangents: Callable[[np.ndarray], np.ndarray] | None = None
    group: int = 0

    @property
    def size(self) -> int:
        """n, the number of rows of each subject."""
        return len(self.z)

    @property
    def dense_width(self) -> int:
        """c, the number of dense columns."""
        return self.dense.shape[1]

    def times_values(self, matrices: np.ndarray) -> np.ndarray:
        """Each subject's matrix, from an array (a, n, L), times that subject's sparse columns. Returns (entries, a)."""
        out = np.zeros((len(self.columns), len(matrices)))
        if len(out):
            _times_values(self.starts, self.values, np.ascontiguousarray(matrices), out)
        return out

    def around(self, matrix: np.ndarray) -> np.ndarray:
        """UMU′ for each subject's rows U and one symmetric matrix M over the reduced system. Returns (n, n, L)."""
        sparse_size = len(matrix) - self.dense_width
        dense_M = matrix[sparse_size:, sparse_size:] @ self.dense
        UMUt = times(dense_M, self.dense, False, True)
        if len(self.columns):
            _add_around(self.starts, self.columns, self.values, self.dense, np.ascontiguousarray(matrix), UMUt)
        return UMUt

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """UM for each subject's rows U and the k columns of one matrix M over the reduced system. Returns (n, k, L)."""
        dense_part = vectors[len(vectors) - self.dense_width :]
        UM = dense_part.T @ self.dense
        if len(self.columns):
            _add_columns_times(self.starts, self.columns, self.values, np.ascontiguousarray(vectors.T), UM)
        return UM


def from_cross_products(gram: Gram, span: slice, width: int) -> list[SubjectBatch]:
    """Batches for independent residuals, in which each subject has d artificial rows in place of its real ones.

    With S (Z′Z) S′ = I, the artificial rows are S Z′[Z U]. They have the same Z′Z and Z′U as the real rows, and are the
    first d rows of a QR factorisation. Its other rows hold no effect of the subject, so one sum over all subjects
    serves for them (see `Leftover`). `span` is the eliminated term's columns, and `width` is d.
    """
    cross_products = Rows(gram.sparse, gram.cross)
    levels = _levels_by_shared_column(gram, span, width)

    def artificial_batch(part: slice) -> SubjectBatch:
        members = span.start + width * levels[part, None] + np.arange(width)
        batch = _gathered(cross_products, members, levels[part], span, width)  # it holds Z′Z and Z′U
        S = whitening(batch.z, _ROUNDING_PIVOT)
        return replace(batch, z=product(S, batch.z), dense=product(S, batch.dense), values=batch.times_values(S))

    parts = slices(len(levels), _batch_length(width))
    return on_threads(artificial_batch, parts, 1000.0 * len(levels))


def _levels_by_shared_column(gram: Gram, span: slice, width: int) -> np.ndarray:
    """The eliminated term's levels, sorted by the first sparse column of the reduced system that each one uses.

    Subjects who share columns, such as a hospital's, are then taken together, so that its sums stay in the cache.
    """
    eliminated_size = span.stop - span.start
    if gram.sparse.shape[1] == eliminated_size:
        return np.arange(eliminated_size // width)
    level_starts = gram.sparse.indptr[span.start : span.stop + 1 : width]
    beyond_last_column = np.int32(len(gram.cross))
    columns = np.append(gram.sparse.indices[level_starts[0] : level_starts[-1]], beyond_last_column)
    columns[(span.start <= columns) & (columns < span.stop)] = beyond_last_column
    first_columns = np.minimum.reduceat(columns, level_starts[:-1] - level_starts[0])
    return np.argsort(first_columns, kind="stable")


def from_rows(rows: Rows, layout: Repeated, span: slice, width: int) -> list[SubjectBatch]:
    """Batches under a residual structure, whose subjects are numbered as the levels of the eliminated term are.

    The subjects of one batch have the same number of rows and belong to the same group of the structure.
    """
    rows_by_subject = np.argsort(layout.subject, kind="stable")
    sizes = np.bincount(layout.subject)
    starts = np.cumsum(sizes) - sizes
    groups = layout.group[rows_by_subject[starts]]

    kinds = groups * (sizes.max() + 1) + sizes
    subject_sets: list[np.ndarray] = []
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        length = _batch_length(sizes[alike[0]])
        subject_sets.extend(alike[part] for part in slices(len(alike), length))

    def batch_of(subjects: np.ndarray) -> SubjectBatch:
        members = rows_by_subject[starts[subjects, None] + np.arange(sizes[subjects[0]])]
        batch = _gathered(rows, members, subjects, span, width)
        positions = layout.position[members.T]
        left, right = triangle(batch.size)
        tangents = layout.structure.between(positions[left], positions[right])
        return replace(batch, tangents=tangents, group=int(groups[subjects[0]]))

    return on_threads(batch_of, subject_sets, 1000.0 * len(rows))


def _batch_length(size: int) -> int:
    """How many subjects with that many rows go into one batch."""
    subjects = min(_MOST_ENTRIES // size**2, _MOST_SUBJECTS)
    # With an even number of vectors, the entries of a matrix would compete for the same lines of the cache.
    odd_vector_count = (subjects // WIDTH) | 1
    return WIDTH * odd_vector_count


def _gathered(rows: Rows, members: np.ndarray, levels: np.ndarray, span: slice, width: int) -> SubjectBatch:
    """The batch of these levels. `members` is (L, n), and holds the numbers of each subject's rows."""
    indptr, indices, data = csr_arrays(rows.sparse)
    subjects, size = members.shape
    reduced_size = rows.sparse.shape[1] - (span.stop - span.start)
    most_entries = 0
    if reduced_size:
        most_entries = int((indptr[members + 1] - indptr[members]).sum())

    z = np.zeros((size, width, subjects))
    starts = np.zeros(subjects + 1, np.int64)
    columns = np.empty(most_entries, np.int32)
    values = np.zeros((most_entries, size))
    entry_of = np.full(reduced_size, -1)
    if not _gather(indptr, indices, data, members, levels, span.start, span.stop, z, starts, columns, values, entry_of):
        raise NotBySubject

    dense = np.ascontiguousarray(rows.dense[members.T].transpose(0, 2, 1))
    entries = starts[-1]
    return SubjectBatch(levels, z, dense, starts, columns[:entries].copy(), values[:entries].copy())


@kernel
def _gather(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    members: np.ndarray,
    levels: np.ndarray,
    first: int,
    stop: int,
    z: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    entry_of: np.ndarray,
) -> bool:
    """Fills `z`, `starts`, `columns` and `values` from sparse rows. False if a row has another subject's effect.

    The eliminated term has the columns from `first` up to `stop`. `entry_of` keeps each other column's latest entry.
    """
    width = z.shape[1]
    entries = 0
    for subject in range(len(members)):
        # First the subject's columns are listed, and sorted by insertion.
        for a in range(members.shape[1]):
            for k in range(indptr[members[subject, a]], indptr[members[subject, a] + 1]):
                if first <= indices[k] < stop:
                    continue
                column = indices[k] - (stop - first) * (indices[k] >= stop)
                if entry_of[column] < starts[subject]:  # this subject has not used the column yet
                    entry_of[column] = entries
                    place = entries
                    while place > starts[subject] and columns[place - 1] > column:
                        columns[place] = columns[place - 1]
                        place -= 1
                    columns[place] = column
                    entries += 1
        starts[subject + 1] = entries
        for entry in range(starts[subject], entries):
            entry_of[columns[entry]] = entry

        for a in range(members.shape[1]):
            for k in range(indptr[members[subject, a]], indptr[members[subject, a] + 1]):
                if first <= indices[k] < stop:
                    effect = indices[k] - first - levels[subject] * width
                    if not 0 <= effect < width:
                        return False
                    z[a, effect, subject] += data[k]
                else:
                    column = indices[k] - (stop - first) * (indices[k] >= stop)
                    values[entry_of[column], a] += data[k]
    return True


@kernel
def _add_columns_times(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """Adds the sparse columns' share of `SubjectBatch.times` to `out`. `vectors` has one vector in each row."""
    for k in range(len(vectors)):
        for subject in range(len(starts) - 1):
            for a in range(len(out)):
                total = 0.0
                for entry in range(np.uint64(starts[subject]), np.uint64(starts[subject + 1])):
                    total += values[entry, a] * vectors[k, np.uint32(columns[entry])]
                out[a, k, subject] += total


@kernel
def _times_values(starts: np.ndarray, values: np.ndarray, matrices: np.ndarray, out: np.ndarray) -> None:
    """Adds each subject's products to `out`, which holds zeros."""
    for subject in range(len(starts) - 1):
        for a in range(matrices.shape[0]):
            for b in range(matrices.shape[1]):
                multiplier = matrices[a, b, subject]
                for entry in range(np.uint64(starts[subject]), np.uint64(starts[subject + 1])):
                    out[entry, a] += multiplier * values[entry, b]


@kernel
def _add_around(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, dense: np.ndarray, M: np.ndarray, out: np.ndarray
) -> None:
    """Adds u_a t′ + t u_a′ for each sparse column a, where t = ½ M[a, a] u_a + Σ M[a, b] u_b over the columns b > a.

    Two entries of t are taken at a time, since they stay in registers. An odd last one is paired with itself.
    """
    size, width, subjects = dense.shape
    sparse_size = np.uint64(len(M) - width)
    for subject in range(subjects):
        stop = np.uint64(starts[subject + 1])
        for p in range(0, size, 2):
            r = min(p + 1, size - 1)
            for a in range(np.uint64(starts[subject]), stop):
                column = np.uint32(columns[a])
                t_p = -M[column, column] * values[a, p] / 2
                t_r = -M[column, column] * values[a, r] / 2
                for b in range(a, stop):
                    M_ab = M[column, np.uint32(columns[b])]
                    t_p += M_ab * values[b, p]
                    t_r += M_ab * values[b, r]
                for x in range(np.uint64(width)):
                    M_ax = M[column, sparse_size + x]
                    t_p += M_ax * dense[p, x, subject]
                    t_r += M_ax * dense[r, x, subject]
                if r == p:
                    t_r = 0.0
                for q in range(size):
                    out[p, q, subject] += t_p * values[a, q]
                    out[q, p, subject] += t_p * values[a, q]
                    out[r, q, subject] += t_r * values[a, q]
                    out[q, r, subject] += t_r * values[a, q]
