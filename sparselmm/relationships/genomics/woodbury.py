"""Products with the genotyped block of H⁻¹, G*⁻¹ − A₂₂⁻¹, without forming G* (Mäntysaari and others, 2017).

`single_step.py` defines H. There are n genotyped animals and m markers. Z, (n, m), holds their centred genotypes, and
A₂₂ is their block of the pedigree's relationship matrix A. Their blended genomic relationships are

    G* = a Z Z′ + b A₂₂ + c 11′ = b A₂₂ + M M′,    M = [√a Z, √c 1], (n, m + 1),

where the weights a, b and c are a `Blend`, and b > 0. By Woodbury's identity, with a Cholesky factor L,

    G*⁻¹ = A₂₂⁻¹ / b − T′T,    T = L⁻¹ M′A₂₂⁻¹ / b,    L L′ = I + M′A₂₂⁻¹M / b,

and log|G*| − log|A₂₂| = n log b + log|L L′|. Products with A₂₂⁻¹ come from the sparse blocks of A⁻¹ for the pedigree
of the genotyped animals and their ancestors.
"""

from __future__ import annotations

import numpy as np

from ...linalg.dense.tiled import dense_factor, dense_logdet, multiply, substitute
from ...runtime.limits import claim
from ...runtime.progress import stage
from ...runtime.threads import slices
from ..relationship import BlockOperator
from .blending import BlendedG
from .ungenotyped import Ungenotyped

_MARKERS_AT_ONCE = 64
_MARKERS_A_PRODUCT = 512


def through_markers(blended: BlendedG, pedigree_logdet: float) -> BlockOperator:
    """The block as an operator, given log|A|. It holds T, (m + 1, n).

    Its diagonal is approximate, because that of A₂₂⁻¹ is (see `Ungenotyped.rough_diagonal`).
    """
    markers = blended.markers
    n = len(blended.positions)
    m = len(markers.names)
    sqrt_a = np.sqrt(blended.mixture.markers)
    b = blended.mixture.pedigree
    sqrt_c = np.sqrt(blended.mixture.constant)
    claim(8.0 * (n + m) * (m + 2 * _MARKERS_A_PRODUCT), f"The markers of {n:,} genotyped animals")
    pedigree = Ungenotyped(blended.ancestors.inverse(), blended.positions)

    # T starts as M′A₂₂⁻¹ / b. `solve_genotyped` multiplies by A₂₂⁻¹.
    T = np.empty((m + 1, n))
    for tile in slices(m, _MARKERS_AT_ONCE):
        stage(f"Markers through the pedigree: {tile.start / m:.0%}")
        T[tile] = pedigree.solve_genotyped(markers.centred(tile)).T * (sqrt_a / b)
    T[-1] = pedigree.solve_genotyped(np.ones((n, 1)))[:, 0] * (sqrt_c / b)

    # The lower triangle of I + M′A₂₂⁻¹M / b. `multiply` adds a multiple of its product to its third argument.
    stage("Woodbury's matrix")
    inner = np.eye(m + 1, order="F")
    for tile in slices(m, _MARKERS_A_PRODUCT):
        multiply(T[tile.start :], markers.centred(tile), inner[tile.start :, tile], sqrt_a)
    inner[-1, -1] += sqrt_c * T[-1].sum()
    L = dense_factor(inner)
    substitute(L, T)  # T ← L⁻¹ T
    pedigree_weight = 1 / b - 1

    def times(values: np.ndarray) -> np.ndarray:
        """((1 / b − 1) A₂₂⁻¹ − T′T) @ values."""
        T_values = multiply(T, values)
        pedigree_part = pedigree_weight * pedigree.solve_genotyped(values)
        return multiply(T.T, T_values, pedigree_part, -1.0)

    diagonal = pedigree_weight * pedigree.rough_diagonal() - np.einsum("ij,ij->j", T, T)
    logdet = pedigree_logdet + n * float(np.log(b)) + dense_logdet(L)
    return BlockOperator(times, np.maximum(diagonal, 0), logdet)
