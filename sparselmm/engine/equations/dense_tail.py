"""Terms with a dense relationship, which go straight into the factor's dense tail and never into the sparse pattern.

The *tail* is the last columns of the equations, and S is their Schur complement once the others are eliminated. A dense
term's effects are written u = Bv, where v has a known inverse covariance, which is its *penalty*. The tail's inverse is
then B (B′SB + penalty)⁻¹ B′. There are three cases:

    relationship                                      B               penalty
    K⁻¹ is sparse but for one block (single step)     I               that block
    K is dense, and far from singular on its range    I − NN′         (K + cNN′)⁻¹
    any other dense K                                 BB′ = K         I

N is an orthonormal basis of K's null space, and c is the mean of K's other eigenvalues. In the first two cases S is
changed in place, so that an evaluation is one Cholesky factor and its inverse.

The equations are the C of `factor.py`, and S does not yet hold the penalties of the table. K is the relationship
between a term's q levels. The effects u are in the coordinates of C, where their covariance is K ⊗ I, so B and the
penalty apply to each of a level's effects alike.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ...design.model import RandomTerm
from ...linalg.dense.tiled import dense_factor, dense_invert, dense_logdet, dense_solve, mirror, multiply, outer
from ...relationships.dense_covariance import DenseCovariance
from ...runtime.limits import claim

_WORTH_INVERTING = 200  # levels, below which a root costs nothing
_MOST_CONDITION = 1e6  # of a K that is inverted: the deviance loses about that many units of its last digit
_MOST_NULL = 0.25  # the share of a null space beyond which projecting costs as much as a root


def dense_levels(term: RandomTerm) -> np.ndarray:
    """The term's levels that go into the tail. Knowing them costs nothing."""
    if term.relationship.dense:
        return np.arange(len(term.levels))
    return term.relationship.dense_levels


def claim_for_dense_covariance(size: float) -> None:
    """Refuses that many bytes if they are over the memory limit."""
    claim(size, "A model with a dense covariance", "Give that covariance fewer levels.")


@dataclass(frozen=True)
class DenseTerm:
    """The dense levels of one term.

    Attributes:
        levels: Their number q.
        width: The number of effects of each.
        penalty: (q, q), or None if it is I.
        null: N, with one row for each level of v. It has no columns unless B = I − NN′.
        root: B, (q, rank), if BB′ = K. Otherwise None.
        logdet: The log-determinant of v's covariance, where the relationship's `logdet` does not include it.
    """

    levels: int
    width: int
    penalty: np.ndarray | None
    null: np.ndarray
    root: np.ndarray | None = None
    logdet: float = 0.0

    @classmethod
    def of(cls, term: RandomTerm) -> DenseTerm:
        relationship = term.relationship
        levels = len(dense_levels(term))
        if not isinstance(relationship, DenseCovariance):
            return cls(levels, term.width, penalty=relationship.dense_block(), null=np.zeros((levels, 0)))

        eigenvalues, eigenvectors = relationship.spectrum  # those that are not zero, in ascending order
        rank = len(eigenvalues)
        nullity = levels - rank
        if (
            levels < _WORTH_INVERTING
            or nullity > _MOST_NULL * levels
            or eigenvalues[-1] > _MOST_CONDITION * eigenvalues[0]
        ):
            return cls(levels, term.width, penalty=None, null=np.zeros((rank, 0)), root=relationship.root)

        N = _orthogonal_complement(eigenvectors)
        eigenvalues = np.append(eigenvalues, np.full(nullity, eigenvalues.mean()))  # of K + cNN′
        penalty = outer(np.hstack([eigenvectors, N]) / np.sqrt(eigenvalues))
        return cls(levels, term.width, penalty=penalty, null=N, logdet=float(np.log(eigenvalues).sum()))

    @property
    def effects(self) -> int:
        """The length of u."""
        return self.levels * self.width

    @property
    def unknowns(self) -> int:
        """The length of v."""
        return len(self.null) * self.width


def _orthogonal_complement(Q: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what Q's orthonormal columns do not span, from random columns times I − QQ′."""
    size, rank = Q.shape
    N = np.random.default_rng(0).standard_normal((size, size - rank))
    if size > rank:
        for _ in range(2):  # the second pass removes the rounding error of the first
            projected = multiply(Q, multiply(Q.T, N), add_to=N, scale=-1.0)
            N, _ = np.linalg.qr(projected)
    return N


class DenseTail:
    """The factor of B′SB + penalty. It is the `Tail` of a sparse Cholesky factor, and it may overwrite S.

    Attributes:
        terms: The terms whose effects are the tail's last columns, in order.
        ordinary: The number of the tail's columns before those. B is I on them, and they get no penalty here.
        has_roots: Whether any term has BB′ = K.
        null: N ⊗ I of all the terms, with one row for each row of B′SB.
    """

    def __init__(self, terms: list[DenseTerm], schur: np.ndarray) -> None:
        self.terms = terms
        self.ordinary = len(schur) - sum(term.effects for term in terms)
        self.has_roots = any(term.root is not None for term in terms)
        if self.has_roots:
            claim_for_dense_covariance(48.0 * schur.size)
        null_blocks = [np.kron(term.null, np.eye(term.width)) for term in terms]
        self.null = block_diag(np.zeros((self.ordinary, 0)), *null_blocks)

        matrix = schur
        if self.has_roots or self.null.size:  # products need both triangles
            matrix = mirror(schur)
        matrix = self._project_both_sides(self._roots_on_both_sides(matrix, transposed=True))
        self._add_penalties(matrix)
        self.factor = dense_factor(matrix)
        self.logdet = dense_logdet(self.factor) + sum(term.width * term.logdet for term in terms)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """B (B′SB + penalty)⁻¹ B′ times the sides."""
        Bt_sides = self._project(self._times_roots(sides, transposed=True))
        v = dense_solve(self.factor, Bt_sides)
        return self._times_roots(self._project(v), transposed=False)

    def invert(self, out: np.ndarray) -> None:
        """Writes B (B′SB + penalty)⁻¹ B′ into `out`."""
        if not self.has_roots:
            self._project_both_sides(dense_invert(self.factor, out))
            return
        inverse = self._project_both_sides(dense_invert(self.factor, np.empty_like(self.factor)))
        out[:] = self._roots_on_both_sides(inverse, transposed=False)

    def _add_penalties(self, matrix: np.ndarray) -> None:
        """Adds each term's penalty ⊗ I, in place."""
        start = self.ordinary
        for term in self.terms:
            for effect in range(term.width):
                of_effect = slice(start + effect, start + term.unknowns, term.width)
                block = matrix[of_effect, of_effect]
                if term.penalty is None:
                    block[np.diag_indices(len(block))] += 1
                else:
                    block += term.penalty.T
            start += term.unknowns

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        """I − NN′ times the vectors."""
        if not self.null.size:
            return vectors
        return vectors - multiply(self.null, multiply(self.null.T, vectors))

    def _project_both_sides(self, M: np.ndarray) -> np.ndarray:
        """(I − NN′) M (I − NN′), in place. It equals M − NY′ − YN′, where Y = MN − ½ NN′MN."""
        N = self.null
        if N.size:
            Y = multiply(M, N)
            Y -= multiply(N, multiply(N.T, Y), scale=0.5)
            multiply(np.hstack([N, Y]), np.hstack([Y, N]).T, add_to=M, scale=-1.0)
        return M

    def _times_roots(self, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        """B or B′ times the vectors, for the terms with BB′ = K. The other rows stay as they are."""
        if not self.has_roots:
            return vectors
        count = vectors.shape[1]
        parts = [vectors[: self.ordinary]]
        start = self.ordinary
        for term in self.terms:
            length = term.effects if transposed else term.unknowns
            part = vectors[start : start + length]
            start += length
            if term.root is not None:
                root = term.root.T if transposed else term.root
                part = multiply(root, part.reshape(-1, term.width * count))
            parts.append(part.reshape(-1, count))
        return np.concatenate(parts)

    def _roots_on_both_sides(self, M: np.ndarray, transposed: bool) -> np.ndarray:
        """BMB′, or B′MB if `transposed`, for the terms with BB′ = K."""
        if not self.has_roots:
            return M
        one_side = self._times_roots(M.T, transposed)
        return self._times_roots(one_side.T, transposed).T
