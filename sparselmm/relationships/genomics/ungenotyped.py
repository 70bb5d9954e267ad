"""What the genotyped animals (2) say about the others (1), from the sparse blocks A¹¹, A¹² and A²² of A⁻¹.

A is the pedigree's relationship matrix, and A₂₂ is its block for the genotyped animals. u holds the animals' genetic
values, with covariance A.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..sparse_inverse import SparseInverse


class Ungenotyped:
    """The regression of all the animals' values u on those of the genotyped, u₂ (Fernando and others, 2014).

    Under the pedigree, u = B u₂ + ε, with B = [−(A¹¹)⁻¹ A¹²; I], var(ε₁) = (A¹¹)⁻¹ and ε₂ = 0.
    In the code, `A11`, `A12` and `A22` are these blocks of the inverse, and not blocks of A.

    Attributes:
        genotyped, others: The positions of the two sets of animals in the pedigree.
    """

    def __init__(self, inverse: sp.csr_matrix, genotyped: np.ndarray) -> None:
        self.genotyped = genotyped
        self.others = np.setdiff1d(np.arange(inverse.shape[0]), genotyped)
        rows_of_others = inverse[self.others]
        self._A12 = rows_of_others[:, genotyped]
        self._A22 = inverse[genotyped][:, genotyped]
        self._A11_diagonal = inverse.diagonal()[self.others]
        self._A11_inverse = SparseInverse(rows_of_others[:, self.others]) if len(self.others) else None

    def _solve_A11(self, values: np.ndarray) -> np.ndarray:
        if self._A11_inverse is None:
            return values  # which has no rows
        return self._A11_inverse.factor.solve(values)

    def _in_pedigree_order(self, of_others: np.ndarray, of_genotyped: np.ndarray) -> np.ndarray:
        merged = np.empty((len(of_others) + len(of_genotyped), *of_others.shape[1:]))
        merged[self.others] = of_others
        merged[self.genotyped] = of_genotyped
        return merged

    def impute(self, u2: np.ndarray, v1: np.ndarray | float = 0.0) -> np.ndarray:
        """B u₂, plus var(ε₁) v₁ on the rows of the others. Those rows are (A¹¹)⁻¹ (v₁ − A¹² u₂)."""
        u1 = self._solve_A11(v1 - self._A12 @ u2)
        return self._in_pedigree_order(u1, u2)

    def imputed_squares(self, M: np.ndarray) -> np.ndarray:
        """The diagonal of (B M)(B M)′, for M with one row for each genotyped animal."""
        imputed = self._solve_A11(self._A12 @ M)  # its sign does not matter
        return self._in_pedigree_order(np.einsum("ij,ij->i", imputed, imputed), np.einsum("ij,ij->i", M, M))

    def Bt_times(self, v: np.ndarray) -> np.ndarray:
        """B′v = v₂ − A²¹ (A¹¹)⁻¹ v₁."""
        return v[self.genotyped] - self._A12.T @ self._solve_A11(v[self.others])

    def variances(self) -> np.ndarray:
        """The diagonal of var(ε)."""
        of_others = np.zeros(0) if self._A11_inverse is None else self._A11_inverse.diagonal
        return self._in_pedigree_order(of_others, np.zeros(len(self.genotyped)))

    def rough_diagonal(self) -> np.ndarray:
        """The diagonal that A₂₂⁻¹ would have if A¹¹ were diagonal. It serves as a preconditioner."""
        return self._A22.diagonal() - self._A12.power(2).T @ (1 / self._A11_diagonal)

    def solve_genotyped(self, v: np.ndarray) -> np.ndarray:
        """A₂₂⁻¹ v = (A²² − A²¹ (A¹¹)⁻¹ A¹²) v."""
        return self._A22 @ v - self._A12.T @ self._solve_A11(self._A12 @ v)
