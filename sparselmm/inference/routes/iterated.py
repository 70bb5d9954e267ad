"""Ψ for very many rows of an iterative fit, from simulated errors.

C̃ is the matrix of Henderson's equations as `engine/iterative/scaled_equations.py` scales them, and the sparse columns'
share of Ψ is S C̃⁻¹S′ for its scaling S.

If b has covariance C̃, the errors e = C̃⁻¹b have C̃⁻¹. The diagonal blocks of C̃ are I, so m = e − b is the mean of a
level's error given all the others, and only that part need be sampled (García-Cortés and others, 1995):

    C̃⁻¹ = 2I − C̃ + E(mm′).

Where C̃ has a dense part, its entries are not at hand, and m is e itself. The dense columns' share of Ψ is exact.

`route.py` defines a row ℓ′. Ω is diagonal, with 1 for each unknown whose m is e − b, and 0 for the others. In general,
then, C̃⁻¹ = 2Ω − ΩC̃Ω + E(mm′), with m = e − Ωb. With s′ = ℓ′S on the sparse columns,

    ℓ′Ψℓ = s′(2Ω − ΩC̃Ω)s + the mean of (s′m)² over the draws + the dense columns' share.

A draw is b = S′U′R⁻¹ε + V′(K⁻¹ ⊗ I)u, where U holds the sparse columns of [Z X], var(ε) = R and var(u) = K ⊗ I.
`scaled_equations.py` defines V.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ...design.rows import RowsLessBase
from ...engine.iterative.sampled_score import SampledEvaluation
from ...engine.iterative.scaled_equations import ROUGH, dense_rows
from ...errors import Error
from ...linalg.sparse.pattern import csr_arrays, first_not_below
from ...runtime.compiled import kernel
from ...runtime.lazy import cached_property
from ...runtime.progress import stage
from ...runtime.simd import LINE
from ...structures.base import Move
from .sampled import MSE_BOUND, Moments, Sampled

REPLICATES = 200
_SOLVER_BIAS = ROUGH**2  # relative; it is the whole error of an effect that nothing informs
_SHARE_OF_PSI_ERROR = 0.5  # that Λ's bound may reach: more draws for it would gain nothing
_MOST_SOLVED = 2000  # rows
_PSI_STREAM = 6  # With the user's seed, this keeps the draws for Ψ independent of all others.


class Iterated(Sampled):
    """`Sampled`, for an engine that has no selected inverse. Ψ (paper, equation 28) is then sampled too."""

    evaluation: SampledEvaluation

    @cached_property
    def _sampled_psi(self) -> tuple[np.ndarray, np.ndarray]:
        """Ψ, and its Monte Carlo standard error."""
        evaluation = self.evaluation
        factor = evaluation.factor
        probes = self.probes
        size = evaluation.sparse_size
        rows = sp.csr_matrix(self.rows.sparse @ factor.S)
        conditioned = np.ones(size)  # 1 where m = e − b, and 0 where m = e
        for term in factor.terms:
            conditioned[dense_rows(term)] = 0
        sums = Moments(0, np.zeros(1), np.zeros(1))
        count = max(self.sampling.replicates or REPLICATES, LINE)
        identities = [np.eye(term.width) for term in evaluation.covariance]
        for first in range(0, count, LINE):
            stage(f"Prediction errors: draw {first + 1} of {count}")
            draws = range(first, first + LINE)
            noise = probes.outcomes(probes.signs((self.sampling.seed, _PSI_STREAM), draws), identities)
            b = factor.S.T @ probes.sides(noise.residuals)[:size]
            b += factor.V.T @ factor.penalised(noise.effects[:size])
            del noise
            means = factor.solver.solve(b, ROUGH)
            b *= conditioned[:, None]
            means -= b
            sums.add(Moments.of(np.square(rows @ means)))
        known = np.empty(len(self.rows))
        factor.matrix.sort_indices()
        _known_part(*csr_arrays(rows), *csr_arrays(factor.matrix), conditioned, known)
        if isinstance(self.rows, RowsLessBase):
            known += evaluation.change_by_base(self.rows)
        sampled = np.maximum(known + sums.mean, 0)
        psi = sampled + evaluation.dense_variances(self.rows)
        psi_error = np.sqrt(sums.mean_variance) + _SOLVER_BIAS * sampled
        return psi, psi_error

    @property
    def psi(self) -> np.ndarray:
        return self._sampled_psi[0]

    def psi_error(self) -> np.ndarray:
        return self._sampled_psi[1]

    def _allowed(self) -> np.ndarray:
        return np.maximum(MSE_BOUND * self.psi, _SHARE_OF_PSI_ERROR * self.psi_error())

    def along(self, move: Move) -> np.ndarray:
        if len(self.rows) > _MOST_SOLVED:
            raise Error(
                "This estimator's correction for bias takes a solve for each prediction of an iterative fit. Use "
                "variance='mar' or 'kr'."
            )
        return super().along(move)


@kernel
def _known_part(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """ℓ′(2Ω − ΩC̃Ω)ℓ for each row, where Ω has the weights on its diagonal."""
    for row in range(len(out)):
        total = 0.0
        for a in range(starts[row], starts[row + 1]):
            left = values[a] * weights[columns[a]]
            low = np.int64(indptr[columns[a]])
            high = np.int64(indptr[columns[a] + 1])
            total += 2 * left * values[a]
            for b in range(starts[row], starts[row + 1]):
                k = first_not_below(indices, low, high, columns[b])
                if k < high and indices[k] == columns[b]:
                    total -= left * data[k] * values[b] * weights[columns[b]]
        out[row] = total
