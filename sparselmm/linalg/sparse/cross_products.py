"""The cross-products S′WS of a sparse design with very many rows, for a symmetric W.

A general sparse product visits, for each column, all the rows that use it. For a *crowded* column, such as a hospital's
or a year's, those lie all over the memory. So the product is taken in three parts, none of which does that:

1. The result's rows for the other, *light* columns come from the general method (Gustavson, 1978).
2. Their entries in crowded columns are mirrored, since the result is symmetric.
3. The crowded columns are few, so their products with one another are summed in a dense block, in one pass over S.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.compiled import kernel
from ...runtime.threads import on_threads
from .pattern import csr_arrays

MANY_ENTRIES = 1_000_000  # of S: with fewer, SciPy's product is quick enough, and needs no kernel
_LONGEST_MEAN_ROW = 32  # entries: longer rows have too many pairs to set room aside for all of them
_CROWDED = 256  # rows that use a column
_CROWDED_SHARE = 0.4  # of the entries of S, below which the general product is the quicker
_ENTRIES_AT_ONCE = 250_000  # of light columns


class _Strip(NamedTuple):
    """Some rows of the result, each as a run of `lengths` entries in `columns` and `values`."""

    rows: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def cross_products(S: sp.csr_matrix, WS: sp.csr_matrix) -> sp.csr_matrix:
    """S′WS, with no entry that is exactly zero. The columns within a row are in no special order."""
    pair_count = WS.nnz / max(S.shape[0], 1) * S.nnz
    if S.nnz < MANY_ENTRIES or WS.nnz > _LONGEST_MEAN_ROW * S.shape[0] or pair_count >= 2**31:
        return S.T.tocsr() @ WS
    counts = column_counts(S)
    crowded = _crowded_columns(counts)
    if counts[crowded].sum() < _CROWDED_SHARE * S.nnz:
        return S.T.tocsr() @ WS
    return in_three_parts(S, WS, counts, crowded)


def column_counts(S: sp.csr_matrix) -> np.ndarray:
    """The number of rows that use each column."""
    counts = np.zeros(S.shape[1], np.int64)
    _count_columns(csr_arrays(S)[1], counts)
    return counts


def in_three_parts(S: sp.csr_matrix, WS: sp.csr_matrix, counts: np.ndarray, crowded: np.ndarray) -> sp.csr_matrix:
    """`cross_products`, with these columns taken as crowded. `counts` is from `column_counts`."""
    size = S.shape[1]
    of_S = csr_arrays(S)
    of_WS = csr_arrays(WS)
    crowded = crowded.astype(np.int32)
    place_in_block = np.full(size, -1, np.int32)
    place_in_block[crowded] = np.arange(len(crowded))

    light_counts = np.where(place_in_block < 0, counts, 0)
    starts = np.append(0, np.cumsum(light_counts))
    row_numbers = np.empty(starts[-1], np.int32)
    entries = np.empty(starts[-1])
    _transpose_light(*of_S, place_in_block, starts[:-1].copy(), row_numbers, entries)

    def crowded_block() -> _Strip:
        block = np.zeros((len(crowded), len(crowded)))
        if len(crowded):
            _add_crowded(*of_S, *of_WS, place_in_block, block)
        sparse = sp.csr_matrix(block)
        return _Strip(crowded, np.diff(sparse.indptr).astype(np.int64), crowded[sparse.indices], sparse.data)

    def light_rows(first: int, stop: int) -> _Strip:
        lengths, columns, values = _light_rows(starts[first : stop + 1], row_numbers, entries, *of_WS, size)
        return _Strip(np.arange(first, stop, dtype=np.int32), lengths, columns, values)

    edges = np.searchsorted(starts, np.arange(0, starts[-1], _ENTRIES_AT_ONCE))
    edges = np.unique(np.append(edges, size))
    tasks: list[Callable[[], _Strip]] = [crowded_block]
    tasks += [functools.partial(light_rows, first, stop) for first, stop in itertools.pairwise(edges)]
    block, *light = on_threads(lambda task: task(), tasks)
    return _assembled(light, block, place_in_block)


def _crowded_columns(counts: np.ndarray) -> np.ndarray:
    """The columns that most rows use. There are so few that their block has no more entries than S has."""
    candidates = np.flatnonzero(counts >= _CROWDED)
    most_used_first = candidates[np.argsort(-counts[candidates], kind="stable")]
    return np.sort(most_used_first[: math.isqrt(counts.sum())])


def _assembled(light: list[_Strip], block: _Strip, place_in_block: np.ndarray) -> sp.csr_matrix:
    """The whole result, from the light columns' rows and the crowded block. It empties the list `light`."""
    size = len(place_in_block)
    lengths = np.zeros(size, np.int64)
    for strip in light:
        _count_columns(strip.columns, lengths)
    lengths[place_in_block < 0] = 0  # only the entries in crowded columns are mirrored
    for strip in [*light, block]:
        lengths[strip.rows] += strip.lengths
    indptr = np.append(0, np.cumsum(lengths))

    indices = np.empty(indptr[-1], np.int32)
    data = np.empty(indptr[-1])
    next_entry = indptr[:-1].copy()
    while light:  # each strip's memory is freed as soon as it has been copied
        _put_rows(*light.pop(0), place_in_block, next_entry, indices, data)
    nothing_mirrored = np.full(size, -1, np.int32)
    _put_rows(*block, nothing_mirrored, next_entry, indices, data)
    return sp.csr_matrix((data, indices, indptr), (size, size))


@kernel
def _count_columns(columns: np.ndarray, counts: np.ndarray) -> None:
    for column in columns:
        counts[column] += 1


@kernel
def _transpose_light(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    place_in_block: np.ndarray,
    next_entry: np.ndarray,
    row_numbers: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Lists the rows that use each light column, with their entries in it."""
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            column = np.uint32(indices[k])
            if place_in_block[column] < 0:
                row_numbers[next_entry[column]] = row
                entries[next_entry[column]] = data[k]
                next_entry[column] += 1


@kernel
def _add_crowded(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weighted_indptr: np.ndarray,
    weighted_indices: np.ndarray,
    weighted_data: np.ndarray,
    place_in_block: np.ndarray,
    block: np.ndarray,
) -> None:
    """Adds each row's S[row, a] × WS[row, b] to the block, for all crowded columns a and b."""
    for row in range(len(indptr) - 1):
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            a = place_in_block[np.uint32(indices[k])]
            if a < 0:
                continue
            for m in range(np.uint64(weighted_indptr[row]), np.uint64(weighted_indptr[row + 1])):
                b = place_in_block[np.uint32(weighted_indices[m])]
                if b >= 0:
                    block[np.uint32(a), np.uint32(b)] += data[k] * weighted_data[m]


@kernel
def _light_rows(
    starts: np.ndarray,
    row_numbers: np.ndarray,
    entries: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The result's rows for a run of columns of S, as in `_Strip`. The row for column j is Σ_i S[i, j] WS[i]."""
    room = 0
    for k in range(starts[0], starts[-1]):
        room += indptr[row_numbers[k] + 1] - indptr[row_numbers[k]]
    lengths = np.zeros(len(starts) - 1, np.int64)
    columns = np.empty(room, np.int32)
    values = np.empty(room)
    entry_of = np.zeros(size, np.int32)  # one more than each column's place in the row being summed, or zero

    stop = 0
    for j in range(len(lengths)):
        start = stop
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            row = np.uint32(row_numbers[k])
            for m in range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint32(1)])):
                column = np.uint32(indices[m])
                if entry_of[column]:
                    values[np.uint32(entry_of[column] - 1)] += entries[k] * data[m]
                else:
                    columns[stop] = column
                    values[stop] = entries[k] * data[m]
                    stop += 1
                    entry_of[column] = stop

        summed_stop = stop
        stop = start
        for entry in range(start, summed_stop):
            entry_of[columns[entry]] = 0
            if values[entry] != 0:
                columns[stop] = columns[entry]
                values[stop] = values[entry]
                stop += 1
        lengths[j] = stop - start
    return lengths, columns[:stop].copy(), values[:stop].copy()


@kernel
def _put_rows(
    rows: np.ndarray,
    lengths: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    place_in_block: np.ndarray,
    next_entry: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    """Copies a strip into the result, and mirrors its entries in the columns that have a place in the block."""
    entry = 0
    for number in range(len(rows)):
        row = rows[number]
        for _ in range(lengths[number]):
            column = columns[entry]
            indices[next_entry[row]] = column
            data[next_entry[row]] = values[entry]
            next_entry[row] += 1
            if place_in_block[column] >= 0:
                indices[next_entry[column]] = row
                data[next_entry[column]] = values[entry]
                next_entry[column] += 1
            entry += 1
