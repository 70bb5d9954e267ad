"""Ψ, its slopes and Λ for a few rows ℓ′, exactly, from 1 + r solves each. `route.py` defines these words.

Let U = [Z X] and A = U′R⁻¹U, and let a subscript j on G or R mark a derivative in θ_j. With p = Ψℓ (paper,
equation 28) and s the random effects' part of Ap − ℓ, the vectors of equation 29 and the derivatives of Lemma 4 are

    𝔠_j′ℓ = R_j R⁻¹Up + Z G_j s,        ∂(ℓ′Ψℓ)/∂θ_j = p′A_j p + s′G_j s,

where A_j = U′R⁻¹R_j R⁻¹U = −∂A/∂θ_j. In the shapes, "unknowns" is `solution.size` (`engine/solution.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.rows import Rows
from ...engine.solution import Solution
from ...linalg.dense.tiled import multiply
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from ...runtime.simd import LINE
from ...runtime.threads import on_threads, slices
from ...structures.base import Move
from .route import Route


@dataclass(frozen=True)
class _Products:
    """The vectors that the slopes and Λ share, with one column for each row ℓ.

    Attributes:
        Ap: (unknowns, rows).
        s, Ks: (random effects, rows), where K holds the relationships among the levels.
    """

    Ap: np.ndarray
    s: np.ndarray
    Ks: np.ndarray


class Solved(Route):
    """Solves for all the rows at once.

    With `joint` each result is a full matrix. `whole_lambda` is all of Λ, (unknowns, unknowns), if that is at hand.
    """

    def __init__(
        self, solution: Solution, rows: Rows, root: np.ndarray, joint: bool, whole_lambda: np.ndarray | None = None
    ) -> None:
        self.solution = solution
        self.root = root
        self.joint = joint
        self._whole_lambda = whole_lambda
        vectors = 8 + len(solution.weighting.places)
        matrices = 6 + 2 * len(root) if joint else 0
        numbers_per_row = vectors * solution.size + matrices * len(rows)
        claim(8.0 * len(rows) * numbers_per_row, f"The covariance of {len(rows):,} contrasts")
        self._columns = solution.columns(rows)
        self._p = solution.solve(self._columns)

    def _pair(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left′right, made symmetric, or only its diagonal."""
        if not self.joint:
            return np.einsum("ij,ij->j", left, right)
        product = left.T @ right
        return (product + product.T) / 2

    @cached_property
    def psi(self) -> np.ndarray:
        return self._pair(self._columns, self._p)

    @cached_property
    def _products(self) -> _Products:
        Ap = self.solution.weighting.times(self._p)
        s = (Ap - self._columns)[: self.solution.covariance.size]
        return _Products(Ap, s, self.solution.covariance.related(s))

    @cached_property
    def _Aj_p(self) -> np.ndarray:
        """A_j p for each parameter j of R, (parameters, unknowns, rows)."""
        return self.solution.weighting.first(self._p, self._products.Ap)

    def along(self, move: Move) -> np.ndarray:
        products = self._products
        through_R = self._pair(self._p, self.solution.weighting.moved(self._p, products.Ap, move))
        through_G = self._pair(products.s, self.solution.covariance.changed(products.Ks, move, len(products.s)))
        return through_R + through_G

    @cached_property
    def slopes(self) -> np.ndarray:
        solution = self.solution
        products = self._products
        by_parameter = np.zeros((len(self.root), *self.psi.shape))
        for j, Aj_p in zip(solution.weighting.places, self._Aj_p, strict=True):
            by_parameter[j] = self._pair(self._p, Aj_p)
        for term in solution.covariance:
            s = products.s[term.rows]
            Ks = products.Ks[term.rows]
            span = term.component.span
            if self.joint or term.varying:
                units = np.eye(len(self.root))[span]
                by_parameter[span] = [self._pair(s, term.changed(Ks, Move(unit))) for unit in units]
            else:
                by_parameter[span] = term.quadratic_forms(s, Ks)
        return np.tensordot(self.root.T, by_parameter, 1)

    @cached_property
    def lambda_(self) -> np.ndarray:
        """Equation 29, as a sum over the columns of `root`.

        With c = 𝔠′ℓ along a column and b = U′R⁻¹c, that column adds c′𝒫c = c′R⁻¹c − b′Ψb.
        """
        if self._whole_lambda is not None:
            return self._pair(self._columns, multiply(self._whole_lambda, self._columns))
        solution = self.solution
        weighting = solution.weighting
        products = self._products
        residual_root = self.root[weighting.places]
        # The part of c′R⁻¹c that involves only R's derivatives is summed over the columns at once.
        lambda_ = self._pair(self._p, weighting.second(self._p, products.Ap, residual_root @ residual_root.T))
        flat_Aj_p = self._Aj_p.reshape(len(residual_root), self._p.size)
        for move, residual_move in zip(self.root.T, residual_root.T, strict=True):
            b = (residual_move @ flat_Aj_p).reshape(self._p.shape)
            if solution.covariance.size:
                Gj_s = solution.covariance.changed(products.Ks, Move(move), solution.size)
                A_Gj_s = weighting.times(Gj_s)
                lambda_ += self._pair(Gj_s, A_Gj_s + 2 * b)
                b += A_Gj_s
            lambda_ -= self._pair(b, solution.solve(b))
        return lambda_


class InChunks(Route):
    """`Solved`, for more rows than can be held as dense vectors at once. Diagonals only."""

    ENTRIES = 4e6  # in each of the vectors of one chunk

    def __init__(
        self, solution: Solution, rows: Rows, root: np.ndarray, whole_lambda: np.ndarray | None = None
    ) -> None:
        self.solution = solution
        self.rows = rows
        self.root = root
        self._whole_lambda = whole_lambda

    def _joined(self, result: Callable[[Solved], np.ndarray]) -> np.ndarray:
        """One result of `Solved` for all the rows, computed a chunk at a time."""

        def chunk(span: slice) -> np.ndarray:
            return result(Solved(self.solution, self.rows[span], self.root, False, self._whole_lambda))

        step = max(int(self.ENTRIES // self.solution.size), LINE)
        return np.concatenate(on_threads(chunk, slices(len(self.rows), step)), axis=-1)

    @cached_property
    def _psi_and_slopes(self) -> np.ndarray:
        return self._joined(lambda solved: np.vstack([solved.psi, solved.slopes]))

    @property
    def psi(self) -> np.ndarray:
        return self._psi_and_slopes[0]

    @property
    def slopes(self) -> np.ndarray:
        return self._psi_and_slopes[1:]

    @cached_property
    def lambda_(self) -> np.ndarray:
        return self._joined(lambda solved: solved.lambda_)

    def along(self, move: Move) -> np.ndarray:
        return self._joined(lambda solved: solved.along(move))


class OnDenseColumns(Route):
    """Many rows on a few dense columns: solves for the columns, and takes each row's quadratic form."""

    def __init__(self, solution: Solution, rows: Rows, root: np.ndarray) -> None:
        self.root = root
        self._dense = rows.dense
        width = rows.dense.shape[1]
        unit_rows = Rows(sp.csr_matrix((width, solution.sparse_size)), np.eye(width))
        self._units = Solved(solution, unit_rows, root, joint=True)

    def _forms(self, matrix: np.ndarray) -> np.ndarray:
        """ℓ′Mℓ for each row, where the matrix M is over the dense columns."""
        chunks = (self._dense[span] for span in slices(len(self._dense), 4096))
        return np.concatenate([np.einsum("ij,ij->i", chunk @ matrix, chunk) for chunk in chunks])

    @cached_property
    def psi(self) -> np.ndarray:
        return self._forms(self._units.psi)

    @cached_property
    def slopes(self) -> np.ndarray:
        return np.reshape([self._forms(slope) for slope in self._units.slopes], (-1, len(self._dense)))

    @cached_property
    def lambda_(self) -> np.ndarray:
        return self._forms(self._units.lambda_)

    def along(self, move: Move) -> np.ndarray:
        return self._forms(self._units.along(move))
