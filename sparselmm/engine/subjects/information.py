"""The expected information of a model with a large reduced system, without products of large matrices.

A, A_j, A_jk and Ṽ_j are as in `marginal.py`. As in `../few_equations.py`, H = I − ΨA and M = AH, and G_j is
∂G/∂θ_j. Twice the information is

    tr(G_j M G_k M)                                  for two parameters of the reduced system's terms,
    tr(G_j H′A_k H)                                  for one of those and one of V,
    tr(Ṽ_jṼ_k) − 2 tr(ΨA_jk) + tr(ΨA_jΨA_k)          for two parameters of V.

The traces that hold A_j are at most the number of equations, and tr(Ṽ_jṼ_k) is about the number of rows. So a few
random vectors z, for which E z′Xz = tr X (Hutchinson, 1990), give the information to many digits.

`__init__.py` defines V and the reduced system, whose estimates have the error covariance Ψ.
"""

from __future__ import annotations

import itertools

import numpy as np

from ..few_equations import between_terms
from ..random_covariance import TermCovariance, mix_effects
from ..score import Evaluation
from .two_passes import TwoPassMarginal

_DRAWS_FOR_A_STEP = 16


def _signs(seed: int, rows: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 24]).choice([-1.0, 1.0], (rows, count))


def rough_expected(evaluation: Evaluation) -> np.ndarray:
    """The expected information, (r, r), well enough for a Newton step.

    It takes A_j as ρ_j A and A_jk as ρ_j ρ_k A, where ρ_j = tr(ΨA_j) / tr(ΨA). Two kinds of trace are then still
    needed. With w as in `TwoPassMarginal`, var(y) = Σ is the sum of its derivatives Σ_j times w_j, so the information
    times w is ½ tr(𝒫Σ_j). That gives them both, by sums over the parameters of the reduced system's terms:

        tr(G_j H′AH) = tr(𝒫Σ_j) − Σ_k w_k tr(G_j M G_k M),    tr(ΨAΨA) = tr(ΨA) − Σ_j w_j tr(G_j H′AH).
    """
    weighting = evaluation.weighting
    assert isinstance(weighting, TwoPassMarginal)
    of_V = weighting.places
    w = evaluation.parameters.scale_powers * evaluation.point.theta
    traces = evaluation.traces
    information = _rough_between_terms(evaluation)

    single_traces, double_traces = weighting.traces_of_V()
    trace_Psi_A = w[of_V] @ (single_traces - traces[of_V])
    rho = weighting.mean_rates(traces)[of_V]
    with_V = traces / 2 - information @ w  # ½ tr(G_j H′AH)
    with_V[of_V] = 0
    information[:, of_V] = np.outer(with_V, rho)
    information[of_V] = np.outer(rho, with_V)
    trace_Psi_A_squared = trace_Psi_A - 2 * with_V @ w
    information[np.ix_(of_V, of_V)] = (double_traces + np.outer(rho, rho) * (trace_Psi_A_squared - 2 * trace_Psi_A)) / 2
    return information


def _rough_between_terms(evaluation: Evaluation) -> np.ndarray:
    """½ tr(G_j M G_k M), (r, r), from M (z ⊗ I) for a few vectors z over the levels of each term.

    Only M's blocks between different levels bring an error, and they are small. A term with few levels has none.
    """
    information = np.zeros((evaluation.parameters.size, evaluation.parameters.size))
    terms = sorted(evaluation.covariance, key=lambda term: len(term.term.levels))
    for number, right in enumerate(terms):
        M_z = _projected_probes(evaluation, right)
        for left in terms[number:]:
            by_level = M_z[left.rows].reshape(-1, left.width, M_z.shape[1] // right.width, right.width)
            by_effects = by_level.transpose(1, 3, 0, 2).reshape(left.width * right.width, -1)
            sums = (by_effects @ by_effects.T).reshape(left.width, right.width, left.width, right.width)
            block = np.einsum("jac,abcd,kbd->jk", left.tangents, sums, right.tangents, optimize=True) / 2
            information[left.component.span, right.component.span] = block
            information[right.component.span, left.component.span] = block.T
    return information


def _projected_probes(evaluation: Evaluation, term: TermCovariance) -> np.ndarray:
    """M (z ⊗ I) on one term's columns, where zz′ has the expectation I. Returns (size, draws × d)."""
    levels = len(term.term.levels)
    z = np.eye(levels)
    if levels > 4 * _DRAWS_FOR_A_STEP:
        z = _signs(0, levels, _DRAWS_FOR_A_STEP) / np.sqrt(_DRAWS_FOR_A_STEP)
    probes = np.zeros((evaluation.size, z.shape[1] * term.width))
    probes[term.rows] = np.kron(z, np.eye(term.width))
    times_A = evaluation.weighting.times
    return times_A(probes - evaluation.solve(times_A(probes)))


def draws_of_expected(evaluation: Evaluation, seed: int, count: int) -> np.ndarray:
    """Unbiased draws of the expected information, (count, r, r).

    Only tr(G_j H′A_k H) = E (HG_j z)′A_k Hz and tr(ΨA_jΨA_k) = E (A_jΨz)′ΨA_k z are sampled.
    """
    weighting = evaluation.weighting
    assert isinstance(weighting, TwoPassMarginal)
    of_V = weighting.places
    size = evaluation.parameters.size
    M = evaluation.projection
    draws = np.zeros((count, size, size))
    for left, right in itertools.combinations_with_replacement(evaluation.covariance, 2):
        block = between_terms(M, left, right)
        draws[:, left.component.span, right.component.span] = block
        draws[:, right.component.span, left.component.span] = block.T

    def times_H(vectors: np.ndarray) -> np.ndarray:
        return vectors - evaluation.solve(weighting.times(vectors))

    z = _signs(seed, evaluation.size, count)
    random_z = np.zeros(z.shape)
    random_z[: len(M)] = z[: len(M)]
    vectors = np.hstack([z, evaluation.solve(z), times_H(random_z)])
    Aj_z, Aj_Psi_z, Aj_H_z = np.split(weighting.first(vectors, vectors), 3, axis=2)

    for term in evaluation.covariance:
        for place, tangent in zip(term.component.numbers, term.tangents, strict=True):
            Gj_z = np.zeros(z.shape)
            Gj_z[term.rows] = mix_effects(tangent, z[term.rows])
            with_V = np.einsum("an,kan->nk", times_H(Gj_z), Aj_H_z) / 2
            draws[:, place, of_V] = with_V
            draws[:, of_V, place] = with_V

    Psi_Aj_z = np.array([evaluation.solve(product) for product in Aj_z])
    sampled = np.einsum("jan,kan->njk", Aj_Psi_z, Psi_Aj_z)
    summed = (weighting.sums.traces - 2 * weighting.double_traces(evaluation))[1:, 1:]
    draws[:, of_V[:, None], of_V] = summed / 2 + (sampled + sampled.transpose(0, 2, 1)) / 4
    return draws
