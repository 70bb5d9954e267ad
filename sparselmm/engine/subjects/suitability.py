"""Whether a model gains from elimination subject by subject, and which term to eliminate.

`__init__.py` describes the method. Where R = σ²R₀ with R₀ known, `gram` holds the cross-products of [Z X y] in R₀⁻¹.
"""

from __future__ import annotations

import numpy as np

from ...design.model import Model, RandomTerm
from ...design.rows import Gram, Rows
from ..few_equations import MOST_EQUATIONS
from ..parameters import Parameters
from .held_subjects import Leftover, Subjects, batches_of, reduced_products, span_of
from .marginal import BySubject, places_of
from .reduced_system import ReducedSystem, reduced_pattern
from .subject_batches import NotBySubject
from .two_passes import InTwoPasses

MANY_SUBJECTS = 500  # with fewer, only the simplest model gains: one term, dense columns, independent residuals
MANY_SLOTS = 50_000  # of the reduced system, from which the sums for all pairs of parameters overflow the cache
_MOST_ROWS = 32  # of one subject: its work grows as the cube, and BLAS does better on large blocks
_MOST_PARAMETERS = 16  # of V: a pass has sums for each pair of them
_MOST_PRODUCTS = 2e5  # multiply-adds for the dense columns of one subject
_MOST_SPARSE_COLUMNS = 40  # of the reduced system in one subject, on average
_SAVED_BY_A_LEVEL = 1.5e5  # what the general equations spend on one level, as a `Cost`


def by_subject(parameters: Parameters, rows: Rows | None, gram: Gram | None) -> BySubject | None:
    """The model with its largest term eliminated subject by subject, or None if the model does not suit that.

    `gram` is given if R is known up to its scale, and `rows` otherwise.
    """
    model = parameters.model
    if not all(term.relationship.independent for term in model.terms):
        return None

    number = _largest_term(model)
    if gram is not None:
        if number is None:
            return None
        subject_count = len(model.terms[number].levels)
        most_rows = model.terms[number].width  # a subject has one artificial row for each effect
        sparse_size, dense_width = gram.cross.shape
    else:
        assert rows is not None and model.repeated is not None
        if number is not None and not _has_subjects_as_levels(model, model.terms[number]):
            number = None
        if number is None and not model.repeated.structure.spatial:  # subjects then share a few patterns of visits
            return None
        subject_count = len(model.repeated.subjects)
        most_rows = int(np.bincount(model.repeated.subject).max())
        sparse_size = rows.sparse.shape[1]
        dense_width = rows.dense.shape[1]

    span = span_of(model, number)
    sparse_size -= span.stop - span.start
    parameter_count = len(places_of(parameters, number))
    if not _subjects_are_small(most_rows, parameter_count, dense_width):
        return None
    is_simplest_model = gram is not None and not sparse_size
    if not is_simplest_model and not _subjects_dominate(subject_count, sparse_size + dense_width):
        return None

    try:
        batches = batches_of(model, number, rows, gram)
    except NotBySubject:
        return None
    if sum(len(batch.columns) for batch in batches) > _MOST_SPARSE_COLUMNS * subject_count:
        return None

    products = None if gram is None else reduced_products(gram, span)
    reduced = ReducedSystem(reduced_pattern(batches, sparse_size, products), dense_width)
    subjects = Subjects(batches, reduced, 1 + parameter_count)
    leftover = None if products is None else Leftover.of(products, subjects, model, number)
    if leftover is not None and parameters.scalable and reduced.count >= MANY_SLOTS:
        return InTwoPasses(parameters, number, subjects, leftover)
    return BySubject(parameters, number, subjects, leftover)


def _largest_term(model: Model) -> int | None:
    """The number of the term with the most levels, or None if there are no terms."""
    sizes = [len(term.levels) for term in model.terms]
    return int(np.argmax(sizes)) if sizes else None


def _has_subjects_as_levels(model: Model, term: RandomTerm) -> bool:
    return model.repeated is not None and term.levels.equals(model.repeated.subjects)


def _subjects_are_small(rows: int, parameter_count: int, dense_width: int) -> bool:
    """Whether a subject with that many rows is little work in a pass."""
    dense_products = rows * ((1 + parameter_count) * dense_width) ** 2
    return rows <= _MOST_ROWS and parameter_count <= _MOST_PARAMETERS and dense_products <= _MOST_PRODUCTS


def _subjects_dominate(subject_count: int, reduced_size: int) -> bool:
    """Whether the subjects are many, and the reduced system's whole inverse costs less than their elimination saves."""
    if subject_count < MANY_SUBJECTS or reduced_size > MOST_EQUATIONS:
        return False
    return reduced_size**3 <= _SAVED_BY_A_LEVEL * subject_count
