"""Roots of small symmetric matrices."""

from __future__ import annotations

import numpy as np

from .small import small_eigh

_SMALLEST_EIGENVALUE = 1e-14  # In a matrix with unit diagonal, rounding decides the sign of a smaller eigenvalue.
NO_INFORMATION = 1e-280  # A diagonal entry this small has underflowed.


def inverse_root(information: np.ndarray) -> np.ndarray:
    """B with B′ information B = I, so that BB′ is the inverse.

    The matrix is scaled to a unit diagonal, D information D = VΛV′, and then B = D V Λ^(−1/2). It is made positive
    definite on the way: each eigenvalue is replaced by its absolute value, and raised to a floor.
    """
    diagonal = information.diagonal()
    D = 1 / np.sqrt(np.where(diagonal > NO_INFORMATION, diagonal, 1.0))
    scaled = information * D[:, None] * D
    scaled.flat[:: len(D) + 1] = 1.0  # the diagonal
    eigenvalues, V = small_eigh(scaled)
    positive_eigenvalues = np.maximum(np.abs(eigenvalues), _SMALLEST_EIGENVALUE)
    return D[:, None] * V / np.sqrt(positive_eigenvalues)
