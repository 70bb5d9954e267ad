"""One pass over the subjects.

With S V S′ = I, let Ũ = SU, let Ṽ_j = S V_j S′ for each change V_j of V, and let Ṽ_0 = I. Then the pass sums

    Ũ′ Ṽ_j Ṽ_k Ũ    and    tr(Ṽ_j Ṽ_k).

The first are the A, A_j and A_jk of `residuals/weighting.py`, with V in the place of R: A has j = k = 0, and A_k has
j = 0. The second are the subjects' share of the score and the information.

`__init__.py` defines V, U and the letters in shapes, and `reduced_system.py` defines a slot.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.threads import on_threads
from .lanes import product
from .reduced_system import ReducedSystem
from .subject_batches import SubjectBatch
from .whitened import Combinations, Whitened

_MOST_SHARES = 16  # of the batches. Each has sums of its own, and their number does not depend on that of the threads.
_WORK_FOR_A_SUM = 300  # a share must do this many times the work of clearing and adding its sums


@dataclass
class Sums:
    """Sums over subjects.

    Attributes:
        logdet: Σ log|V|.
        traces: (m, m). Σ tr(Ṽ_j Ṽ_k).
        products: (slots, pairs). Σ Ũ′Ṽ_jṼ_kŨ, made symmetric, for the pairs (j, k) of `pairs_of`.
    """

    logdet: float
    traces: np.ndarray
    products: np.ndarray

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.logdet + other.logdet, self.traces + other.traces, self.products + other.products)

    def moved(self, delta: np.ndarray) -> Sums:
        """The sums of V + Σ δ_j V_j alone, for a small δ, from these sums with all the derivatives. Up to O(δ³),

        A(δ) = A − Σ δ_j A_j + Σ δ_j δ_k A_jk,
        log|V(δ)| = log|V| + Σ δ_j tr(Ṽ_j) − ½ Σ δ_j δ_k tr(Ṽ_j Ṽ_k).
        """
        coefficients = np.append(1, -delta)
        j, k = pairs_of(1 + len(delta))
        occurrences = np.where((j == 0) | (j == k), 1, 2)  # a pair j < k of derivatives stands for (k, j) too
        products = self.products @ (coefficients[j] * coefficients[k] * occurrences)
        single_traces = self.traces[0, 1:]
        double_traces = self.traces[1:, 1:]
        logdet = self.logdet + delta @ (single_traces - double_traces @ delta / 2)
        return Sums(float(logdet), self.traces[:1, :1], products[:, None])


@functools.cache
def pairs_of(count: int, doubles: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The pairs j ≤ k of that many matrices, as two arrays. Without `doubles`, only the pairs with j = 0."""
    if doubles:
        return np.triu_indices(count)
    return np.zeros(count, np.intp), np.arange(count)


def summed(
    batches: Sequence[SubjectBatch],
    combinations: Combinations,
    reduced: ReducedSystem,
    doubles: bool = True,
) -> Sums:
    """One pass over these batches. `doubles` is as in `pairs_of`."""
    matrix_count = len(combinations.random)
    pair_count = len(pairs_of(matrix_count, doubles)[0])
    work = work_of(batches, matrix_count)
    # The batches are dealt into shares, which threads sum separately.
    affordable_shares = work / (_WORK_FOR_A_SUM * reduced.count * pair_count)
    if affordable_shares > 2:  # a second share halves the time, and further ones may find no core
        affordable_shares = max(2, affordable_shares / 4)
    power_of_two = 2 ** int(np.log2(np.clip(affordable_shares, 1, _MOST_SHARES)))
    shares = min(power_of_two, len(batches))

    def sum_share(share: int) -> Sums:
        return _sum_batches(batches[share::shares], combinations, reduced, doubles)

    total, *others = on_threads(sum_share, range(shares), work)
    for other in others:  # in place, since the sums can be large
        total.logdet += other.logdet
        total.traces += other.traces
        total.products += other.products
    return total


def _sum_batches(
    batches: Sequence[SubjectBatch],
    combinations: Combinations,
    reduced: ReducedSystem,
    doubles: bool,
) -> Sums:
    """The work of one thread. Pairs of dense columns are summed by BLAS, and pairs with a sparse one by a kernel."""
    matrix_count = len(combinations.random)
    dense_width = batches[0].dense_width
    j, k = pairs_of(matrix_count, doubles)
    logdet = 0.0
    traces = np.zeros((matrix_count, matrix_count))
    products = reduced.zeros(len(j))
    left_count = matrix_count if doubles else 1  # of the matrices Ṽ_j that stand first in a pair
    dense_products = np.zeros((left_count * dense_width, matrix_count * dense_width))

    for batch in batches:
        whitened = Whitened.of(batch, combinations)
        S = whitened.S
        V_tilde = whitened.V_tilde  # (m, n, n, L)
        UtV = product(product(S, batch.dense), V_tilde, transpose_left=True)  # Ũ′Ṽ_j, (m, c, n, L)
        UtV = UtV.reshape(matrix_count * dense_width, -1)
        flat_V_tilde = V_tilde.reshape(matrix_count, -1)
        logdet += whitened.logdet
        traces += flat_V_tilde @ flat_V_tilde.T
        dense_products += UtV[: len(dense_products)] @ UtV.T
        if len(batch.columns):
            # Ũ′Ṽ_jṼ_kŨ = U′(Ṽ_jS)′(Ṽ_kS)U, so the sparse columns need not be whitened.
            VS = product(V_tilde, S)
            middles = product(VS[j], VS[k], transpose_left=True) if doubles else product(S, VS, transpose_left=True)
            reduced.add_sparse_products(batch, middles, products)

    products = products[:, : len(j)]
    by_matrix = dense_products.reshape(left_count, dense_width, matrix_count, dense_width)
    blocks = by_matrix[j, :, k]  # (pairs, c, c)
    dense_slots = reduced.slots[reduced.sparse_size :, reduced.sparse_size :]
    products[dense_slots] = (blocks.T + blocks.transpose(1, 2, 0)) / 2
    return Sums(logdet, traces, products)


def rows_of(batches: Sequence[SubjectBatch]) -> int:
    return sum(batch.size * len(batch.levels) for batch in batches)


def work_of(batches: Sequence[SubjectBatch], matrix_count: int) -> float:
    """The work of a pass with that many matrices for each subject, in the units of `Cost`."""
    m = matrix_count
    total = 0.0
    for batch in batches:
        n = batch.size
        c = batch.dense_width
        subjects = len(batch.levels)
        entries = len(batch.columns)
        work_a_subject = 8 * m * n**2 * (2 * n + c + 10) + n * (m * c) ** 2
        if batch.tangents is not None:
            work_a_subject += 150 * n**2
        sparse_work = (12 + m**2) * n * entries * (entries / subjects + c)
        total += subjects * work_a_subject + sparse_work
    return total
