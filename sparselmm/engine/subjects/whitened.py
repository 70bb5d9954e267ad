"""Each subject's covariance V and some changes V_j of it, in the basis in which V is the identity.

`__init__.py` defines V = Z G₀ Z′ + R and the letters in shapes. R_j and R_jk are the derivatives of R by θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...linalg.dense.complex_step import derivative
from ...runtime.compiled import kernel
from ..parameters import Component
from .lanes import put_congruent, put_whitening, triangle
from .subject_batches import SubjectBatch


@dataclass(frozen=True)
class Combinations:
    """The recipe for m matrices of each subject: first V itself, and then changes of it.

    Matrix i is Z random[i] Z′ plus a residual part. For independent residuals that part is identity[i] × I. Under a
    residual structure it is Σ first[i, j] R_j + Σ second[i, j, k] R_jk, with R's derivatives taken at `theta`.

    Attributes:
        random: (m, d, d).
        first: (m, r).
        second: (m, r, r), or None if it would be zero.
        identity: (m,).
        theta: (r,).
        components: Those of the residual structure, if there is one.
    """

    random: np.ndarray
    first: np.ndarray
    second: np.ndarray | None
    identity: np.ndarray
    theta: np.ndarray
    components: Sequence[Component]

    def residual(self, batch: SubjectBatch) -> np.ndarray:
        """The residual part of each matrix, (m, lower triangle, L). The last axis has length 1 if all are alike."""
        rows, columns = triangle(batch.size)
        on_diagonal = rows == columns
        if batch.tangents is None:
            return np.multiply.outer(self.identity, on_diagonal)[:, :, None]

        component = self.components[batch.group]
        span = component.span
        theta = self.theta[span]
        parts = _combined(self.first[:, span], batch.tangents(theta))
        if self.second is not None and not component.structure.linear:
            second = self.second[:, span, span]
            for k, unit in enumerate(np.eye(len(theta))):
                parts += _combined(second[:, k], derivative(batch.tangents, theta, unit))
        if component.structure.independent:
            return parts * on_diagonal[:, None]
        return parts


def _combined(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """out[i] = Σ_j weights[i, j] stack[j]."""
    flat = weights @ stack.reshape(len(stack), -1)
    return flat.reshape(len(weights), *stack.shape[1:])


@dataclass(frozen=True)
class Whitened:
    """One batch at one point.

    Attributes:
        S: (n, n, L). Lower triangular, with S V S′ = I.
        V_tilde: (m, n, n, L). Ṽ_j = S V_j S′, of which the first is I.
        residual: (lower triangle, L or 1). R.
        logdet: Σ log|V| over the batch.
    """

    batch: SubjectBatch
    S: np.ndarray
    V_tilde: np.ndarray
    residual: np.ndarray
    logdet: float

    @classmethod
    def of(cls, batch: SubjectBatch, combinations: Combinations) -> Whitened:
        residual = combinations.residual(batch)
        S, V_tilde, logdet = _whiten(combinations.random, batch.z, residual)
        if not np.isfinite(logdet):
            raise np.linalg.LinAlgError("a subject's covariance is not positive definite")
        return cls(batch, S, V_tilde, residual[0], logdet)


@kernel
def put_covariance(G0: np.ndarray, Z: np.ndarray, R: np.ndarray, out: np.ndarray) -> None:
    """Z G₀ Z′ + R for each subject, (n, n, L). G₀ is (d, d), Z is (n, d, L), and R is (lower triangle, L or 1)."""
    size, width, lanes = Z.shape
    ZG_row = np.empty((width, lanes))
    V_ab = np.empty(lanes)
    for a in range(size):
        ZG_row[:] = 0.0
        for e in range(width):
            for f in range(width):
                G_fe = G0[f, e]
                for lane in range(lanes):
                    ZG_row[e, lane] += Z[a, f, lane] * G_fe
        for b in range(a + 1):
            R_ab = R[a * (a + 1) // 2 + b]
            if len(R_ab) < lanes:
                V_ab[:] = R_ab[0]
            else:
                for lane in range(lanes):
                    V_ab[lane] = R_ab[lane]
            for e in range(width):
                for lane in range(lanes):
                    V_ab[lane] += ZG_row[e, lane] * Z[b, e, lane]
            for lane in range(lanes):
                out[a, b, lane] = V_ab[lane]
            for lane in range(lanes):
                out[b, a, lane] = V_ab[lane]


@kernel
def _whiten(random: np.ndarray, Z: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """S, every Ṽ_j, and Σ log|V| = −2 Σ log S[a, a]."""
    size, _, lanes = Z.shape
    V = np.empty((size, size, lanes))
    S = np.zeros((size, size, lanes))
    V_tilde = np.empty((len(random), size, size, lanes))
    logdet = 0.0
    put_covariance(random[0], Z, residual[0], V)
    put_whitening(V, 0.0, S)
    V_tilde[0] = 0.0
    for a in range(size):
        for lane in range(lanes):
            V_tilde[0, a, a, lane] = 1.0
            logdet -= 2 * np.log(S[a, a, lane])
    for j in range(1, len(random)):
        put_covariance(random[j], Z, residual[j], V)  # the same array now holds V_j
        put_congruent(S, V, V_tilde[j])
    return S, V_tilde, logdet
