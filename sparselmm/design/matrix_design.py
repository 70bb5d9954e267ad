"""The model for a user who gives y, X and Z as matrices, and no formula."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..relationships.relationship import Relationship
from ..runtime.limits import claim
from ..structures.linear import Unstructured
from .basis import settle_basis
from .build import all_dense
from .model import Model, RandomTerm, joined, storage_places
from .partitions import Whole
from .rows import Rows

_SPARSE_SHARE = 1 / 8  # a column of a wide X is stored sparse if fewer of its entries than this are not zero


@dataclass(frozen=True)
class Matrices:
    """The usable rows of the matrices that the user gave.

    Attributes:
        fixed, names: X and the names of its columns.
        random: For each term, its Z and the relationship between its levels.
        index: The labels of the usable rows.
        dropped: The number of other rows, by cause.
    """

    y: np.ndarray
    fixed: sp.csr_matrix
    names: pd.Index
    random: dict[str, tuple[sp.csr_matrix, Relationship]]
    weights: np.ndarray | None
    index: pd.Index
    dropped: dict[str, int]

    def model(self) -> Model:
        """The model in which each term has one variance, and one effect for each column of its Z."""
        count, width = self.fixed.shape
        terms = []
        random_width = 0
        for name, (Z, relationship) in self.random.items():
            # With this variance, the term alone would explain an outcome of unit variance.
            rough = np.array([count / (float(Z.data @ Z.data) * relationship.newcomer())])
            structure = relationship.term_structure(Unstructured(["Intercept"]))
            terms.append(RandomTerm(name, ["Intercept"], structure, relationship, random_width, np.eye(1), rough))
            random_width += Z.shape[1]

        if all_dense(width, count, random_width):
            is_sparse = np.zeros(width, bool)
        else:
            is_sparse = np.bincount(self.fixed.indices, minlength=width) < _SPARSE_SHARE * count
        sparse_width = int(is_sparse.sum())
        claim(24.0 * count * (width - sparse_width), "X")
        raw = Rows(self.fixed[:, is_sparse], np.column_stack([self.fixed[:, ~is_sparse].toarray(), self.y]))
        basis = settle_basis(Whole(raw), sparse_width, count, "y")

        random = sp.hstack([sp.csr_matrix((count, 0)), *(Z for Z, _ in self.random.values())], "csr")
        log_weights = 0.0 if self.weights is None else float(np.log(self.weights).sum())
        places = storage_places(is_sparse)
        rows = joined(random, basis.rows(raw))
        model = Model(self.names, places, sparse_width, basis, tuple(terms), count, log_weights)
        return model.with_rows(rows, self.weights)
