"""Ψ, and the main parts of its slopes and of Λ, for the effects of every eliminated subject, in one pass.

The symbols are those of `subject_effects.py`, and R is σ²I. A subject's effects are ũ = Ke, where the residuals e have
the covariance V − Q, with Q = UΨ_reduced U′. Along a direction of θ that changes G₀ by ΔG₀ and V by ΔV,

    Δũ = ΔK e − KU Δτ̃,    where ΔK = ΔG₀Z′V⁻¹ − K ΔV V⁻¹.

The first term belongs to the subject alone. The second is the subject's share of a change in the reduced system's
estimates, and is left out here; `inference/routes/folded.py` bounds what that does. Then, summing over the directions,

    Ψ = G₀ − KZG₀ + KQK′,    Λ = Σ ΔK (V − Q) ΔK′.

The slope of Ψ along a direction takes Q to change as a whole, at a given rate ρ:

    ΔΨ = ΔG₀ − KZΔG₀ − ΔK V K′ + ΔK Q K′ + K Q ΔK′ + ρ KQK′.

The code works with whitened rows, for which S V S′ = I: Z̃ = SZ, Q̃ = SQS′, ΔṼ = S ΔV S′ and K̃ = KS⁻¹ = G₀Z̃′. The
tilde of ũ and τ̃ only marks an estimate.

`inference/mse_components.py` defines Λ. The directions are the columns of a root of W, the covariance of θ̂.
"""

from __future__ import annotations

import numpy as np

from ...runtime.threads import on_threads
from .lanes import product, times
from .subject_batches import SubjectBatch
from .subject_effects import gains_of
from .two_passes import TwoPassMarginal
from .whitened import Whitened


class LevelComponents:
    """One (d, d) block of each quantity for each level. Only a block's symmetric part has a meaning.

    `psi_reduced` is all of Ψ_reduced, the k columns of `moves` are the directions, and `rates` holds their ρ.

    Attributes:
        psi, lambda_: (levels, d, d).
        through_reduced: (levels, d, d). KQK′, the part of Ψ that comes from the reduced system.
        slopes: (k, levels, d, d).
        size_of_moves: A bound, for every subject, on the eigenvalues of Σ ΔṼ², summed over the directions. It
            serves as the ε² of `folded.py` for V.
        size_beyond_rates: The same for Σ (ΔṼ − ρI)².
    """

    def __init__(
        self, weighting: TwoPassMarginal, psi_reduced: np.ndarray, moves: np.ndarray, rates: np.ndarray
    ) -> None:
        form = weighting.form
        self._psi_reduced = psi_reduced
        self._rates = rates
        self._combinations = form.combinations(weighting.point, moves.T)
        G0 = self._combinations.random[0]
        shape = ((form.span.stop - form.span.start) // len(G0), *G0.shape)
        self.psi = np.empty(shape)
        self.lambda_ = np.empty(shape)
        self.through_reduced = np.empty(shape)
        self.slopes = np.empty((len(rates), *shape))
        sizes = on_threads(self._fill, form.subjects.batches, form.cost)

        # In the rows that hold no effect of a subject (see `Leftover`), ΔṼ is Δσ²/σ² times I.
        of_leftover = self._combinations.identity[1:] / self._combinations.identity[0]
        sizes.append((float(np.sum(of_leftover**2)), float(np.sum((of_leftover - rates) ** 2))))
        self.size_of_moves, self.size_beyond_rates = np.max(sizes, axis=0)

    def _fill(self, batch: SubjectBatch) -> tuple[float, float]:
        """Fill in one batch's levels, and return its two sizes."""
        G0 = self._combinations.random[0]
        dG0 = self._combinations.random[1:]  # (k, d, d)
        rates = self._rates[:, None, None, None]
        whitened = Whitened.of(batch, self._combinations)
        S = whitened.S
        dV_tilde = whitened.V_tilde[1:]  # (k, n, n, L)
        Z_tilde = product(S, batch.z)
        Q_tilde = times(product(S, batch.around(self._psi_reduced)), S, False, True)

        Kt = G0 @ Z_tilde  # K̃′, (n, d, L)
        Z_dG0 = dG0[:, None] @ Z_tilde  # (k, n, d, L)
        dKt = Z_dG0 - product(dV_tilde, Kt)
        Q_Kt = product(Q_tilde, Kt)
        KQKt = product(Kt, Q_Kt, transpose_left=True)

        slopes = dG0[..., None] + rates * KQKt
        slopes -= product(Kt, Z_dG0, transpose_left=True)
        slopes -= product(dKt, Kt - 2 * Q_Kt, transpose_left=True)
        lambda_ = product(dKt, dKt - product(Q_tilde, dKt), transpose_left=True).sum(0)
        _, conditional = gains_of(S, batch.z, G0, whitened.residual)

        self.psi[batch.levels] = (conditional + KQKt).T
        self.lambda_[batch.levels] = lambda_.T
        self.through_reduced[batch.levels] = KQKt.T
        self.slopes[:, batch.levels] = slopes.transpose(0, 3, 2, 1)
        beyond_rates = dV_tilde - rates * whitened.V_tilde[0]
        return _largest_trace_of_squares(dV_tilde), _largest_trace_of_squares(beyond_rates)


def _largest_trace_of_squares(matrices: np.ndarray) -> float:
    """The greatest Σ_k tr(M_k²) of any subject, for symmetric matrices (k, n, n, L). It bounds the eigenvalues."""
    return float(np.einsum("kabs,kabs->s", matrices, matrices).max())
