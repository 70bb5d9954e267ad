"""Operations on tiny matrices, for which NumPy's and SciPy's own spend longer on checks than on the work."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack


def small_eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.linalg.eigh` of one real matrix: rising eigenvalues, and eigenvectors in columns."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def least_eigenvalue(matrix: np.ndarray) -> float:
    """Of a real symmetric matrix."""
    if len(matrix) == 1:
        return float(matrix[0, 0])
    return float(small_eigh(matrix)[0][0])


def triangular_inverse(R: np.ndarray) -> np.ndarray:
    """R⁻¹, for an upper triangular R whose other entries are zero."""
    inverse, failed = lapack.dtrtri(R)
    if failed:
        raise np.linalg.LinAlgError("a triangular matrix is singular")
    return inverse


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The matrix with these matrices along its diagonal. They need not be square, and there may be none."""
    matrix = np.zeros((sum(len(block) for block in blocks), sum(block.shape[1] for block in blocks)))
    row = 0
    column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row += height
        column += width
    return matrix
