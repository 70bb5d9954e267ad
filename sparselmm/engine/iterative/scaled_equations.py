"""The equations of `equations/factor.py`, solved by conjugate gradients.

The preconditioner is C's diagonal blocks, one for each level. It is folded into the unknowns. Let V be block diagonal
and such that the diagonal blocks of C̃ = V′CV are I. The solver sees only C̃, and

    Ψ₀ = S C̃⁻¹ S′  with  S = TV,    log|C| = log|C̃| − 2 log|V|.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...design.rows import Gram
from ...errors import Error
from ...linalg.conjugate_gradients import ConjugateGradients, DensePart
from ...relationships.relationship import BlockOperator
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from ...runtime.simd import LINE
from ..equations.factor import Cost, Equations, Factor
from ..equations.sparse import penalty_matrix
from ..probes import signs
from ..random_covariance import RandomCovariance

TOLERANCE = 1e-8  # of the residual, for estimates and their errors
ROUGH = 1e-4  # for what is sampled or only steers the search: a quadratic form's error is about its square
USUAL_STEPS = 40  # of a rough solve
_DETERMINANT_PROBES = 4 * LINE
_FEWER_PROBES_FROM = 20_000  # equations: probes then cost much, and no number of them would make the error small


def step_cost(terms: Sequence[RandomTerm], entries: sp.csr_matrix) -> float:
    """The work of one step of conjugate gradients on `LINE` right-hand sides, in the units of `Cost`."""
    related_terms = [term for term in terms if not term.relationship.independent]
    penalty_entries = sum(7 * len(term.levels) * term.width**2 for term in related_terms)
    return 80.0 * (entries.nnz + penalty_entries) + 1500.0 * entries.shape[0] + 1e6


def dense_rows(term: RandomTerm) -> np.ndarray:
    """The unknowns on which a term's K⁻¹ has its dense block."""
    first_rows = term.start + term.width * term.relationship.dense_levels
    return (first_rows[:, None] + np.arange(term.width)).ravel()


class IterativeEquations:
    """The sparse equations, for conjugate gradients. They need no ordering and no factor.

    Attributes:
        penalty: The sparse part of diag(K⁻¹ ⊗ I, I).
        operators: For each term whose K⁻¹ has a dense block, by name, what gives products with that block.
    """

    description = "conjugate gradients, with sampled traces and MSEs"
    sampled = True

    def __init__(self, terms: tuple[RandomTerm, ...], entries: sp.csr_matrix, seed: int) -> None:
        self.terms = terms
        self.seed = seed
        self.size = entries.shape[0]
        self.penalty = penalty_matrix([term.relationship for term in terms], terms, self.size)
        self.memory = 48.0 * (entries.nnz + self.penalty.nnz) + 100.0 * LINE * self.size
        claim(self.memory, "The iterative solver")
        self.operators = {
            term.name: term.relationship.block_operator() for term in terms if len(term.relationship.dense_levels)
        }
        solve_of_a_line = USUAL_STEPS * step_cost(terms, entries)
        self.cost = Cost(evaluation=8 * solve_of_a_line, solve=solve_of_a_line / LINE)

    def factor(self, gram: Gram, covariance: RandomCovariance, fixed: bool) -> Factor:
        return ScaledEquations(self, gram, covariance, fixed)

    def covering(self, rows: sp.csr_matrix) -> Equations:
        return self


class ScaledEquations:
    """The `Factor` of the iterative engine, at one point.

    Attributes:
        V, S: As in the module's description. Both are sparse.
        matrix: The sparse part of C̃.
        solver: Conjugate gradients on all of C̃.
    """

    tolerance = TOLERANCE

    def __init__(self, equations: IterativeEquations, gram: Gram, covariance: RandomCovariance, fixed: bool) -> None:
        self.equations = equations
        self.terms = equations.terms
        fixed_size = equations.size - covariance.size

        T_blocks = []
        for term in covariance:
            T_blocks.append(np.broadcast_to(term.root.factor, (len(term.term.levels), term.width, term.width)))
        T_blocks.append(np.full((fixed_size, 1, 1), float(fixed)))
        T = _block_diagonal(T_blocks)

        C = _congruent(T * np.sqrt(gram.scale), gram.sparse) + equations.penalty
        if fixed and fixed_size:  # fixed effects that are estimated have no penalty
            is_fixed = np.arange(equations.size) >= covariance.size
            C -= sp.diags(is_fixed.astype(float), format="csr")

        C_blocks = [self._level_blocks(C, term) for term in self.terms]
        C_blocks.append(C.diagonal()[covariance.size :, None, None])
        V_blocks = [_whitening(blocks) for blocks in C_blocks]
        self._logdet_V = sum(float(np.log(blocks.diagonal(axis1=1, axis2=2)).sum()) for blocks in V_blocks)
        self.V = _block_diagonal(V_blocks)
        self.S = T @ self.V
        self.matrix = _congruent(self.V, C)
        dense_parts = [self._dense_part(term) for term in self.terms if term.name in equations.operators]
        self.solver = ConjugateGradients(self.matrix, dense_parts)

    def _level_blocks(self, sparse_C: sp.csr_matrix, term: RandomTerm) -> np.ndarray:
        """C's diagonal blocks for one term, (levels, d, d), with the diagonal of any dense block of K⁻¹."""
        width = term.width
        levels = len(term.levels)
        blocks = np.empty((levels, width, width))
        for offset in range(width):
            diagonal = sparse_C.diagonal(offset)
            for a in range(width - offset):
                by_level = diagonal[term.start + a :: width][:levels]
                blocks[:, a, a + offset] = by_level
                blocks[:, a + offset, a] = by_level
        operator = self.equations.operators.get(term.name)
        if operator:
            blocks[term.relationship.dense_levels] += operator.diagonal[:, None, None] * np.eye(width)
        return blocks

    def _dense_part(self, term: RandomTerm) -> DensePart:
        """What the dense block of a term's K⁻¹ adds to C̃."""
        rows = dense_rows(term)
        operator = self.equations.operators[term.name]
        V = self.V[rows][:, rows]
        return DensePart(rows, functools.partial(_times_scaled_block, operator, term.width, V))

    def roughly(self, tolerance: float = ROUGH) -> ScaledEquations:
        """The same equations, whose solves stop sooner."""
        other = copy.copy(self)
        other.tolerance = tolerance
        return other

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self.S @ self.solver.solve(self.S.T @ sides, self.tolerance)

    def penalised(self, effects: np.ndarray) -> np.ndarray:
        """diag(K⁻¹ ⊗ I, I) times the effects, dense blocks included."""
        product = self.equations.penalty @ effects
        for term in self.terms:
            if term.name in self.equations.operators:
                rows = dense_rows(term)
                product[rows] += _times_block(self.equations.operators[term.name], term.width, effects[rows])
        return product

    @cached_property
    def _logdet_draws(self) -> np.ndarray:
        """z′ log(C̃) z for some columns z of random signs. Each is an unbiased estimate of log|C̃| = tr log C̃."""
        size = self.equations.size
        count = LINE if size > _FEWER_PROBES_FROM else _DETERMINANT_PROBES
        draws = []
        for first in range(0, count, LINE):
            probes = signs(size, (self.equations.seed, 5), range(first, first + LINE))
            draws.append(self.solver.log_forms(probes, ROUGH))
        return np.concatenate(draws)

    @property
    def logdet(self) -> float:
        """log|C| + Σ d log|K|, in which log|C̃| is sampled."""
        logdet_C = float(self._logdet_draws.mean()) - 2 * self._logdet_V
        return logdet_C + sum(term.width * self._logdet_K(term) for term in self.terms)

    def _logdet_K(self, term: RandomTerm) -> float:
        if term.name in self.equations.operators:
            return self.equations.operators[term.name].logdet
        return term.relationship.logdet

    @property
    def logdet_error(self) -> float:
        """The Monte Carlo standard error of `logdet`."""
        draws = self._logdet_draws
        return float(draws.std(ddof=1) / np.sqrt(len(draws)))

    def _refuse(self, *arguments: object) -> NoReturn:
        raise Error(
            "This needs many entries of the equations' inverse exactly, which an iterative fit does not have. Ask for "
            'fewer rows, or fit with solver="direct".'
        )

    traces = penalty_trace = products = on_pattern = whole = _refuse


def _block_diagonal(stacks: Sequence[np.ndarray]) -> sp.csr_matrix:
    """The sparse matrix with these square blocks on its diagonal. Each stack is (blocks, size, size)."""
    if all(stack.shape[1] == 1 for stack in stacks):
        return sp.diags(np.concatenate([stack.ravel() for stack in stacks]), format="csr")
    parts = []
    for stack in stacks:
        count = len(stack)
        if count:
            parts.append(sp.bsr_matrix((stack, np.arange(count), np.arange(count + 1))).tocsr())
    return sp.block_diag(parts, "csr")


def _congruent(B: sp.csr_matrix, M: sp.csr_matrix) -> sp.csr_matrix:
    """B′MB, for a block-diagonal B. A diagonal B only rescales the entries of M."""
    diagonal = B.diagonal()
    if np.count_nonzero(diagonal) < B.count_nonzero():
        return B.T.tocsr() @ (M @ B)
    data = diagonal[M.indices]
    data *= M.data
    data *= np.repeat(diagonal, np.diff(M.indptr))
    return sp.csr_matrix((data, M.indices, M.indptr), M.shape)


def _whitening(blocks: np.ndarray) -> np.ndarray:
    """For each block B of (blocks, d, d), the upper triangular V with V′BV = I."""
    if blocks.shape[1] > 1:
        return np.linalg.inv(np.linalg.cholesky(blocks)).transpose(0, 2, 1)
    if not np.all(blocks > 0):
        raise np.linalg.LinAlgError("the equations are not positive definite")
    return blocks**-0.5


def _times_block(operator: BlockOperator, width: int, vectors: np.ndarray) -> np.ndarray:
    """B ⊗ I times the vectors, for the dense block B of a K⁻¹."""
    by_level = vectors.reshape(len(vectors) // width, -1)
    return operator.times(by_level).reshape(vectors.shape)


def _times_scaled_block(operator: BlockOperator, width: int, V: sp.csr_matrix, vectors: np.ndarray) -> np.ndarray:
    """V′(B ⊗ I)V times the vectors."""
    return V.T @ _times_block(operator, width, V @ vectors)
