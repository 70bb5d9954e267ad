"""The nearest point that meets linear matrix inequalities: a small quadratic programme over semi-definite cones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

_GAP = 1e-12  # the duality gap at which the path ends, beside the squared length of the step
_SETTLED = 1e-8  # and the last change in the point, beside that length
_TO_BOUNDARY = 0.95  # the share of the way to a singular matrix that one iteration may go
_MOST_ITERATIONS = 200
_SAME_CONSTRAINT = 1e-10  # constraints that differ by less than this are one


@dataclass(frozen=True)
class Inequality:
    """`diag(room) + Σ z_j slopes[j]` must be positive semi-definite.

    Attributes:
        room: (s,).
        slopes: (coordinates, s, s).
    """

    room: np.ndarray
    slopes: np.ndarray


class Projection(NamedTuple):
    """The nearest point, and for each inequality whether its whole matrix is zero there."""

    point: np.ndarray
    at_tip: list[bool]


def project(point: np.ndarray, inequalities: Sequence[Inequality], inward: np.ndarray) -> Projection:
    """Minimise |z − point|² within inequalities that `point` breaks. Small multiples of `inward` meet them strictly.

    The inequalities are joined into one, whose block-diagonal slack is S(z) = constant + Σ z_j slopes[j].
    """
    spans = []
    size = 0
    for inequality in inequalities:
        spans.append(slice(size, size + len(inequality.room)))
        size += len(inequality.room)
    slopes = np.zeros((len(point), size, size))
    for span, inequality in zip(spans, inequalities, strict=True):
        slopes[:, span, span] = inequality.slopes

    # Each diagonal entry is scaled to have a gradient of length 1.
    units = np.maximum(np.linalg.norm(slopes.diagonal(axis1=1, axis2=2), axis=0), 1e-100)
    slopes /= np.sqrt(units)[:, None] * np.sqrt(units)
    constant = np.diag(np.concatenate([inequality.room for inequality in inequalities]) / units)
    if size == 1:  # The valid points are a half-space.
        normal = slopes[:, 0, 0]
        return Projection(point - normal * (normal @ point + constant[0, 0]), [True])
    z, multiplier = _interior_point(point, constant, slopes, inward)

    # The path ends just inside. Move onto the boundary in the directions where the multiplier outweighs the slack.
    slack = constant + np.tensordot(z, slopes, 1)
    gradients = []
    gaps = []
    at_tip = []
    for span in spans:
        values, vectors = np.linalg.eigh(slack[span, span])
        active = values < np.einsum("ai,ab,bi->i", vectors, multiplier[span, span], vectors)
        vectors = vectors[:, active]
        gradients.append((vectors.T @ slopes[:, span, span] @ vectors).reshape(len(z), -1))
        gaps.append(np.diag(values[active]).ravel())
        at_tip.append(bool(active.all()))
    correction = np.linalg.lstsq(np.hstack(gradients).T, np.concatenate(gaps), rcond=_SAME_CONSTRAINT)[0]
    return Projection(z - correction, at_tip)


def _inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """L⁻¹, where LL′ is the matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return lapack.dtrtri(factor, lower=1)[0]


def _reach(inverse_factor: np.ndarray, change: np.ndarray) -> float:
    """The share of `change`, up to 1, that leaves a matrix safely positive definite."""
    smallest = lapack.dsyev(inverse_factor @ change @ inverse_factor.T, compute_v=0)[0][0]
    return 1 / max(1.0, -smallest / _TO_BOUNDARY)


def _interior_point(
    point: np.ndarray, constant: np.ndarray, slopes: np.ndarray, inward: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """z and its multiplier Y, along the primal-dual path on which the slack S = constant + Σ z_j slopes[j] has SY = μI.

    Each iteration is a Newton step on that and on z − point = (tr(slopes[j] Y))_j, in the direction of Helmberg, Rendl,
    Vanderbei and Wolkowicz (1996), towards a smaller μ. With A_j = slopes[j], it solves

        (I + [tr(A_j S⁻¹ A_k Y)]) Δz = μ [tr(A_j S⁻¹)] + point − z,        ΔY = sym(μS⁻¹ − Y − S⁻¹ ΔS Y).
    """
    size = len(constant)
    count = len(point)
    scale = max(float(np.linalg.norm(point)), 1e-2)
    flat_slopes = slopes.reshape(count, -1)

    def slack_change(z: np.ndarray) -> np.ndarray:
        return (z @ flat_slopes).reshape(size, size)

    # The start is strictly inside, and on the path.
    z = inward * scale / max(float(np.linalg.norm(inward)), 10 * scale)
    for _ in range(60):
        if np.linalg.eigvalsh(constant + slack_change(z))[0] > 0:
            break
        z = z / 4
    Y = scale**2 * np.linalg.pinv(constant + slack_change(z), 1e-30, hermitian=True)

    final_gap = _GAP * min(scale, 1e3) * scale
    shrink = 0.3
    for _ in range(_MOST_ITERATIONS):
        S = constant + slack_change(z)
        gap = float(np.vdot(S, Y)) / size
        mu = max(shrink * gap, final_gap)
        try:
            S_root_inv = _inverse_factor(S)
            Y_root_inv = _inverse_factor(Y)
            S_inv = S_root_inv.T @ S_root_inv
            hessian = np.eye(count) + flat_slopes @ (S_inv @ slopes @ Y).reshape(count, -1).T
            dz = np.linalg.solve(hessian, mu * (flat_slopes @ S_inv.ravel()) + point - z)
        except np.linalg.LinAlgError:
            break  # Rounding has caught up with the path.
        dS = slack_change(dz)
        dY = mu * S_inv - Y - S_inv @ dS @ Y
        dY = (dY + dY.T) / 2
        share = min(_reach(S_root_inv, dS), _reach(Y_root_inv, dY))
        z = z + share * dz
        Y = Y + share * dY
        # After a long step the next one aims far along the path; after a short one it first returns to the path.
        shrink = max(0.05, (1 - share) ** 2) if share > 0.3 else 0.7
        if gap < 1.5 * final_gap and np.linalg.norm(dz) < _SETTLED * scale:
            break
    return z, Y
