"""Ψ exactly, Λ within a proven bound, and the slopes of Ψ approximately, for all the effects of a large registry.

`route.py` defines a row, a move and the slopes, and `engine/subjects/__init__.py` the reduced system.

Here the subjects are folded into R, as their covariance V, and the reduced system holds thousands of other effects,
such as the hospitals'. Finite differences would factor and invert it again for every parameter. But with so much data,
a move of one standard error changes V and G by very little:

- A row on one subject's effects keeps only the subject's own part of the change (`level_components.py`).
- A row on the reduced system takes V to change as a whole, which is a rescaling (`projected.py`).

The bound. √(ℓ′Λℓ) is the root mean square of the changes in a row's estimate along the directions. If the part of those
changes that is left out has a mean square of at most x, the triangle inequality gives

    |Λ − Λ_kept| ≤ 2 √(x Λ_kept) + x.

Let D = diag(G, V), and let ε² be the largest eigenvalue of Σ (D⁻¹ΔD)², summed over the directions. Since 𝒫 ≤ Σ⁻¹, any
row of the reduced system has ℓ′Λℓ ≤ ε² ℓ′Ψℓ. For a subject's row, x is therefore ε² times the part of its Ψ that comes
from the reduced system. For a row on the reduced system, x is ε² ℓ′Ψℓ, with the ε² of the part of ΔV that is not a
rescaling.

The slopes leave out the same changes, and the bound does not cover them.
"""

from __future__ import annotations

import numpy as np

from ...design.rows import Rows
from ...engine.few_equations import suits_closed_form
from ...engine.score import Evaluation
from ...engine.subjects.level_components import LevelComponents
from ...engine.subjects.subject_effects import rows_outside, within_levels
from ...engine.subjects.two_passes import TwoPassMarginal
from ...structures.base import Move
from .projected import Projected
from .route import Route
from .sampled import MSE_BOUND
from .selected import Selected
from .shared_work import SharedWork

_LARGEST_MOVES = 0.25  # of ε²: beyond it the bound would seldom hold, so the work is not begun


def folded_route(
    evaluation: Evaluation, rows: Rows, root: np.ndarray, shared: SharedWork, lambda_count: int
) -> Route | None:
    """The route of this module; None if it does not apply to these rows, or if its bound exceeds `MSE_BOUND`.

    The estimator adds Λ, and so its error, `lambda_count` times.
    """
    weighting = evaluation.weighting
    if not isinstance(weighting, TwoPassMarginal) or not evaluation.covariance.size or type(rows) is not Rows:
        return None
    size_of_G_moves = _size_of_G_moves(evaluation, root)
    if size_of_G_moves > _LARGEST_MOVES or not suits_closed_form(evaluation):
        return None
    outside = rows_outside(rows, weighting.form.span, weighting.form.width)
    if outside is None:
        return None
    route = Folded(evaluation, rows, root, shared, outside, size_of_G_moves, lambda_count)
    return route if np.all(route.lambda_error() <= MSE_BOUND * route.psi) else None


def _size_of_G_moves(evaluation: Evaluation, root: np.ndarray) -> float:
    """The ε² of G alone, for the terms of the reduced system. It is huge near a variance of zero."""
    largest = 0.0
    for term in evaluation.covariance:
        L_inv = term.root.inverse
        changes = np.tensordot(root[term.component.span].T, term.tangents, 1)
        relative = L_inv @ changes @ L_inv.T
        largest = max(largest, np.linalg.eigvalsh((relative @ relative).sum(0))[-1])
    return largest


class Folded(Route):
    """Each row lies within one subject, or is among those numbered `outside`, which use no subject's effects."""

    def __init__(
        self,
        evaluation: Evaluation,
        rows: Rows,
        root: np.ndarray,
        shared: SharedWork,
        outside: np.ndarray,
        size_of_G_moves: float,
        lambda_count: int = 1,
    ) -> None:
        weighting = evaluation.weighting
        assert isinstance(weighting, TwoPassMarginal)
        self._exact = Selected(evaluation, rows, root, shared)
        # After this rotation only the first few directions move V, so the pass over the subjects needs no others.
        self.root = root @ np.linalg.qr(root[weighting.places].T, mode="complete")[0]
        moves_of_V = self.root[:, : len(weighting.places)]
        rates = weighting.mean_rates(evaluation.traces)
        levels = LevelComponents(weighting, evaluation.whole_inverse, moves_of_V, rates @ moves_of_V)

        span = weighting.form.span
        self._psi = within_levels(rows, span, levels.psi)
        self._lambda = np.maximum(within_levels(rows, span, levels.lambda_), 0)
        self._slopes = np.zeros((self.root.shape[1], len(rows)))
        for slopes, blocks in zip(self._slopes, levels.slopes, strict=False):
            slopes[:] = within_levels(rows, span, blocks)
        size_of_moves = max(levels.size_of_moves, size_of_G_moves)
        # This is the x of the bound, for each row.
        left_out = size_of_moves * np.maximum(within_levels(rows, span, levels.through_reduced), 0)
        size_beyond_rates = levels.size_beyond_rates
        del levels  # It is large.

        if len(outside):
            reduced = Projected(evaluation, rows[outside], self.root, rates)
            self._psi[outside] = reduced.psi
            self._lambda[outside] = np.maximum(reduced.lambda_, 0)
            self._slopes[:, outside] = reduced.slopes
            left_out[outside] = size_beyond_rates * reduced.psi
        self._lambda_error = lambda_count * (2 * np.sqrt(left_out * self._lambda) + left_out)

    @property
    def psi(self) -> np.ndarray:
        return self._psi

    @property
    def slopes(self) -> np.ndarray:
        return self._slopes

    @property
    def lambda_(self) -> np.ndarray:
        return self._lambda

    def along(self, move: Move) -> np.ndarray:
        return self._exact.along(move)

    def lambda_error(self) -> np.ndarray:
        return self._lambda_error
