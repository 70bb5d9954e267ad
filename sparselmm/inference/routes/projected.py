"""Ψ, its slopes and Λ from all of M = Z′𝒫Z, where the equations are few and R is a known matrix times σ².

𝒫 is the REML projection, and M is (q, q) for the q random effects. `route.py` defines a row, a move and the slopes.

Rescaling Σ changes no estimate, and multiplies Ψ by the same factor. So any move is a rescaling, at the rate Δσ²/σ²,
plus a move of G alone. Let A = [Z X]′R⁻¹[Z X] and G_j = ∂G/∂θ_j, and for a row ℓ′ let s be the random effects' part of
AΨℓ − ℓ. Along moves of G alone, the paper's Lemma 4 gives

    ∂(ℓ′Ψℓ)/∂θ_j = s′G_j s,    and    ℓ′Λℓ = s′(Σ_jk W_jk G_j M G_k) s,

where W is the covariance of the estimate of θ after the rescaling has been taken out. The rescaling adds its rate times
ℓ′Ψℓ to a slope, and nothing to Λ.

A row of random effects needs no solve, since its s is MGℓ − ℓ. Nothing here grows with the number of parameters.
G and each G_j have the relationships K between levels as a factor, so the code takes Ks once for them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows
from ...engine.few_equations import between_moves, closed_form_cost, suits_closed_form
from ...engine.random_covariance import mix_effects
from ...engine.score import Evaluation
from ...linalg.dense.tiled import multiply
from ...runtime.lazy import cached_property
from ...runtime.threads import on_threads, slices
from ...structures.base import Move
from .route import Route
from .solved import InChunks

_ROWS_AT_ONCE = 512
_STRIP = 512  # columns of a symmetric matrix
_OPERATIONS_AN_ENTRY = 300.0  # what BLAS could do in the time of the few passes over one entry of M


def _on_random_effects(evaluation: Evaluation, rows: Rows) -> bool:
    """Whether the rows are plain combinations of the random effects, with no fixed effect and no base subtracted."""
    last_column = evaluation.on_unknowns(rows).sparse.indices.max(initial=0)
    uses_fixed_effects = rows.dense.any() or last_column >= evaluation.covariance.size
    return type(rows) is Rows and not uses_fixed_effects


def projected_cost(evaluation: Evaluation, rows: Rows) -> float:
    """The operations of this route; infinite where it does not apply."""
    weighting = evaluation.weighting
    q = evaluation.covariance.size
    R_is_known = not len(weighting.places)
    rescales = evaluation.parameters.scalable or R_is_known
    if not (q and weighting.proportional and rescales) or weighting.eliminated or evaluation.engine.sampled:
        return np.inf
    cost_of_M = closed_form_cost(evaluation, evaluation.engine.cost)
    if np.isinf(cost_of_M) or not suits_closed_form(evaluation):
        return np.inf
    # The search has formed M already if it used the expected information with this 𝒫. Under ML, its 𝒫 is Σ⁻¹.
    search_used_this_projection = evaluation.engine.reml or not evaluation.fixed
    if search_used_this_projection and evaluation.has_cheap_expected:
        cost_of_M = 0.0
    cost_of_row = float(q) ** 2
    if not _on_random_effects(evaluation, rows):
        cost_of_row += 2 * evaluation.engine.cost.solve
    return cost_of_M + _OPERATIONS_AN_ENTRY * q**2 + len(rows) * cost_of_row


class Projected(Route):
    """Takes quadratic forms in each row's s. It gives no covariances between rows.

    `rates`, (r,), holds the relative change in R by each parameter. It is given only for an R that is not exactly a
    known matrix times σ², as in `folded.py`.
    """

    def __init__(self, evaluation: Evaluation, rows: Rows, root: np.ndarray, rates: np.ndarray | None = None) -> None:
        self.evaluation = evaluation
        self.covariance = evaluation.covariance
        self.rows = rows
        self.root = root
        self._needs_solves = not _on_random_effects(evaluation, rows)
        self._M = np.ascontiguousarray(evaluation.projection)
        self._rescaling = evaluation.parameters.scale_powers * evaluation.point.theta  # the move along which ΔΣ = Σ
        if rates is None:
            of_R = evaluation.weighting.places  # the place of σ², or none if R is known
            rates = np.zeros(len(root))
            rates[of_R] = 1 / self._rescaling[of_R]
        self._rates = rates

    @cached_property
    def _root_of_G_alone(self) -> np.ndarray:
        """`root`, with the rescaling taken out of each column, (r, directions)."""
        return self.root - np.outer(self._rescaling, self._rates @ self.root)

    def _s(self, rows: Rows) -> np.ndarray:
        """s for each of these rows, (q, rows)."""
        q = self.covariance.size
        L = self.evaluation.columns(rows)
        if self._needs_solves:
            return (self.evaluation.weighting.times(self.evaluation.solve(L)) - L)[:q]
        GL = np.array(self.covariance.related(L[:q]))
        for term in self.covariance:
            GL[term.rows] = mix_effects(term.matrix, GL[term.rows])
        if all(term.relationship.independent for term in self.covariance):  # Gℓ is then as sparse as ℓ
            return np.ascontiguousarray((sp.csr_matrix(GL.T) @ self._M).T) - L[:q]
        return multiply(self._M, GL) - L[:q]

    def _by_chunks(self, compute: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """`compute(s, Ks)` for all the rows, a chunk at a time. The last axis of its result must run over the rows."""

        def of_chunk(chunk: slice) -> np.ndarray:
            s = self._s(self.rows[chunk])
            return compute(s, self.covariance.related(s))

        return np.concatenate(on_threads(of_chunk, slices(len(self.rows), _ROWS_AT_ONCE)), axis=-1)

    @cached_property
    def psi(self) -> np.ndarray:
        """From the selected inverse, or by solves if some row has a pair of columns that it lacks."""
        if not self._needs_solves:
            psi = self.evaluation.variances(self.rows)
            if not np.isnan(psi).any():
                return psi
        return InChunks(self.evaluation, self.rows, self.root[:, :0]).psi

    @cached_property
    def slopes(self) -> np.ndarray:
        def of_G_alone(s: np.ndarray, Ks: np.ndarray) -> np.ndarray:
            by_parameter = np.zeros((len(self.root), s.shape[1]))
            for term in self.covariance:
                by_parameter[term.component.span] = term.quadratic_forms(s[term.rows], Ks[term.rows])
            return self._root_of_G_alone.T @ by_parameter

        return self._by_chunks(of_G_alone) + np.outer(self._rates @ self.root, self.psi)

    def along(self, move: Move) -> np.ndarray:
        rate = self._rates @ move.first
        of_G_alone = Move(move.first - rate * self._rescaling, move.second)

        def change(s: np.ndarray, Ks: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->j", s, self.covariance.changed(Ks, of_G_alone, len(s)))

        return self._by_chunks(change) + rate * self.psi

    @cached_property
    def lambda_(self) -> np.ndarray:
        middle = between_moves(self.covariance, self._M, self._root_of_G_alone @ self._root_of_G_alone.T)
        return self._by_chunks(lambda s, Ks: _quadratic_forms(middle, Ks))


def _quadratic_forms(symmetric: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """x′Sx for each column x. It uses only the lower triangle of S, by strips, and so does half the work of Sx."""
    forms = np.zeros(columns.shape[1])
    for strip in slices(len(symmetric), _STRIP):
        product = multiply(symmetric[strip, strip], columns[strip])
        if strip.start:
            multiply(symmetric[strip, : strip.start], columns[: strip.start], add_to=product, scale=2.0)
        forms += np.einsum("ij,ij->j", columns[strip], product)
    return forms
