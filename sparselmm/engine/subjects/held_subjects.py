"""A model's subjects as batches in this process, and what those batches leave over of its rows.

`__init__.py` defines the artificial rows, the reduced system with its columns U, and the letters in shapes.
`reduced_system.py` defines a slot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.model import Model
from ...design.rows import Gram, Rows
from .reduced_system import ReducedSystem
from .subject_batches import SubjectBatch, from_cross_products, from_rows
from .sums import Sums, rows_of, summed, work_of
from .whitened import Combinations

_NO_PRODUCTS = sp.csr_matrix((0, 0))


class Subjects:
    """Batches of subjects, and the reduced system on whose columns they are summed.

    Attributes:
        here: Whether the batches are in this process. A subclass holds those that are on Dask's workers.
        rows: The number of rows in the batches.
        work: The work of a pass with all the derivatives, in the units of `Cost`.
    """

    here = True

    def __init__(self, batches: list[SubjectBatch], reduced: ReducedSystem, matrix_count: int = 1) -> None:
        self.batches = batches
        self.reduced = reduced
        self.work = work_of(batches, matrix_count)
        self.rows = rows_of(batches)

    def summed(self, combinations: Combinations, doubles: bool) -> Sums:
        """One pass over the subjects, as in `sums.summed`."""
        return summed(self.batches, combinations, self.reduced, doubles)


@dataclass(frozen=True)
class Leftover:
    """For independent residuals, what the subjects' artificial rows leave over of the real ones.

    The rows that are left over hold no effect of a subject, so their covariance is σ²I whatever G₀ is.

    Attributes:
        products: (slots,). U′U of the real rows, less U′U of the artificial ones.
        rows: The number of real rows, less the number of artificial ones.
        squares: (c,). The sums of squares of the dense columns, over all the real rows.
    """

    products: np.ndarray
    rows: int
    squares: np.ndarray

    @classmethod
    def of(cls, products: Gram, subjects: Subjects, model: Model, number: int | None) -> Leftover:
        """`products` is U′U of the real rows, for the columns of the reduced system."""
        reduced = subjects.reduced
        real = np.zeros(reduced.count)
        real[reduced.slots[:, reduced.sparse_size :]] = np.vstack([products.cross, products.dense])
        if reduced.sparse_size:
            sparse = products.sparse.tocoo()
            real[reduced.slots[sparse.row, sparse.col]] = sparse.data

        # With G₀ = 0 and R = I, a pass sums the plain cross-products.
        width = width_of(model, number)
        identity = Combinations(
            random=np.zeros((1, width, width)),
            first=np.zeros((1, 0)),
            second=None,
            identity=np.ones(1),
            theta=np.zeros(0),
            components=(),
        )
        artificial = subjects.summed(identity, True).products[:, 0]
        return cls(real - artificial, model.nobs - subjects.rows, products.dense.diagonal())


def width_of(model: Model, number: int | None) -> int:
    """d, the effects of each level of the term with that number. None stands for no term."""
    return 0 if number is None else model.terms[number].width


def span_of(model: Model, number: int | None) -> slice:
    """The columns of the term with that number. None stands for no term."""
    return slice(0, 0) if number is None else model.terms[number].span


def reduced_products(gram: Gram, span: slice) -> Gram:
    """The cross-products of the reduced system, which has every column outside `span`."""
    kept = np.r_[: span.start, span.stop : len(gram.cross)]
    sparse = gram.sparse[kept][:, kept] if len(kept) else _NO_PRODUCTS
    return Gram(sparse, gram.cross[kept], gram.dense)


def batches_of(model: Model, number: int | None, rows: Rows | None, gram: Gram | None) -> list[SubjectBatch]:
    """The batches for eliminating that term. `gram` is given if R is known up to its scale, and `rows` otherwise."""
    span = span_of(model, number)
    width = width_of(model, number)
    if gram is not None:
        return from_cross_products(gram, span, width)
    assert rows is not None and model.repeated is not None
    if model.weights is not None:
        rows = rows.scaled(np.sqrt(model.weights))
    return from_rows(rows, model.repeated, span, width)
