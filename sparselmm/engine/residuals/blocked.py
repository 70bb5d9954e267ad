"""A block-diagonal R, with one block for each subject, as in an MMRM.

Subjects with one pattern of visits share the inverse of their block, and every derivative has a closed form. A *batch*
holds blocks of one size, in which a missed visit may stand as a row of zeros, called *padding* (`batches.py`).
`_BatchAt` does the algebra of one batch, and `_Blocks` adds the batches up.

As in `weighting.py`, U = [Z X y], R_j = ∂R/∂θ_j, and the engine asks for products with

    A = U′R⁻¹U,    A_j = U′R⁻¹R_jR⁻¹U,    A_jk = U′R⁻¹R_jR⁻¹R_kR⁻¹U.

The argument `vector` is the column v for which e = Uv holds the residuals. `solution.py` defines Ψ₀, Φ and 𝒫.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...design.model import Repeated
from ...design.rows import Gram, Rows
from ...linalg.dense.tiled import multiply
from ...runtime.lazy import cached_property
from ...structures.base import Move
from ..parameters import Parameters, Point
from .batches import PatternBatch, arrange, compressed
from .block_products import LARGE_BLOCK, SMALL_BLOCK, BlockPairs, inverse_and_root, times_blocks, triple_product
from .weighting import Inverse, ResidualForm, ResidualSquares, RowSpace, Weighting


class Blocked(ResidualForm):
    """The rows in batches, with the weights folded in.

    Attributes:
        batches: Each batch with its rows, which run block by block.
        pairs: Where their products fall in the sparse part of A. None if there are no sparse columns.
    """

    def __init__(self, parameters: Parameters, batches: list[tuple[PatternBatch, Rows]]) -> None:
        self.parameters = parameters
        self.batches = batches
        _, first_rows = batches[0]
        self.pairs = BlockPairs(batches) if first_rows.sparse.shape[1] else None
        self.cost = sum(len(rows) * (1500.0 + 200 * batch.size) for batch, rows in batches)
        self.cost += sum(
            len(batch.counts) * float(batch.size) ** 3 for batch, _ in batches if batch.size >= LARGE_BLOCK
        )
        self.costly_expected = any(batch.size >= LARGE_BLOCK for batch, _ in batches)

    @classmethod
    def of(cls, parameters: Parameters, layout: Repeated, rows: Rows) -> Blocked:
        model = parameters.model
        if model.weights is not None:
            rows = rows.scaled(np.sqrt(model.weights))
        batches = arrange(model, layout, parameters.residual)
        if rows.sparse.shape[1]:
            return cls(parameters, [(batch, batch.gather(rows)) for batch in batches])
        return cls(parameters, [compressed(batch, rows.dense) for batch in batches])

    def entries(self) -> sp.csr_matrix:
        return self.pairs.entries if self.pairs else sp.csr_matrix((0, 0))

    def at(self, point: Point) -> Weighting:
        return _Blocks(self, point)

    @cached_property
    def rows(self) -> Rows:
        """The rows of all the batches, in their order."""
        by_batch = [rows for _, rows in self.batches]
        if len(by_batch) == 1:
            return by_batch[0]
        sparse = sp.vstack([rows.sparse for rows in by_batch], "csr")
        dense = np.vstack([rows.dense for rows in by_batch])
        return Rows(sparse, dense)


class _BatchAt:
    """One batch at one point.

    A block-diagonal matrix is given by one block for each pattern, (patterns, size, size), or by one for them all.

    Attributes:
        layout: Its blocks and their patterns.
        rows: Its rows of U, block by block.
        size: The number of rows in a block.
        span: Where the parameters of its structure stand among those of R.
        shares_visits: Whether all its patterns are padded to the same visits, and so have the same R_j.
        inverse: R⁻¹, which is zero on the padding.
        root: The Cholesky factor of R.
        logdet: log|R| over all its subjects.
        weighted_dense: R⁻¹ times the dense columns.
    """

    def __init__(self, batch: PatternBatch, rows: Rows, point: Point, first_place: int) -> None:
        self.layout = batch
        self.rows = rows
        self.size = batch.size
        self.structure = batch.component.structure
        span = batch.component.span
        self.theta = point.theta[span]
        self.span = slice(span.start - first_place, span.stop - first_place)
        self.shares_visits = len(batch.positions) == 1

        if self.size >= LARGE_BLOCK and self.structure.spatial and point.move is None and batch.present.all():
            # The derivatives are needed anyway, and a field's entries are slow to work out again.
            R = np.tensordot(self._rescaling, self.tangents, 1)
            self.inverse, self.root = inverse_and_root(np.broadcast_to(R, (len(batch.present), *R.shape[1:])))
        else:
            # Padding is given unit variance so that the block can be inverted, and no weight afterwards.
            is_real = batch.present[:, :, None] & batch.present[:, None, :]
            R = np.where(is_real, batch.component.entries(point, *batch.grid), np.eye(self.size, dtype=bool))
            self.inverse, self.root = inverse_and_root(R)
            self.inverse *= is_real
        del R  # a field's block is large
        half_logdets = np.log(self.root.diagonal(axis1=1, axis2=2)).sum(1)
        self.logdet = 2 * float(batch.counts @ half_logdets)
        self.weighted_dense = self.weigh(rows.dense)

    @property
    def _rescaling(self) -> np.ndarray:
        """The direction δ of the parameters that only rescales R, so that R = Σ δ_j R_j by Euler's theorem."""
        return self.theta * [kind.scale_power for kind in self.structure.kinds]

    @property
    def _on_one_small_grid(self) -> bool:
        """Whether a table over all pairs of visits serves every pattern, and is small."""
        return self.shares_visits and self.size <= SMALL_BLOCK

    def apply(self, matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A block-diagonal matrix times the columns."""
        return times_blocks(matrices, self.layout.pattern, columns)

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        """R⁻¹ times the columns."""
        return self.apply(self.inverse, columns)

    def by_block(self, columns: np.ndarray) -> np.ndarray:
        """The columns with each block's rows end to end, (blocks, size × columns)."""
        return columns.reshape(len(self.layout.pattern), -1)

    def weighted_products(self, columns: np.ndarray) -> np.ndarray:
        """U′R⁻¹ times the columns."""
        if self.rows.sparse.shape[1]:
            return self.rows.transposed_times(self.weigh(columns))
        if self.size >= LARGE_BLOCK:
            return multiply(self.weighted_dense.T, columns)
        return self.weighted_dense.T @ columns

    def weighted_rows_times(self, vectors: np.ndarray) -> np.ndarray:
        """R⁻¹UM, where M is `vectors`."""
        if self.size >= LARGE_BLOCK and not self.rows.sparse.shape[1]:
            return multiply(self.weighted_dense, vectors)
        return self.weigh(self.rows @ vectors)

    @cached_property
    def tangents(self) -> np.ndarray:
        """R_j, (parameters, patterns or 1, size, size)."""
        return self.layout.tangents_at(self.theta)

    def change(self, move: Move) -> np.ndarray:
        """The change ΔR that the move makes."""
        span = self.layout.component.span
        if move.second is None:
            return np.tensordot(move.first[span], self.tangents, 1)
        return self.structure.change(self.theta, move[span], *self.layout.grid)

    def _suits_whole_products(self, vectors: np.ndarray) -> bool:
        """Whether the blocks are large and the vectors so many that it is quicker to form A_j and A_jk themselves."""
        is_large_and_dense = self.size >= LARGE_BLOCK and not self.rows.sparse.shape[1] and self.layout.present.all()
        return bool(is_large_and_dense and 2 * vectors.shape[1] > len(vectors))

    def _for_each_parameter(self, of_parameter: Callable[[int], np.ndarray], of_rescaling: np.ndarray) -> np.ndarray:
        """Some linear function of R_j, for each j. Its value at R itself, `of_rescaling`, spares the work for one j."""
        delta = self._rescaling
        spared = int(np.argmax(np.abs(delta)))
        values = np.zeros((len(delta), *of_rescaling.shape))
        for j in range(len(delta)):
            if j != spared:
                values[j] = of_parameter(j)
        values[spared] = (of_rescaling - np.tensordot(delta, values, 1)) / delta[spared]
        return values

    @cached_property
    def _variates(self) -> np.ndarray:
        """T_j = R_jR⁻¹U for dense columns, (parameters, rows, columns). A_j = U′R⁻¹T_j and A_jk = T_j′R⁻¹T_k."""
        return self._for_each_parameter(lambda j: self.apply(self.tangents[j], self.weighted_dense), self.rows.dense)

    def first(self, vectors: np.ndarray) -> np.ndarray:
        """A_j M = (R⁻¹U)′ R_j (R⁻¹UM) for each j, where M is `vectors`."""
        if self._suits_whole_products(vectors):
            return np.array([multiply(self.weighted_products(T_j), vectors) for T_j in self._variates])
        weighted = self.weighted_rows_times(vectors)
        all_dense = not self.rows.sparse.shape[1]
        many_parameters = len(self.tangents) >= self.size
        if not (self._on_one_small_grid and all_dense and many_parameters):
            return np.array([self.weighted_products(self.apply(R_j, weighted)) for R_j in self.tangents])

        # It is then quicker to sum over the blocks once, for every pair of visits, and to apply each R_j to the sums.
        by_visit_pair = self.by_block(self.weighted_dense).T @ self.by_block(weighted)
        by_visit_pair = by_visit_pair.reshape(self.size, len(vectors), self.size, -1)
        return np.tensordot(self.tangents[:, 0], by_visit_pair, ((1, 2), (0, 2)))

    def sandwiched(self, vectors: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """U′R⁻¹ `middle` R⁻¹U M, where M is `vectors`."""
        return self.weighted_products(self.apply(middle, self.weighted_rows_times(vectors)))

    def second(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weights[j, k] A_jk M, where M is `vectors`. Large blocks are applied to M, and never to each other."""
        if self.size < LARGE_BLOCK:
            return self.sandwiched(vectors, self.paired(weights))
        if self._suits_whole_products(vectors):
            T = self._variates
            Rinv_T = self._for_each_parameter(lambda k: self.weigh(T[k]), self.weighted_dense)
            mixed = np.tensordot(weights, Rinv_T, 1)
            width = len(vectors)
            return multiply(multiply(T.reshape(-1, width).T, mixed.reshape(-1, width)), vectors)
        weighted = self.weighted_rows_times(vectors)
        total = np.zeros(weighted.shape)
        for R_j, weights_j in zip(self.tangents, weights, strict=True):
            mixed_j = np.tensordot(weights_j, self.tangents, 1)
            total += self.apply(R_j, self.weigh(self.apply(mixed_j, weighted)))
        return self.weighted_products(total)

    def paired(self, weights: np.ndarray) -> np.ndarray:
        """Σ weights[j, k] R_j R⁻¹ R_k."""
        mixed = np.tensordot(weights, self.tangents, 1)  # Σ_k weights[j, k] R_k, for each j
        if self._on_one_small_grid:
            # table[a, b, c, d] = Σ_j R_j[a, b] mixed_j[c, d], which is then summed against each pattern's R⁻¹[b, c].
            table = np.tensordot(self.tangents[:, 0], mixed[:, 0], (0, 0))
            return np.tensordot(self.inverse, table, ((1, 2), (1, 2)))
        total = np.zeros(1)
        for R_j, mixed_j in zip(self.tangents, mixed, strict=True):
            total = total + R_j @ self.inverse @ mixed_j
        return total

    def residual_outer_products(self, vector: np.ndarray) -> np.ndarray:
        """The blocks of R⁻¹e e′R⁻¹ for the residuals e = Uv, summed by pattern."""
        weighted = self.by_block(self.weigh(self.rows @ vector))
        return self.layout.by_pattern(weighted[:, :, None] * weighted[:, None, :])

    def squares(self, vector: np.ndarray) -> ResidualSquares:
        """With B = R⁻¹ee′R⁻¹, v′A_j v = tr(BR_j), and v′A_jk v = tr(BR_jR⁻¹R_k).

        For large blocks they come from the columns t_j = R_jR⁻¹e, as e′R⁻¹t_j and t_j′R⁻¹t_k.
        """
        if self.size < LARGE_BLOCK:
            B = self.residual_outer_products(vector)
            return ResidualSquares(self.traces(B), self.double_traces(B))
        weighted = self.weighted_rows_times(vector)
        variates = np.hstack([self.apply(R_j, weighted) for R_j in self.tangents])
        return ResidualSquares(weighted[:, 0] @ variates, variates.T @ self.weigh(variates))

    def dense_leverages(self, Phi: np.ndarray) -> np.ndarray:
        """The diagonal blocks of (R⁻¹U) Φ (R⁻¹U)′, summed by pattern, where all the columns of U are dense."""
        by_block = (-1, self.size, len(Phi))
        lefts = multiply(self.weighted_dense, Phi).reshape(by_block)
        rights = self.weighted_dense.reshape(by_block)
        leverages = np.zeros(self.inverse.shape)
        for number, left, right in zip(self.layout.pattern, lefts, rights, strict=True):
            multiply(left, right.T, add_to=leverages[number])
        return leverages

    def pooled(self, matrices: np.ndarray) -> np.ndarray:
        """The patterns' matrices, added together if the patterns have the same R_j."""
        if self.shares_visits and len(matrices) > 1:
            return matrices.sum(0, keepdims=True)
        return matrices

    def traces(self, B: np.ndarray) -> np.ndarray:
        """Σ tr(B R_j) over the patterns, for each j."""
        return self.tangents.reshape(len(self.tangents), -1) @ self.pooled(B).ravel()

    def double_traces(self, B: np.ndarray) -> np.ndarray:
        """Σ tr(B R_j R⁻¹ R_k) over the patterns, for each j and k."""
        if self.size >= LARGE_BLOCK and self.layout.present.all():
            return self._for_each_parameter(
                lambda j: self.traces(triple_product(B, self.tangents[j], self.inverse)), self.traces(B)
            )
        if not self._on_one_small_grid:
            return np.array([self.traces(triple_product(B, R_j, self.inverse)) for R_j in self.tangents])
        # table[(b, c), (a, d)] = Σ B[a, b] R⁻¹[c, d] over the patterns.
        table = np.tensordot(B, self.inverse, (0, 0)).transpose(1, 2, 0, 3).reshape(self.size**2, -1)
        flat_tangents = self.tangents.reshape(len(self.tangents), -1)
        return flat_tangents @ table @ flat_tangents.T


class _BlockRows:
    """A `RowSpace` on the padded rows."""

    def __init__(self, rows: Rows, batches: list[_BatchAt]) -> None:
        self.rows = rows
        self.batches = batches
        self._boundaries = np.cumsum([len(batch.rows) for batch in batches])[:-1]

    def _apply(self, matrices_of: Callable[[_BatchAt], np.ndarray], columns: np.ndarray) -> np.ndarray:
        products = []
        for batch, batch_columns in zip(self.batches, np.split(columns, self._boundaries), strict=True):
            products.append(batch.apply(matrices_of(batch), batch_columns))
        return np.concatenate(products) if len(products) > 1 else products[0]

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        return self._apply(lambda batch: batch.inverse, columns)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        return self._apply(lambda batch: batch.root, noise)

    def changed(self, columns: np.ndarray, move: Move) -> np.ndarray:
        return self._apply(lambda batch: batch.change(move), columns)


class _Blocks(Weighting):
    """R at one point. Every result is a sum over the batches."""

    def __init__(self, form: Blocked, point: Point) -> None:
        self.form = form
        span = form.parameters.residual_span
        self.places = np.arange(span.start, span.stop)
        self.count = len(self.places)
        self.batches = [_BatchAt(batch, rows, point, span.start) for batch, rows in form.batches]
        self.logdet = sum(batch.logdet for batch in self.batches)

        sparse = form.pairs.products([batch.inverse for batch in self.batches]) if form.pairs else form.entries()
        dense_columns = self._sum(lambda batch: batch.rows.transposed_times(batch.weighted_dense))
        sparse_size = sparse.shape[0]
        self.gram = Gram(sparse, dense_columns[:sparse_size], dense_columns[sparse_size:])
        self._latest_leverages: tuple[np.ndarray, list[np.ndarray]] | None = None

    def _sum(self, of_batch: Callable[[_BatchAt], np.ndarray]) -> np.ndarray:
        total = of_batch(self.batches[0])
        for batch in self.batches[1:]:
            total = total + of_batch(batch)
        return total

    def row_space(self) -> RowSpace | None:
        """Without sparse columns the rows were compressed, and the real ones are not at hand."""
        return _BlockRows(self.form.rows, self.batches) if self.form.pairs else None

    def residual_products(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        product = np.zeros(vector.shape)
        square = 0.0
        for batch in self.batches:
            residuals = batch.rows @ vector
            product += batch.weighted_products(residuals)
            square += float(np.vdot(residuals, batch.weigh(residuals)))
        return product, square

    def first(self, vectors: np.ndarray, product: np.ndarray) -> np.ndarray:
        out = np.zeros((self.count, *vectors.shape))
        for batch in self.batches:
            out[batch.span] += batch.first(vectors)
        return out

    def second(self, vectors: np.ndarray, product: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._sum(lambda batch: batch.second(vectors, weights[batch.span, batch.span]))

    def moved(self, vectors: np.ndarray, product: np.ndarray, move: Move) -> np.ndarray:
        return self._sum(lambda batch: batch.sandwiched(vectors, batch.change(move)))

    def squares(self, vector: np.ndarray, square: float) -> ResidualSquares:
        single = np.zeros(self.count)
        double = np.zeros((self.count, self.count))
        for batch in self.batches:
            of_batch = batch.squares(vector)
            single[batch.span] += of_batch.single
            double[batch.span, batch.span] += of_batch.double
        return ResidualSquares(single, double)

    def _leverages(self, inverse: Inverse) -> list[np.ndarray]:
        """For each batch, the diagonal blocks of H = R⁻¹UΨU′R⁻¹, summed by pattern. Those of the latest Ψ are kept."""
        latest = self._latest_leverages
        if latest is not None and latest[0] is inverse.dense_inverse:
            return latest[1]

        # The blocks of UΨU′ have one part from Ψ − Ψ₀, which has low rank, and one from Ψ₀.
        pairs = self.form.pairs
        from_Psi0 = pairs.sums(inverse.on_pattern(pairs.entries)) if pairs else None
        leverages = []
        for number, batch in enumerate(self.batches):
            if from_Psi0 is None and batch.size >= LARGE_BLOCK:
                leverages.append(batch.dense_leverages(inverse.dense_inverse))
                continue
            U_Psi_Ut = batch.layout.by_pattern(inverse.dense_blocks(batch.rows, batch.size))
            if from_Psi0 is not None:
                U_Psi_Ut += from_Psi0[number]
            leverages.append(triple_product(batch.inverse, U_Psi_Ut, batch.inverse))
        self._latest_leverages = (inverse.dense_inverse, leverages)
        return leverages

    def _projections(self, inverse: Inverse, multiple: float = 1.0) -> list[tuple[_BatchAt, np.ndarray]]:
        """Each batch with the diagonal blocks of R⁻¹ − `multiple` × H, summed by pattern. By default that is 𝒫."""
        projections = []
        for batch, H in zip(self.batches, self._leverages(inverse), strict=True):
            counts = batch.layout.counts[:, None, None]
            projections.append((batch, counts * batch.inverse - multiple * H))
        return projections

    def traces(self, inverse: Inverse) -> np.ndarray:
        out = np.zeros(self.count)
        for batch, P in self._projections(inverse):
            out[batch.span] += batch.traces(P)
        return out

    def curvature(self, inverse: Inverse, vector: np.ndarray) -> np.ndarray:
        """tr((𝒫 − R⁻¹ee′R⁻¹) ∂²R/∂θ_j∂θ_k). The first factor is the deviance's gradient by the entries of R."""
        out = np.zeros((self.count, self.count))
        for batch, P in self._projections(inverse):
            gradient = batch.pooled(P - batch.residual_outer_products(vector))
            out[batch.span, batch.span] += batch.structure.curvature(batch.theta, gradient, *batch.layout.grid)
        return out

    def expected(self, inverse: Inverse) -> np.ndarray:
        """½ tr(𝒫R_j𝒫R_k), where tr(𝒫R_j𝒫R_k) = tr((R⁻¹ − 2H) R_jR⁻¹R_k) + tr(A_jΨA_kΨ).

        H is as in `_leverages`.
        """
        traces = np.zeros((self.count, self.count))
        Psi = inverse.whole_inverse
        for batch, B in self._projections(inverse, multiple=2.0):
            traces[batch.span, batch.span] += batch.double_traces(B)
        if Psi.any():
            A_Psi = self.first(Psi, Psi)  # This form does not read its `product`.
            traces += np.tensordot(A_Psi, A_Psi, ((1, 2), (2, 1)))
        return (traces + traces.T) / 4
