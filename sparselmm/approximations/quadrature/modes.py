"""The conditional modes of the effects, and the normal distribution around them on which the points are placed.

The effects are whitened: u = Lv with G = LL′, so that v ~ N(0, I). Inner groups are nested in outer ones. An outer
group's part of v is a, (d_a,), and an inner group's is b, (d_b,). With a single grouping, d_a = 0.

A row has the linear predictor η = offset + x′α + z_a′a + z_b′b, where (z_a, z_b) is its row of ZL, and the log-density
ℓ(η, ψ), where ψ holds the family's own parameters. The modes maximise the log of the integrand, Σ ℓ − v′v / 2. With
s = ∂ℓ/∂η and w = −∂²ℓ/∂η², and with sums over a group's rows, its gradient g and its curvature H are

    g_a = Σ s z_a − a,    g_b = Σ s z_b − b,
    H_aa = I + Σ w z_a z_a′,    H_ba = Σ w z_b z_a′,    H_bb = I + Σ w z_b z_b′.

H is arrow-shaped. Eliminating each b leaves S = H_aa − Σ H_ab H_bb⁻¹ H_ba, summed over an outer group's inner ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem import Observed

_LARGEST_MOVE = 1.5  # of an η in one of Newton's steps, beyond which a logistic step can overshoot
_MOST_STEPS = 200


@dataclass(frozen=True)
class ChunkRows:
    """The rows of some whole outer groups, which are numbered from zero here.

    Attributes:
        fixed_part: (rows,) The offset plus Xα.
        z_inner, z_outer: (rows, d) The rows of ZL.
        inner, outer: (rows,) Each row's groups.
        parent: (inner groups,) Their outer groups.
        first_rows: (inner groups,) Where each begins.
        first_inner: (outer groups,) Their first inner groups.
    """

    observed: Observed
    fixed_part: np.ndarray
    z_inner: np.ndarray
    z_outer: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    parent: np.ndarray
    first_rows: np.ndarray
    first_inner: np.ndarray

    def random_part(self, b: np.ndarray, a: np.ndarray) -> np.ndarray:
        """(rows,) ZLv."""
        part = np.zeros(len(self.inner))
        for z, effects, groups in ((self.z_inner, b, self.inner), (self.z_outer, a, self.outer)):
            for column in range(effects.shape[1]):
                part += z[:, column] * effects[:, column].take(groups)
        return part

    def over_inner(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Sums over the rows of each inner group."""
        return np.add.reduceat(values, self.first_rows, axis)

    def over_outer(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Sums over the inner groups of each outer one."""
        if len(self.first_inner) == len(self.parent):
            return values
        return np.add.reduceat(values, self.first_inner, axis)


@dataclass(frozen=True)
class Modes:
    """Near the modes, a ~ N(a_mode, R_a R_a′) and b given a ~ N(b_mode + slope (a − a_mode), R_b R_b′).

    Attributes:
        b, a: (inner groups, d_b) and (outer groups, d_a).
        slope: (inner groups, d_b, d_a), −H_bb⁻¹H_ba.
        root_b, root_a: R_b and R_a, the lower Cholesky factors of each H_bb⁻¹ and S⁻¹.
    """

    b: np.ndarray
    a: np.ndarray
    slope: np.ndarray
    root_b: np.ndarray
    root_a: np.ndarray


def small_inverses(matrices: np.ndarray) -> np.ndarray:
    """Of many symmetric matrices. LAPACK's overhead for each would cost more than the formulas for one or two rows."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    if matrices.shape[1] == 2:
        determinants = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
        return matrices[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / determinants[:, None, None]
    return np.linalg.inv(matrices)


def _small_roots(matrices: np.ndarray) -> np.ndarray:
    return np.sqrt(matrices) if matrices.shape[1] <= 1 else np.linalg.cholesky(matrices)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("gab,gb->ga", matrices, vectors)


def find_modes(rows: ChunkRows, psi: np.ndarray, b: np.ndarray, a: np.ndarray, tolerance: float) -> Modes:
    """Newton's method from (b, a), for all the groups at once, until no η moves by more than `tolerance`.

        Δa = S⁻¹ (g_a − Σ H_ab H_bb⁻¹ g_b),    Δb = H_bb⁻¹ (g_b − H_ba Δa).

    An outer group's step is shortened so that none of its η moves by more than `_LARGEST_MOVE`.
    """
    d_b = b.shape[1]
    d_a = a.shape[1]
    z = np.vstack([rows.z_inner.T, rows.z_outer.T])
    products = z[:, None] * z[None]
    eta = rows.fixed_part + rows.random_part(b, a)
    for _ in range(_MOST_STEPS):
        density = rows.observed.density_at(eta, psi)
        gradients = rows.over_inner(z * density.score, 1).T
        curvatures = rows.over_inner(products * density.curvature, 2).transpose(2, 0, 1)
        H_bb_inv = small_inverses(curvatures[:, :d_b, :d_b] + np.eye(d_b))
        H_ab = curvatures[:, d_b:, :d_b]
        slope = -H_bb_inv @ H_ab.transpose(0, 2, 1)
        b_step = _times(H_bb_inv, gradients[:, :d_b] - b)
        S_inv = np.zeros((len(a), 0, 0))
        a_step = a  # which has no columns, unless it is replaced below
        if d_a:
            S_inv = small_inverses(rows.over_outer(curvatures[:, d_b:, d_b:] + H_ab @ slope) + np.eye(d_a))
            a_step = _times(S_inv, rows.over_outer(gradients[:, d_b:] - _times(H_ab, b_step)) - a)
            b_step += _times(slope, a_step[rows.parent])

        change = rows.random_part(b_step, a_step)
        largest = np.maximum.reduceat(np.abs(change), rows.first_rows[rows.first_inner])
        shares = _LARGEST_MOVE / np.maximum(largest, _LARGEST_MOVE)
        a = a + shares[:, None] * a_step
        b = b + shares[rows.parent, None] * b_step
        eta += shares[rows.outer] * change
        if not largest.max() > tolerance:
            break
    return Modes(b, a, slope, _small_roots(H_bb_inv), _small_roots(S_inv))
