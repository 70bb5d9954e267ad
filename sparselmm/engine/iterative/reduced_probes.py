"""Probes for an iterative fit with independent residuals, which keep no array that has an entry for each row.

`../probes.py` defines a probe, a move, the outcomes y* = Zu + ε and their working variates t. `../solution.py` defines
U, A, τ̃ and 𝒫. `LINE` is the number of right-hand sides that the solver takes at once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...linalg.sparse.pattern import csr_arrays
from ...runtime.compiled import kernel
from ...runtime.simd import LINE, aligned_zeros, load_line, multiply_add, repeated_line, store
from ...structures.base import Move
from ..probes import Probes, Working, by_draw, signs

_SIGNS_OF_BYTES = 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)) - 1  # each byte's eight bits, as ±1


class ReducedProbes(Probes):
    """`Probes` in which every column x over the rows is represented by U′R⁻¹x.

    With R known up to its scale, x matters only through that product. So the "residuals" of these methods are U′R⁻¹ε,
    with one entry for each unknown.
    """

    def signs(self, stream: Sequence[int], draws: range) -> np.ndarray:
        """Random signs for the effects, and below them U′R⁻¹ε for ε = R^½ × random signs. At most `LINE` draws."""
        row_count = len(self.rows)
        generator = np.random.default_rng([*stream, draws.start, 1])
        row_bytes = np.frombuffer(generator.bytes(row_count), np.uint8)
        inverse_sds = self.space.weigh(self.space.colour(np.ones((row_count, 1))))[:, 0]
        indptr, indices, data = csr_arrays(self.rows.sparse)
        reduced = aligned_zeros(self.evaluation.size, LINE)
        _sum_signed_rows(indptr, indices, data, self.rows.dense, inverse_sds, row_bytes, _SIGNS_OF_BYTES, reduced)
        effect_signs = signs(self.noise_size - row_count, stream, draws)
        return np.vstack([effect_signs, reduced[:, : len(draws)]])

    def _coloured(self, noise: np.ndarray) -> np.ndarray:
        return noise

    def _fitted(self, effects: np.ndarray) -> np.ndarray:
        return self.evaluation.weighting.times(effects)

    def sides(self, residuals: np.ndarray) -> np.ndarray:
        return residuals

    def moved(self, residuals: np.ndarray, moves: Sequence[Move]) -> list[np.ndarray]:
        return [self.evaluation.weighting.moved(residuals, residuals, move) for move in moves]

    def working(self, noise: np.ndarray, moves: Sequence[Move]) -> Working:
        """The working variates of the outcomes y* that this noise gives, without forming them.

        Let e = R𝒫y* = ε − Uδ be the fitted residuals, where δ = τ̃ − τ. A move has ΔR = cR, so its variate is
        t = Ug + ce with g = ΔG U′R⁻¹e. Then, for the N rows,

            b = U′R⁻¹t = Ag + c U′R⁻¹e,
            t_j′R⁻¹t_k = g_j′b_k + c_j (e′R⁻¹U g_k + c_k e′R⁻¹e),
            e′R⁻¹e = N − δ′(U′R⁻¹ε + U′R⁻¹e),  because ε′R⁻¹ε = N for random signs.
        """
        outcomes = self.outcomes(noise)
        errors = self.errors(outcomes)
        Ut_e = outcomes.residuals - self._fitted(errors)  # U′R⁻¹e, (unknowns, draws)
        e_squares = len(self.rows) - np.einsum("id,id->d", errors, outcomes.residuals + Ut_e)
        del outcomes, errors

        g = self._shifts(Ut_e, moves)
        c = np.hstack(self.moved(np.ones((1, Ut_e.shape[1])), moves))
        b = self._fitted(g)
        b += np.hstack(self.moved(Ut_e, moves))
        Psi_b = self.evaluation.solve_roughly(b)

        by_move = (len(moves), -1)  # the draws are the last axis
        g = g.reshape(len(g), *by_move)
        c = c.reshape(1, *by_move)
        b = b.reshape(len(b), *by_move)
        Psi_b = Psi_b.reshape(len(Psi_b), *by_move)
        e_t = np.einsum("id,imd->md", Ut_e, g) + c * e_squares  # e′R⁻¹t, (1, moves, draws)
        return Working(g, b, Psi_b, lambda: by_draw(g, b) + by_draw(c, e_t))


@kernel
def _sum_signed_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    dense: np.ndarray,
    scales: np.ndarray,
    row_bytes: np.ndarray,
    signs_of_bytes: np.ndarray,
    out: np.ndarray,
) -> None:
    """out += U′ diag(scales) S, where each row of S holds the `LINE` signs of that row's byte."""
    first_dense = len(out) - dense.shape[1]
    for row in range(len(row_bytes)):
        row_signs = load_line(signs_of_bytes, LINE * np.int64(row_bytes[row]))
        for k in range(indptr[row], indptr[row + 1]):
            place = LINE * np.int64(indices[k])
            entry = repeated_line(scales[row] * data[k])
            store(out, place, multiply_add(entry, row_signs, load_line(out, place)))
        for column in range(dense.shape[1]):
            place = LINE * (first_dense + column)
            entry = repeated_line(scales[row] * dense[row, column])
            store(out, place, multiply_add(entry, row_signs, load_line(out, place)))
