"""The last pass over the data: cross-products, and the sums from which variances start."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...labels.identifiers import locate
from ..basis import FixedBasis
from ..columns.coding import Coding, Encoded, Evaluated, Part
from ..model import RandomTerm
from ..rows import Gram, Rows

_BATCH = 16_384  # rows at a time, which stay in the processor's cache
_FLOOR = 1e-15  # keeps a starting variance above zero


def moment_sums(encoded: Encoded, y: np.ndarray, parts: Sequence[Part], terms: Sequence[RandomTerm]) -> np.ndarray:
    """(2, effects) For each effect z, the sums over rows of z²y² and of z² Σₖzₖ², over its bracket's effects zₖ.

    If the term alone explained y, with one variance for all its effects, their ratio would estimate that variance.
    """
    sums = [np.zeros((2, 0))]
    for part, effects in zip(parts, encoded.effects, strict=True):
        basis = terms[part.term].basis[part.span, part.span]
        part_sums = np.zeros((2, part.width))
        for start in range(0, len(y), _BATCH):
            rows = slice(start, start + _BATCH)
            z_squared = (basis.T @ effects[rows].T) ** 2  # (effects, rows)
            part_sums += [z_squared @ y[rows] ** 2, z_squared @ z_squared.sum(0)]
        sums.append(part_sums)
    return np.hstack(sums)


def with_variances(terms: Sequence[RandomTerm], moments: np.ndarray) -> tuple[RandomTerm, ...]:
    """The terms, with rough variances: the ratio of the `moment_sums`, over a typical diagonal entry of K.

    A column of zeros gets the ratio 1.
    """
    of_outcome, of_design = moments
    numerators = np.maximum(of_outcome, _FLOOR * np.sqrt(of_design))
    rough = numerators / np.where(of_design > 0, of_design, np.inf)
    rough[rough == 0] = 1.0
    ends = itertools.accumulate(term.width for term in terms)
    return tuple(
        replace(term, variances=rough[end - term.width : end] / term.relationship.newcomer())
        for term, end in zip(terms, ends, strict=True)
    )


def renumbered(terms: Sequence[RandomTerm], coding: Coding) -> tuple[RandomTerm, ...]:
    """The terms on the levels of this coding, with their columns numbered afresh."""
    relationships = {part.term: part.relationship for part in coding.parts}
    new_terms = []
    start = 0
    for term, relationship in zip(terms, relationships.values(), strict=True):
        new_terms.append(replace(term, relationship=relationship, start=start))
        start = new_terms[-1].span.stop
    return tuple(new_terms)


@dataclass(frozen=True)
class Subtotal:
    """The cross-products of one partition, on the sparse columns that it touches.

    Attributes:
        moments: Its `moment_sums`.
        touched: Those columns of each term, and last of the fixed effects, each counted from its own first.
        levels: The partition's own, for each term with unrelated levels.
    """

    gram: Gram
    moments: np.ndarray
    touched: list[np.ndarray]
    levels: list[pd.Index | None]

    @classmethod
    def of(cls, evaluated: Evaluated, coding: Coding, terms: tuple[RandomTerm, ...], basis: FixedBasis) -> Subtotal:
        coding = coding.on_levels_of(evaluated)
        terms = renumbered(terms, coding)
        encoded = coding.encode(evaluated)
        rows = encoded.rows(coding.parts, terms, basis)
        touched, indices = np.unique(rows.sparse.indices, return_inverse=True)
        on_touched = sp.csr_matrix((rows.sparse.data, indices, rows.sparse.indptr), (len(rows), len(touched)))
        narrow = Rows(on_touched, rows.dense)
        starts = _starts(terms)
        by_term = np.split(touched, np.searchsorted(touched, starts[1:]))
        return cls(
            gram=Gram.of(narrow, narrow.scaled(encoded.weights)),
            moments=moment_sums(encoded, rows.dense[:, -1], coding.parts, terms),
            touched=[columns - start for columns, start in zip(by_term, starts, strict=True)],
            levels=[term.levels if term.relationship.independent else None for term in terms],
        )

    def columns(self, terms: Sequence[RandomTerm]) -> np.ndarray:
        """Where its columns stand among those of the whole table."""
        pieces = list(self.touched)
        for number, (term, levels) in enumerate(zip(terms, self.levels, strict=True)):
            if levels is not None and len(levels):
                places = locate(levels, term.levels)
                level, effect = np.divmod(pieces[number], term.width)
                pieces[number] = places[level] * term.width + effect
        return np.concatenate([piece + start for piece, start in zip(pieces, _starts(terms), strict=True)])


def _starts(terms: Sequence[RandomTerm]) -> list[int]:
    """The first sparse column of each term, and last that of the fixed effects."""
    return [0, *(term.span.stop for term in terms)]


def summed(subtotals: Iterable[Subtotal], terms: Sequence[RandomTerm], basis: FixedBasis) -> tuple[Gram, np.ndarray]:
    """The cross-products of the whole table, and its `moment_sums`."""
    width = _starts(terms)[-1] + len(basis.projection)
    dense_width = basis.transform.shape[1]
    sparse = sp.csr_matrix((width, width))
    cross = np.zeros((width, dense_width))
    dense = np.zeros((dense_width, dense_width))
    moments = np.zeros((2, sum(term.width for term in terms)))
    waiting: list[tuple[np.ndarray, ...]] = []
    for subtotal in subtotals:
        columns = subtotal.columns(terms).astype(np.int32)
        entries = subtotal.gram.sparse.tocoo()
        cross[columns] += subtotal.gram.cross
        dense += subtotal.gram.dense
        moments += subtotal.moments
        waiting.append((entries.data, columns[entries.row], columns[entries.col]))
        del subtotal, entries  # before the next ones arrive
        # Each addition copies the sum, so entries wait until they are a fair share of it.
        waiting_count = sum(len(values) for values, _, _ in waiting)
        if 8 * waiting_count > max(sparse.nnz, width):
            sparse = _with_entries(sparse, waiting)
    return Gram(_with_entries(sparse, waiting), cross, dense), moments


def _with_entries(matrix: sp.csr_matrix, waiting: list[tuple[np.ndarray, ...]]) -> sp.csr_matrix:
    """The matrix plus the waiting (values, rows, columns). The list is emptied, to free their memory early."""
    if not waiting:
        return matrix
    values, rows, columns = map(np.concatenate, zip(*waiting, strict=True))
    waiting.clear()
    new = sp.csr_matrix((values, (rows, columns)), matrix.shape)
    del values, rows, columns
    return matrix + new
