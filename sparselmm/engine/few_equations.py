"""Closed forms for equations so few that all of Ψ can be held. Their cost does not grow with the parameters.

With A = U′R⁻¹U and H = I − ΨA, one has 𝒫U = R⁻¹UH and M = U′𝒫U = AH. Every trace over the N rows is then one over
the equations. Subscripts mark G_j = ∂G/∂θ_j, A_j = U′R⁻¹R_jR⁻¹U and A_jk = U′R⁻¹R_jR⁻¹R_kR⁻¹U. `solution.py` defines U,
𝒫 and `size`, and q is the number of random effects.

A term's part of G is K ⊗ G₀, with d effects a level. `inference/mse_components.py` defines Λ, W and 𝔠. Beside a
matrix over all the equations, G_j is padded with zeros. R is `proportional` if it is a known matrix times at most one
parameter, and it takes *straight moves* if its form can give R + ΔR for any `Move` (`residuals/weighting.py`).
"""

from __future__ import annotations

import itertools

import numpy as np

from ..linalg.dense.tiled import multiply
from ..runtime.limits import has_room
from ..structures.base import Move
from .equations.factor import Cost
from .random_covariance import RandomCovariance, TermCovariance
from .solution import Solution

MOST_EQUATIONS = 8000
_MATRICES = 10  # square ones, that are held at once
_MOST_CANCELLATION = 1e4  # of A − AΨA, whose relative error is about the square of this times the machine's


def closed_form_cost(solution: Solution, cost: Cost) -> float:
    """The work of solving for all of Ψ and of multiplying square matrices; infinite if they are too large."""
    size = solution.size
    if size > MOST_EQUATIONS or not has_room(8.0 * _MATRICES * size**2):
        return np.inf
    products = 2
    if not solution.weighting.proportional:
        products += 3 * len(solution.weighting.places)
    return size * cost.solve + products * float(size) ** 3


def suits_closed_form(solution: Solution) -> bool:
    """Whether no K has parameters, R takes straight moves, and no effect is so well known that rounding spoils M.

    A term's cancellation in M = A − AΨA is gauged by its largest diagonal entry of A, times tr(G₀), times the mean
    diagonal entry of K.
    """
    if solution.factor is None:
        return False
    if any(term.varying for term in solution.covariance) or not solution.weighting.straight_moves:
        return False
    gram = solution.weighting.gram
    information = gram.scale * gram.sparse.diagonal()
    return all(
        information[term.rows].max() * term.matrix.trace() * term.relationship.newcomer() < _MOST_CANCELLATION
        for term in solution.covariance
    )


def blocks(matrix: np.ndarray, left: TermCovariance, right: TermCovariance) -> np.ndarray:
    """Two terms' part of a matrix, as (pairs of effects, pairs of levels)."""
    part = matrix[left.rows, right.rows].reshape(-1, left.width, len(right.term.levels), right.width)
    return part.transpose(1, 3, 0, 2).reshape(left.width * right.width, -1)


def _H(solution: Solution) -> np.ndarray:
    """The random effects' columns of H = I − ΨA, (size, random effects)."""
    q = solution.covariance.size
    return np.eye(solution.size, q) - multiply(solution.whole_inverse, solution.weighting.gram.whole[:, :q])


def projection_by_products(solution: Solution) -> np.ndarray:
    """The random effects' part of M = AH, for any model."""
    return multiply(solution.weighting.gram.whole[: solution.covariance.size], _H(solution))


def expected_in_closed_form(solution: Solution, traces: np.ndarray, M: np.ndarray | None) -> np.ndarray:
    """The expected information ½ tr(𝒫Σ_j𝒫Σ_k), (r, r), given the `traces` tr(𝒫Σ_j).

    That is ½ tr(G_j M G_k M) for two parameters of G, and ½ tr(G_j H′A_k H) for one of G and one of R.
    If R is `proportional`, the random effects' part of M is all that is needed, and it must be given.
    """
    weighting = solution.weighting
    covariance = solution.covariance
    q = covariance.size
    if M is None:
        H = _H(solution)
        M = multiply(weighting.gram.whole[:q], H)
    KM = covariance.related(M)

    information = np.zeros((len(traces), len(traces)))
    for number, left in enumerate(covariance):
        for right in covariance.terms[: number + 1]:
            block = between_terms(KM, left, right)
            information[left.component.span, right.component.span] = block
            information[right.component.span, left.component.span] = block.T
    if weighting.proportional:
        _add_proportional(information, solution, traces)
        return information

    of_R = weighting.places
    if q:
        KHt = covariance.related(H.T)
        for place, AkH in zip(of_R, weighting.first(H, H), strict=True):
            for term in covariance:
                with_term = term.contracted(_traces_by_effect(term, KHt, AkH), []) / 2
                information[place, term.component.span] = with_term
                information[term.component.span, place] = with_term
    information[of_R[:, None], of_R] = weighting.expected(solution)
    return information


def between_terms(KM: np.ndarray, left: TermCovariance, right: TermCovariance) -> np.ndarray:
    """½ tr(G_j M G_k M) for each parameter j of one term and k of another.

    The sums over levels are taken once, for every four effects, and then weighted by the entries of ∂G₀.
    """
    of_KM = blocks(KM, left, right)
    is_symmetric = left.relationship.independent and right.relationship.independent
    sums = of_KM @ (of_KM if is_symmetric else blocks(KM.T, left, right)).T
    sums = sums.reshape(left.width, right.width, left.width, right.width).transpose(0, 2, 1, 3)
    left_tangents = left.tangents.reshape(len(left.tangents), -1)
    right_tangents = right.tangents.reshape(len(right.tangents), -1)
    return left_tangents @ sums.reshape(left.width**2, -1) @ right_tangents.T / 2


def _traces_by_effect(term: TermCovariance, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each two effects of a term, the trace over its levels of `left @ right`, (d, d)."""
    size = len(right)
    rows = left[term.rows].reshape(-1, term.width, size)
    columns = right[:, term.rows].reshape(size, -1, term.width)
    return np.einsum("lap,plb->ab", rows, columns, optimize=True)


def _add_proportional(information: np.ndarray, solution: Solution, traces: np.ndarray) -> None:
    """Fill in the last row and column, for the σ² of R = σ²R₀, from the others.

    σ²R₀ is Σ less ZGZ′, and 𝒫Σ𝒫 = 𝒫. So σ² I[j, σ²] = ½ tr(𝒫Σ_j) − Σ_k I[j, k] δ_k. Here I is the
    information, and δ is the change of θ for which Σ_k δ_k G_k = G. It is zero for σ² itself.
    """
    parameters = solution.parameters
    if not len(solution.weighting.places):
        return
    variance = parameters.independent_variance(solution.point)
    delta = np.zeros(len(information))
    delta[:-1] = (parameters.scale_powers * solution.point.theta)[:-1]
    with_variance = (traces / 2 - information @ delta) / variance
    information[-1] = with_variance
    information[:, -1] = with_variance
    information[-1, -1] = (traces[-1] / 2 - information[-1] @ delta) / variance


def between_moves(covariance: RandomCovariance, M: np.ndarray, W: np.ndarray) -> np.ndarray:
    """Σ W_jk G_j M G_k without the K at either end, (q, q). So I ⊗ ∂G₀/∂θ_j stands for G_j."""
    middle = np.empty(M.shape)
    for left, right in itertools.product(covariance, repeat=2):
        W_block = W[left.component.span, right.component.span]
        mixing = np.einsum("jab,jcd->adbc", left.tangents, np.tensordot(W_block, right.tangents, 1), optimize=True)
        mixed = mixing.reshape(left.width * right.width, -1) @ blocks(M, left, right)
        by_effects_and_levels = mixed.reshape(left.width, right.width, len(left.term.levels), -1)
        block = middle[left.rows, right.rows]
        block[:] = by_effects_and_levels.transpose(2, 0, 3, 1).reshape(block.shape)
    return middle


def lambda_in_closed_form(solution: Solution, root: np.ndarray) -> np.ndarray:
    """All of Λ = Σ W_jk 𝔠_j 𝒫 𝔠_k′, (size, size), where W = root root′ and 𝔠_j = ΨU′R⁻¹R_j − H G_j U′.

    Multiplied out, it is

        H (Σ W_jk G_j M G_k) H′  +  Ψ Σ W_jk (A_jk − A_jΨA_k) Ψ  −  2 sym(Ψ Σ W_jk A_j H G_k H′).

    Here sym(B) = (B + B′) / 2. The first and third terms end in KH′, and the second begins with Ψ, so that two last
    products give them all.
    """
    weighting = solution.weighting
    covariance = solution.covariance
    q = covariance.size
    of_R = weighting.places
    W = root @ root.T
    Psi = solution.whole_inverse
    A = weighting.gram.whole
    A_Psi = multiply(A, Psi)
    H = np.eye(solution.size, q) - A_Psi[:q].T  # only the random effects' columns, (size, q)
    HK = covariance.related(np.ascontiguousarray(H.T)).T
    M = multiply(A[:q], H)

    before_KHt = multiply(HK, between_moves(covariance, M, W))
    after_Psi = weighting.second(Psi, A_Psi, W[np.ix_(of_R, of_R)])
    all_Aj_Psi = weighting.first(Psi, A_Psi)
    for place, Aj_Psi in zip(of_R, all_Aj_Psi, strict=True):
        after_Psi = after_Psi - multiply(Aj_Psi, np.tensordot(W[place, of_R], all_Aj_Psi, 1))
        H_dG0 = covariance.changed(np.ascontiguousarray(H.T), Move(W[place]), q).T  # H Σ_k W_jk (I ⊗ ∂G₀/∂θ_k)
        before_KHt -= 2 * multiply(Aj_Psi.T, H_dG0)
        del H_dG0  # It is as large as Ψ.
    Lambda = multiply(Psi, after_Psi) + multiply(before_KHt, HK.T)
    return (Lambda + Lambda.T) / 2
