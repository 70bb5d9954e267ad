"""Large dense products, Cholesky factors, inverses and eigendecompositions.

The work is cut into tiles, each done by BLAS on one thread. So the numbers do not depend on the number of threads, and
OpenBLAS's threaded `syrk` and `potrf`, which crash from about 16,000 columns on some processors, are never called.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from ...runtime.threads import on_threads, quiet_blas, slices, wide_blas
from . import blas
from .thin_products import add_thin_product, is_thin

_BY_MEMORY = 16  # BLAS could do this many operations in the time that it takes to read one number.
_FEW_NUMBERS = 40_000  # Matrices with no more than this are multiplied sooner than they could be cut into tiles.


def _tile(size: int) -> int:
    """The width of a tile: enough for BLAS to run at speed, and little enough to leave work for every thread."""
    if size < 1500:
        return 128
    if size < 5000:
        return 256
    return 512


def _equal_parts(size: int, count: int, least: int) -> list[slice]:
    """`range(size)` in `count` equal parts, or in fewer if they would be shorter than `least`."""
    return slices(size, max(math.ceil(size / count), least))


def _readable(matrix: np.ndarray) -> np.ndarray:
    """The matrix itself if BLAS can read it or its transpose, and otherwise a copy that BLAS can read."""
    if blas.by_columns(matrix) or blas.by_columns(matrix.T):
        return matrix
    return np.ascontiguousarray(matrix, float)


def multiply(left: np.ndarray, right: np.ndarray, add_to: np.ndarray | None = None, scale: float = 1.0) -> np.ndarray:
    """scale · left @ right, for two matrices; added in place to `add_to` if that is given."""
    if add_to is None and max(left.size, right.size, len(left) * right.shape[1]) <= _FEW_NUMBERS:
        product = np.asarray(left @ right, float, order="C")
        return product if scale == 1 else scale * product
    left = _readable(left)
    right = _readable(right)
    shape = (len(left), right.shape[1])
    if left.shape[1] != len(right) or (add_to is not None and add_to.shape != shape):
        raise ValueError(f"cannot multiply {left.shape} by {right.shape}")
    out = np.empty(shape) if add_to is None else add_to
    operations = 2.0 * max(left.size * max(shape[1], _BY_MEMORY), right.size * _BY_MEMORY)

    if is_thin(left, right, out) or not len(right):
        columns = np.ascontiguousarray(right)
        if add_to is None:
            out.fill(0)
        parts = slices(len(left), 1024) if len(right) else []
        on_threads(lambda part: add_thin_product(left[part], columns, out[part], scale), parts, operations)
        return out

    # The product C = AB is cut along its longer side. If that is the columns, the transposed product is computed.
    if shape[0] >= shape[1]:
        A = left
        B = right
        C = out
    else:
        A = right.T
        B = left.T
        C = out.T
    tile = _tile(len(A))
    pairs = int(np.clip(round(len(A) / (4 * tile)), 1, 8))  # Equal parts come in pairs, so that no thread is left idle.
    parts = _equal_parts(len(A), 2 * pairs, least=tile)
    keep = 0.0 if add_to is None else 1.0
    on_threads(lambda part: blas.gemm(A[part], B, C[part], scale, keep), parts, operations)
    return out


def _update_strip(matrix: np.ndarray, rows: np.ndarray, strip: slice, scale: float) -> None:
    """Add scale · rows @ rows' to these columns of the lower triangle."""
    blas.syrk(rows[strip], matrix[strip, strip], scale, 1.0)
    blas.gemm(rows[strip.stop :], rows[strip].T, matrix[strip.stop :, strip], scale, 1.0)


def add_outer(matrix: np.ndarray, rows: np.ndarray, scale: float = 1.0) -> None:
    """Add scale · rows @ rows' to the lower triangle of `matrix`. `mirror` then completes it."""
    if matrix.shape != (len(rows), len(rows)):
        raise ValueError(f"cannot add the products of {len(rows)} rows to {matrix.shape}")
    rows = _readable(rows)
    strips = slices(len(matrix), _tile(len(matrix)))
    operations = float(matrix.size) * rows.shape[1]
    on_threads(lambda strip: _update_strip(matrix, rows, strip, scale), strips, operations)


def mirror(matrix: np.ndarray) -> np.ndarray:
    """Copy the lower triangle over the upper, in place."""

    def copy(strip: slice) -> None:
        corner = matrix[strip, strip]
        corner[:] = np.where(np.tri(len(corner), dtype=bool), corner, corner.T)
        for part in slices(len(matrix), 512, strip.stop):
            matrix[strip, part] = matrix[part, strip].T

    on_threads(copy, slices(len(matrix), 128), _BY_MEMORY * matrix.size)
    return matrix


def outer(rows: np.ndarray) -> np.ndarray:
    """rows @ rows'."""
    matrix = np.zeros((len(rows), len(rows)))
    add_outer(matrix, rows)
    return mirror(matrix)


def dense_factor(matrix: np.ndarray) -> np.ndarray:
    """L with LL' = matrix, written over the lower triangle of a matrix in Fortran's order; the upper is left alone.

    Right-looking: each finished strip of columns updates the later ones, and the next is factored meanwhile.
    Raises `LinAlgError` unless the matrix is positive definite.
    """
    if not blas.by_columns(matrix):
        matrix = np.asfortranarray(matrix, float)
    strips = slices(len(matrix), _tile(len(matrix)))

    def advance(finished: slice, strip: slice) -> None:
        """Subtract the `finished` strip's update from a later strip, and factor that strip if it is the next."""
        if finished.stop:
            _update_strip(matrix, matrix[:, finished], strip, -1.0)
        if strip.start == finished.stop:
            blas.potrf(matrix[strip, strip])
            blas.trsm(matrix[strip, strip], matrix[strip.stop :, strip].T)

    no_columns = slice(0, 0)
    for index, finished in enumerate([no_columns, *strips[:-1]]):
        operations = float(len(matrix) - finished.stop) ** 2 * (finished.stop - finished.start)
        on_threads(functools.partial(advance, finished), strips[index:], operations)
    return matrix


def substitute(factor: np.ndarray, sides: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L⁻¹ sides, or L⁻ᵀ sides, written over `sides`.

    Each strip of rows is solved with its diagonal block, and then taken out of the rows that are still to be solved.
    """
    strip_width = 256 if len(factor) < 4000 else 512
    strips = slices(len(factor), strip_width)
    if transposed:
        strips.reverse()

    def sweep(columns: slice) -> None:
        x = sides[:, columns]
        for strip in strips:
            blas.trsm(factor[strip, strip], x[strip], transposed)
            if transposed and strip.start:
                multiply(factor[strip, : strip.start].T, x[strip], add_to=x[: strip.start], scale=-1.0)
            elif not transposed and strip.stop < len(factor):
                multiply(factor[strip.stop :, strip], x[strip], add_to=x[strip.stop :], scale=-1.0)

    on_threads(sweep, slices(sides.shape[1], 256), float(factor.size) * sides.shape[1])
    return sides


def dense_solve(factor: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(LL')⁻¹ sides."""
    L_inv_sides = substitute(factor, np.array(sides, float, order="C"))
    return substitute(factor, L_inv_sides, transposed=True)


def dense_invert(factor: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Z = (LL')⁻¹, both triangles, written over the factor, or into `out` in Fortran's order.

    Takahashi's recurrence by strips, last to first. With Y = L₂₁L₁₁⁻¹: Z₂₁ = -Z₂₂Y and Z₁₁ = (L₁₁L₁₁')⁻¹ - Y'Z₂₁.
    """
    inverse = factor if out is None else out
    with quiet_blas():
        for strip in reversed(slices(len(factor), _tile(len(factor)))):
            _invert_strip(factor, inverse, strip)
    return inverse


def _invert_strip(factor: np.ndarray, inverse: np.ndarray, strip: slice) -> None:
    """One step of `dense_invert`: fill in Z₁₁, Z₂₁ and Z₂₁′ for a strip of columns, given Z₂₂ for the later ones."""
    below = slice(strip.stop, None)
    width = strip.stop - strip.start
    L11 = np.array(factor[strip, strip], order="F")  # These are copies, because `inverse` may be `factor` itself.
    Y = np.array(factor[below, strip], order="F")
    part_count = 2 + 2 * (len(Y) // 2000)
    parts = _equal_parts(len(Y), part_count, least=64)
    on_threads(lambda part: blas.trsm(L11, Y[part].T, transposed=True), parts, float(Y.size) * width)

    def fill(part: slice) -> np.ndarray:
        """Fill in these rows of Z₂₁, and return their share of Y′Z₂₁."""
        Z21 = inverse[below, strip][part]
        blas.gemm(inverse[below, below][part], Y, Z21, -1.0)
        inverse[strip, below][:, part] = Z21.T
        YtZ21 = np.empty((width, width), order="F")
        blas.gemm(Y[part].T, Z21, YtZ21)
        return YtZ21

    YtZ21_shares = on_threads(fill, parts, 2.0 * Y.size * len(Y))
    block_inverse = L11
    blas.potri(block_inverse)  # (L₁₁L₁₁′)⁻¹, written over L₁₁
    inverse[strip, strip] = mirror(block_inverse - sum(YtZ21_shares))


def dense_logdet(factor: np.ndarray) -> float:
    """log|LL'|."""
    return 2 * float(np.log(factor.diagonal()).sum())


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising eigenvalues, and eigenvectors in columns, from the lower triangle. It calls no `syrk` or `potrf`."""
    with wide_blas(4.0 * len(matrix) ** 3):
        values, vectors = np.linalg.eigh(matrix)
    return values, vectors
