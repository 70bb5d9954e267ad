"""Sparse Cholesky factors C = LL′: the determinant, solves and the selected inverse.

A `Factoriser` analyses a pattern once, and then gives a `Cholesky` for each set of values on it. The sparse head of the
factor is computed by the package's kernels. Eliminating it leaves a dense Schur complement, the `Tail`. Arguments and
results are in the original order of the columns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...runtime import settings
from ...runtime.threads import on_threads
from ..dense.tiled import dense_factor, dense_invert, dense_logdet, dense_solve, substitute
from .cholmod import Cholmod
from .ordering import SCATTER, Order, elimination_order
from .pattern import Pattern
from .substitution import backward, drain_slab, empty_slabs, fill_slab, forward
from .supernodal import factor_subtrees, update_later
from .symbolic import Symbolic
from .takahashi import gather_later, invert_subtrees
from .waves import Wave, Waves
from .whole_inverse import complete_inverse

# Equations that are nearly all tail are often asked for their whole inverse, so a modest one keeps S⁻¹.
_SHORT_HEAD = 0.25  # columns, for each of the tail
_KEPT_TAIL = 6000  # columns
_TALL = 200  # entries in the average column of the head, from which BLAS beats the solves


class Tail(Protocol):
    """The factored Schur complement S, which is what is left of the matrix once the head is eliminated."""

    logdet: float

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """S⁻¹ sides."""

    def invert(self, out: np.ndarray) -> None:
        """Write S⁻¹ into `out`, which is in Fortran's order."""


class _FactoredTail:
    """A `Tail` that holds the dense Cholesky factor of S."""

    def __init__(self, factor: np.ndarray) -> None:
        self.factor = factor
        self.logdet = dense_logdet(factor)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return dense_solve(self.factor, sides)

    def invert(self, out: np.ndarray) -> None:
        dense_invert(self.factor, out)


class Factoriser:
    """Analyses a pattern once, and factors any positive definite matrix on it.

    Attributes:
        order: The order of elimination, with its costs.
        symbolic: The layout of the factor's storage.
        schedule: How the head's work is shared among threads.
        backend: Who does `factor`'s arithmetic: "numba" or "cholmod".
    """

    def __init__(self, pattern: Pattern, order: Order | None = None, backend: str | None = None) -> None:
        self.order = order or elimination_order(pattern)
        self.symbolic = Symbolic(pattern, self.order)
        self.schedule = Waves(self.symbolic.supernodes)
        requested_backend = backend or settings.current().backend
        self.backend = "cholmod" if requested_backend == "cholmod" else "numba"
        self._cholmod: Cholmod | None = None

    def factor(self, values: np.ndarray) -> Cholesky:
        """The factor of the matrix with these values. Raises `LinAlgError` unless it is positive definite."""
        if self.backend == "cholmod" and len(values):
            if self._cholmod is None:
                self._cholmod = Cholmod(self.symbolic)
            store = self._cholmod.factor(values)
            return Cholesky(self, store, _FactoredTail(self.symbolic.tail_of(store)))
        return self.factor_with(values, lambda schur: _FactoredTail(dense_factor(schur)))

    def factor_with(self, values: np.ndarray, finish: Callable[[np.ndarray], Tail]) -> Cholesky:
        """Eliminate the head, and hand the lower triangle of the Schur complement to `finish`, which may overwrite it.

        That is the place to add what the pattern does not hold, such as a dense block.
        """
        store = np.zeros(self.symbolic.entries)
        store[self.symbolic.places] = values
        for wave in self.schedule.waves:
            self._eliminate(store, wave)
        return Cholesky(self, store, finish(self.symbolic.tail_of(store)))

    def _eliminate(self, store: np.ndarray, wave: Wave) -> None:
        """Factor one wave's supernodes, and then apply their updates to the later columns."""
        supernodes = self.symbolic.supernodes
        inner_rows = self.schedule.inner_rows

        def factor(members: np.ndarray) -> bool:
            return factor_subtrees(store, supernodes, members, inner_rows)

        def update(edges: np.ndarray) -> None:
            whole_band = edges[[0, -1]]
            update_later(store, supernodes, wave.short, inner_rows, whole_band)
            update_later(store, supernodes, wave.tall, inner_rows, edges)

        if not all(on_threads(factor, wave.tasks, wave.operations)):
            raise np.linalg.LinAlgError("the equations are not positive definite")
        on_threads(update, wave.bands)


class Cholesky:
    """One numeric factor: the head's columns of L in `store`, and the `tail`."""

    def __init__(self, solver: Factoriser, store: np.ndarray, tail: Tail) -> None:
        self.symbolic = solver.symbolic
        self.schedule = solver.schedule
        self.store = store
        self.tail = tail
        self._tail_inverse: np.ndarray | None = None  # S⁻¹, if `selected_inverse` has kept it

    def pivots(self) -> np.ndarray:
        """The squared diagonal of L, by original column. Only for a factor from `Factoriser.factor`."""
        return self.store[self.symbolic.diagonal[self.symbolic.rank]] ** 2

    def logdet(self) -> float:
        """log|C| = 2 Σ_j log L[j, j] over the head, plus log|S|."""
        head_diagonal = self.store[self.symbolic.diagonal[: self.symbolic.head]]
        return 2 * float(np.log(head_diagonal).sum()) + self.tail.logdet

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """C⁻¹ sides, for a vector or a matrix. Many sides at once cost much less each."""
        return self._substitute(sides, self.symbolic.rank, self.tail.solve, forward_first=True)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """L⁻ᵀ noise, which makes standard normal columns into draws with covariance C⁻¹.

        Only for a factor from `Factoriser.factor`.
        """
        tail_factor = self.symbolic.tail_of(self.store)

        def back_through_tail(tail_sides: np.ndarray) -> np.ndarray:
            return substitute(tail_factor, tail_sides, transposed=True)

        return self._substitute(noise, np.arange(len(noise)), back_through_tail, forward_first=False)

    def _substitute(
        self, sides: np.ndarray, places: np.ndarray, in_tail: Callable[[np.ndarray], np.ndarray], *, forward_first: bool
    ) -> np.ndarray:
        """Substitute forward through the head if `forward_first`, apply `in_tail`, and then substitute back.

        Row i of the sides starts at row `places[i]` of the factor. The result is in the original order.
        """
        symbolic = self.symbolic
        columns = sides[:, None] if sides.ndim == 1 else sides
        columns = np.require(columns, float, ["C", "W"])
        if len(columns) != len(places):
            raise ValueError(f"{len(columns)} rows cannot be solved with {len(places)} equations")
        solution = np.empty(columns.shape)
        if not solution.size:
            return solution.reshape(sides.shape)
        slabs = empty_slabs(*columns.shape)
        lanes = slabs.shape[2]
        head_entries = symbolic.entries - symbolic.tail**2
        operations = SCATTER * len(slabs) * head_entries

        def go_forward(index: int) -> None:
            fill_slab(slabs[index], columns, index * lanes, places)
            if forward_first and symbolic.head:
                forward(self.store, symbolic.supernodes, slabs[index])

        def go_back(index: int) -> None:
            if symbolic.head:
                backward(self.store, symbolic.supernodes, slabs[index])
            drain_slab(slabs[index], solution, index * lanes, symbolic.rank)

        on_threads(go_forward, range(len(slabs)), operations)
        if symbolic.tail:
            tail_rows = slabs[:, symbolic.head :].transpose(1, 0, 2)  # a view, (tail, slabs, lanes)
            tail_sides = np.ascontiguousarray(tail_rows).reshape(symbolic.tail, -1)
            tail_rows[:] = in_tail(tail_sides).reshape(tail_rows.shape)
            del tail_sides
        on_threads(go_back, range(len(slabs)), operations)
        return solution.reshape(sides.shape)

    def whole_inverse(self) -> np.ndarray:
        """All of C⁻¹. Its block for the tail is S⁻¹. The rest comes from dense products if the head is tall."""
        symbolic = self.symbolic
        S_inv = self._tail_inverse
        if S_inv is None:
            S_inv = np.empty((symbolic.tail, symbolic.tail), order="F")
            self.tail.invert(S_inv)
        head_entries = symbolic.entries - symbolic.tail**2
        if head_entries > _TALL * symbolic.head:
            in_factor_order = complete_inverse(symbolic, self.store, S_inv.T)
        else:
            in_factor_order = self._inverse_by_solves(S_inv.T)
        if np.array_equal(symbolic.rank, np.arange(len(symbolic.rank))):
            return in_factor_order
        return in_factor_order.take(symbolic.rank, axis=0).take(symbolic.rank, axis=1)

    def _inverse_by_solves(self, S_inv: np.ndarray) -> np.ndarray:
        """C⁻¹ in the order of the factor, with one solve for each column of the head."""
        head, tail = np.split(self.symbolic.order, [self.symbolic.head])
        unit_vectors = np.zeros((len(head) + len(tail), len(head)))
        unit_vectors[head, np.arange(len(head))] = 1
        head_columns = self.solve(unit_vectors)
        return np.block([[head_columns[head], head_columns[tail].T], [head_columns[tail], S_inv]])

    def selected_inverse(self) -> np.ndarray:
        """The entries of C⁻¹ on the pattern of C, as a flat array of values. `takahashi.py` gives the recurrence."""
        inverse = np.zeros(self.symbolic.entries)
        self.tail.invert(self.symbolic.tail_of(inverse))
        for wave in reversed(self.schedule.waves):
            self._invert(inverse, wave)
        if self.symbolic.head < _SHORT_HEAD * self.symbolic.tail and self.symbolic.tail <= _KEPT_TAIL:
            self._tail_inverse = self.symbolic.tail_of(inverse)
        return inverse[self.symbolic.places]

    def _invert(self, inverse: np.ndarray, wave: Wave) -> None:
        """Fill in the inverse on one wave's supernodes, given it on all later columns."""
        supernodes = self.symbolic.supernodes
        if len(wave.tall):
            # A supernode writes only to its own panel here, so threads take groups of supernodes, and not bands.
            edges = np.unique(np.concatenate(wave.bands))
            group_count = len(wave.bands)
            groups = [wave.tall[k::group_count].copy() for k in range(group_count)]

            def gather(members: np.ndarray) -> None:
                gather_later(self.store, inverse, supernodes, members, self.schedule.inner_rows, edges)

            on_threads(gather, groups)

        def invert(members: np.ndarray) -> None:
            invert_subtrees(self.store, inverse, supernodes, members, self.schedule.unsliced_rows)

        on_threads(invert, wave.tasks, wave.operations)
