"""The workers store a wide factor's columns sparse. This process, which has only sums, may prefer them dense.

If most hospitals have patients with most diagnoses, Z′X is nearly full, and a sparse matrix and its factor would take
several times the memory of a dense one. The engine's columns stay the same; only their storage changes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...design.basis import FixedBasis
from ...design.build import Design
from ...design.rows import Gram

_FULL = 0.25  # the share of entries from which Z′X is stored dense


def with_dense_columns(design: Design, gram: Gram) -> tuple[Design, Gram]:
    """The design and its cross-products with all the fixed columns dense, if Z′X is full enough."""
    model = design.model
    q = model.random_width
    ZtS = gram.sparse[:q, q:]
    if ZtS.nnz <= _FULL * q * ZtS.shape[1]:
        return design, gram
    StD = gram.cross[q:]
    dense = np.block([[gram.sparse[q:, q:].toarray(), StD], [StD.T, gram.dense]])
    gram = Gram(gram.sparse[:q, :q], np.hstack([ZtS.toarray(), gram.cross[:q]]), dense)
    basis = _dense_basis(model.basis, model.sparse_width, model.places)
    model = replace(model, basis=basis, sparse_width=0, places=np.arange(len(model.places)))
    coding = replace(design.coding, sparse=(False,) * len(design.coding.blocks))
    return replace(design, model=model, coding=coding), gram


def _dense_basis(basis: FixedBasis, sparse_width: int, places: np.ndarray) -> FixedBasis:
    """[S (D − S B) T] is [S D] times [[I, −BT], [0, T]]. The raw columns are put in the users' order.

    S and D are the raw sparse and dense columns, B is the basis's `projection`, and T its `transform`.
    """
    kept_sparse = np.eye(sparse_width)[:, basis.kept[:sparse_width]]
    T = basis.transform
    transform = np.block(
        [
            [kept_sparse, -kept_sparse @ basis.projection @ T],
            [np.zeros((len(T), kept_sparse.shape[1])), T],
        ]
    )
    return replace(
        basis,
        kept=basis.kept[places],
        projection=np.zeros((0, len(transform))),
        transform=transform[np.append(places, len(places))],
        nulls=basis.nulls[places],
    )
