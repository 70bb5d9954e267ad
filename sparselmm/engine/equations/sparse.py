"""The equations by sparse Cholesky, with traces from the selected inverse (Takahashi, Fagan and Chen, 1973).

As in `factor.py`, a term has q levels with d effects each (its `width`), and covariance K ⊗ LL′. With A = U′R⁻¹U on the
sparse columns of U = [Z X], and a block for each term and a last one for the sparse fixed columns,

    T = diag(I ⊗ L, I),    C = T′AT + diag(K⁻¹ ⊗ I, 0),    Ψ₀ = T C⁻¹ T′.

The second term of C is the *penalty*. Ψ₀ is the error covariance of the estimates in a model without the dense columns.
If the fixed effects count as known (`fixed` is false), the last block of T is 0 and that of the penalty is I.

A matrix *on the pattern* is a vector of its values at the entries that C has. The selected inverse is C⁻¹ in that form.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ...design.model import RandomTerm
from ...design.rows import Gram
from ...linalg.sparse.bordered import Bordered, BorderedCholesky, suits_border
from ...linalg.sparse.cholesky import Cholesky, Factoriser
from ...linalg.sparse.forward import quadratic_forms
from ...linalg.sparse.ordering import Order, elimination_order
from ...linalg.sparse.pattern import Pattern, ones_like
from ...relationships.relationship import Relationship
from ...runtime import settings
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from ..random_covariance import RandomCovariance
from .dense_tail import DenseTail, DenseTerm, claim_for_dense_covariance, dense_levels
from .factor import Cost, Equations, Factor, keeps_digits
from .mixing import Mixing, block_trace

_LOOKED_UP = 32  # entries of a long row, up to which looking up all their pairs is tried first
_WORTH_READING_OFF = 3e9  # a `Cost`
_FIXED_FACTORS = 4  # sparse fixed columns that a row of data usually has at most


class SparseEquations:
    """The pattern is ordered once. `cost` and `memory` are known before anything of the factor's size is allocated.

    Attributes:
        entries: The pattern of A.
        random_size: The number of random effects, which come before the sparse fixed columns.
        pattern: The pattern of C.
        penalty: The sparse part of diag(K⁻¹ ⊗ I, I), as values on `pattern`.
        order: The order of elimination.
        has_dense: Whether any term has levels that go into the dense tail.
        memory: The bytes that a fit will hold in factors.
    """

    sampled = False

    def __init__(self, terms: tuple[RandomTerm, ...], entries: sp.csr_matrix) -> None:
        self.terms = terms
        self.entries = entries
        size = entries.shape[0]
        self.random_size = _random_size(terms)
        penalty = penalty_matrix([term.relationship for term in terms], terms, size)

        # A level's effects are ordered together, as one node. Each sparse fixed column is a node of its own.
        node_counts = [len(term.levels) for term in terms] + [size - self.random_size]
        node_widths = np.repeat([term.width for term in terms] + [1], node_counts)
        self.pattern = Pattern(ones_like(entries) + ones_like(penalty), node_widths)
        self.penalty = self.pattern.values(penalty)
        largest_independent, dense_nodes = _special_nodes(terms)
        self.has_dense = len(dense_nodes) > 0
        head = None if self.has_dense else _diagonal_head(self.pattern, terms)
        self.order: Order | Bordered
        if head is None:
            self.order = elimination_order(self.pattern, largest_independent, dense_nodes)
        else:
            self.order = Bordered(self.pattern, head)

        # A dense K is held with its eigenvectors and its inverse or root.
        dense_entries = sum(len(term.levels) ** 2 for term in terms if term.relationship.dense)
        self.memory = self.order.memory + 24.0 * dense_entries
        self.cost = Cost(
            evaluation=2 * self.order.operations + 800 * len(self.penalty), solve=self.order.solve_operations / 1.5
        )

        if settings.current().backend == "cholmod" and not self.has_dense:
            self._backend = "cholmod"
            self.description = "sparse Cholesky by CHOLMOD"
        else:
            self._backend = "numba"
            self.description = "sparse Cholesky by numba and LAPACK"
        if isinstance(self.order, Bordered):
            self.description = "sparse Cholesky by SciPy and LAPACK"
        elif self.has_dense:
            self.description += f", with a dense block of {self.order.tail:,} columns"
        self._latest_values: tuple[sp.csr_matrix, np.ndarray] | None = None

    @cached_property
    def solver(self) -> Factoriser | Bordered:
        if isinstance(self.order, Bordered):
            claim(self.memory, "The Cholesky factor of the equations")
            return self.order
        if self.has_dense:
            claim_for_dense_covariance(self.memory)
        return Factoriser(self.pattern, self.order, self._backend)

    @cached_property
    def dense_terms(self) -> list[DenseTerm]:
        return [DenseTerm.of(term) for term in self.terms if len(dense_levels(term))]

    def values(self, A: sp.csr_matrix) -> np.ndarray:
        """A as values on the pattern. The latest are kept, since it is often the same matrix as last time."""
        latest = self._latest_values  # read once, since another thread may replace it
        if latest is not None and latest[0] is A:
            return latest[1]
        values = self.pattern.values(A)
        self._latest_values = (A, values)
        return values

    def factor(self, gram: Gram, covariance: RandomCovariance, fixed: bool) -> Factor:
        return SparseFactor(self, gram, covariance, fixed)

    def long_rows(self, rows: sp.csr_matrix) -> np.ndarray:
        """Which rows span more columns than a row of data can, as the mean of a group of levels does."""
        most_columns = sum(term.width for term in self.terms)
        if self.random_size < rows.shape[1]:
            most_columns += _FIXED_FACTORS
        return np.diff(rows.indptr) > most_columns

    def covering(self, rows: sp.csr_matrix) -> Equations:
        """Equations whose pattern has every pair of columns that one of these rows uses.

        Only the short rows are covered. The long ones would fill the factor in, and are solved instead.
        """
        is_long = self.long_rows(rows)
        if is_long.any():
            rows = rows[~is_long]
        if np.diff(rows.indptr).max(initial=0) <= 1:
            return self
        # A product on the pattern is NaN if it needs an entry that the pattern lacks. Any values will show that.
        every_row = np.arange(rows.shape[0])
        leaves_pattern = np.isnan(self.pattern.products(self.penalty, rows, every_row, every_row))
        uncovered = ones_like(rows[leaves_pattern])
        if not uncovered.nnz:
            return self
        wider = SparseEquations(self.terms, ones_like(self.entries) + uncovered.T.tocsr() @ uncovered)
        wider.dense_terms = self.dense_terms
        return wider


def _random_size(terms: Sequence[RandomTerm]) -> int:
    return terms[-1].span.stop if terms else 0


def _diagonal_head(pattern: Pattern, terms: Sequence[RandomTerm]) -> slice | None:
    """The columns of the largest term, if the equations suit `Bordered` and the user has named no back end."""
    if not terms or settings.current().backend != "auto":
        return None
    largest = max(terms, key=lambda term: len(term.levels) * term.width)
    return largest.span if suits_border(pattern, largest.span) else None


def _special_nodes(terms: Sequence[RandomTerm]) -> tuple[range | None, np.ndarray]:
    """For the ordering: the nodes of the largest term with independent levels, and the nodes that must come last."""
    independent = []
    dense = [np.zeros(0, int)]
    first_node = 0
    for term in terms:
        dense.append(first_node + dense_levels(term))
        if term.relationship.independent:
            independent.append(range(first_node, first_node + len(term.levels)))
        first_node += len(term.levels)
    return max(independent, key=len, default=None), np.concatenate(dense)


def penalty_matrix(relationships: list[Relationship], terms: Sequence[RandomTerm], size: int) -> sp.csr_matrix:
    """The sparse part of diag(K⁻¹ ⊗ I, I). The last block is for fixed effects that count as known."""
    blocks = []
    for relationship, term in zip(relationships, terms, strict=True):
        levels = len(term.levels)
        block = sp.csr_matrix((levels, levels)) if relationship.dense else relationship.precision()
        if term.width > 1:
            block = sp.kron(block, sp.identity(term.width), "csr")
        blocks.append(block)
    fixed_size = size - _random_size(terms)
    if fixed_size:
        blocks.append(sp.identity(fixed_size, format="csr"))
    return sp.block_diag(blocks, "csr") if len(blocks) > 1 else blocks[0]


class SparseFactor:
    """The Cholesky factor of C = T′AT + penalty, at one point.

    Attributes:
        roots: For each term, L as `factor` and L⁻¹ as `inverse`, both (d, d).
        unscaled_A, scale: A is `scale` times `unscaled_A`, which holds values on the pattern.
        penalty: As in `SparseEquations`, with each K at this point.
    """

    def __init__(self, equations: SparseEquations, gram: Gram, covariance: RandomCovariance, fixed: bool) -> None:
        solver = equations.solver  # this comes first, since it refuses a model that needs too much memory
        self.equations = equations
        self.pattern = equations.pattern
        self.terms = equations.terms
        self.roots = covariance.roots
        self.T = Mixing(self.terms, [root.factor for root in self.roots], fixed_scale=float(fixed))
        self.unscaled_A = equations.values(gram.sparse)
        self.scale = gram.scale
        self.relationships = [term.relationship for term in covariance]
        self.penalty = equations.penalty
        if any(term.varying for term in covariance):
            self.penalty = self.pattern.values(penalty_matrix(self.relationships, self.terms, self.pattern.size))

        C = self.T.transposed.around(self.pattern, self.unscaled_A)
        C *= gram.scale
        if fixed:  # fixed effects that are estimated have no penalty
            random_entries = self.pattern.indptr[equations.random_size]
            C[:random_entries] += self.penalty[:random_entries]
        else:
            C += self.penalty

        self.cholesky: Cholesky | BorderedCholesky
        if equations.has_dense:
            assert isinstance(solver, Factoriser)
            self.cholesky = solver.factor_with(C, functools.partial(DenseTail, equations.dense_terms))
        else:
            self.cholesky = solver.factor(C)

    @cached_property
    def logdet(self) -> float:
        logdet_K = sum(term.width * K.logdet for term, K in zip(self.terms, self.relationships, strict=True))
        return self.cholesky.logdet() + logdet_K

    def solve(self, sides: np.ndarray) -> np.ndarray:
        return self.T @ self.cholesky.solve(self.T.transposed @ sides)

    @cached_property
    def C_inv(self) -> np.ndarray:
        """C⁻¹ on the pattern."""
        return self.cholesky.selected_inverse()

    def whole_C_inv(self) -> np.ndarray:
        """All of C⁻¹. A costly selected inverse that is still to come is read off it."""
        whole = self.cholesky.whole_inverse()
        pattern = self.pattern
        if "C_inv" not in vars(self) and self.equations.cost.evaluation > _WORTH_READING_OFF:
            self.C_inv = np.empty(len(pattern.indices))
            for row, start, stop in zip(whole, pattern.indptr[:-1], pattern.indptr[1:], strict=True):
                self.C_inv[start:stop] = row[pattern.indices[start:stop]]
        return whole

    @cached_property
    def Psi0(self) -> np.ndarray:
        """Ψ₀ = T C⁻¹ T′ on the pattern."""
        return self.T.around(self.pattern, self.C_inv)

    def traces(self) -> list[np.ndarray]:
        """For each term, M[a, b] = tr(K Z_a′𝒫₀Z_b), (d, d), by one of the two identities of `keeps_digits`.

        Z_a holds the columns of the term's effect a, and 𝒫₀ = R⁻¹ − R⁻¹UΨ₀U′R⁻¹, with U's sparse columns alone.
        With btr for the sum of the term's q diagonal (d, d) blocks, the identities are

            L′ML = qI − btr((K⁻¹ ⊗ I) C⁻¹),    ML = btr(A T C⁻¹).

        The first needs all of K⁻¹ on the pattern.
        """
        traces = []
        C_inv_Tt = None
        for term, root in zip(self.terms, self.roots, strict=True):
            q = len(term.levels)
            L_inv = root.inverse
            LtML = q * np.eye(term.width) - block_trace(self.pattern, term, self.penalty, self.C_inv)
            if keeps_digits(LtML, q) and not len(dense_levels(term)):
                M = L_inv.T @ LtML @ L_inv
            else:
                if C_inv_Tt is None:
                    C_inv_Tt = self.T.transposed_product(self.pattern, self.C_inv)
                ML = self.scale * block_trace(self.pattern, term, self.unscaled_A, C_inv_Tt)
                M = ML @ L_inv
            traces.append((M + M.T) / 2)
        return traces

    def penalty_trace(self, number: int, change: sp.csr_matrix) -> float:
        """tr(C⁻¹ (change ⊗ I)) on the columns of `terms[number]`, for a (q, q) change of its K⁻¹."""
        term = self.terms[number]
        C_inv = self.pattern.matrix(self.C_inv)[term.span, term.span]
        return float(C_inv.multiply(sp.kron(change, sp.identity(term.width))).sum())

    def products(self, rows: sp.csr_matrix, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`rows[left[k]] @ Ψ₀ @ rows[right[k]]` for each k, looked up in the selected inverse.

        A product that needs an entry outside the pattern is NaN, but the variance of a long row comes from a solve.
        """
        is_long_variance = (left == right) & self.equations.long_rows(rows)[left]
        is_looked_up = ~is_long_variance | (np.diff(rows.indptr)[left] <= _LOOKED_UP)
        products = np.full(len(left), np.nan)
        if is_looked_up.any():
            products[is_looked_up] = self.pattern.products(self.Psi0, rows, left[is_looked_up], right[is_looked_up])
        is_solved = is_long_variance & np.isnan(products)
        if is_solved.any():
            rows_T = rows[left[is_solved]] @ self.T.sparse(self.pattern.size)
            if isinstance(self.cholesky, BorderedCholesky):
                products[is_solved] = self.cholesky.quadratic_forms(rows_T)
            else:
                products[is_solved] = quadratic_forms(self.cholesky, rows_T)
        return products

    def on_pattern(self, entries: sp.csr_matrix) -> np.ndarray:
        return self.pattern.pick(self.Psi0, entries)

    def whole(self) -> np.ndarray:
        T_C_inv = self.T @ self.whole_C_inv()
        return self.T @ T_C_inv.T
