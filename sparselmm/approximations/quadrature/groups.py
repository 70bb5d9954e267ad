"""The rows of a model whose likelihood is a product of small integrals, sorted by group.

Each inner group lies within one outer group. A model with one grouping is the case in which each inner group is its
own outer group, and that has no effects.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ...design.build import Design
from ...design.model import Model, RandomTerm
from ...design.rows import Rows
from ...runtime.lazy import cached_property

MOST_EFFECTS = 3  # of an inner and an outer group together: the points are a product over them
MOST_COEFFICIENTS = 500  # their information is a dense matrix
# Small chunks spend their time in Python, and large ones miss the cache. Between those, there are enough for threads.
_ENTRIES_A_CHUNK = (120_000, 480_000)
_CHUNKS = 4
CROSSED = "its groupings are crossed, or are more than two"


class NotNested(Exception):
    """Quadrature cannot fit this model. The message says why."""


@dataclass(frozen=True)
class Grouping:
    """The terms that share one grouping, with d effects in all.

    Attributes:
        terms: Their numbers.
        columns: (groups, d) Where each group's effects stand among the unknowns.
    """

    terms: tuple[int, ...]
    columns: np.ndarray

    @property
    def count(self) -> int:
        return len(self.columns)

    @property
    def width(self) -> int:
        return self.columns.shape[1]


@dataclass(frozen=True)
class Chunk:
    """Some whole outer groups, as slices of the sorted rows, of the inner groups and of the outer ones."""

    rows: slice
    inner: slice
    outer: slice


@dataclass(frozen=True)
class Nesting:
    """The groups, without their rows. The inner groups of one outer group are numbered together.

    Attributes:
        parent: (inner groups,) Their outer groups.
    """

    inner: Grouping
    outer: Grouping
    parent: np.ndarray

    @cached_property
    def first_inner(self) -> np.ndarray:
        """(outer groups + 1,) Each outer group's first inner one."""
        return _starts_of_runs(self.parent)


@dataclass(frozen=True)
class Groups:
    """Groups are numbered in the order of the sorted rows.

    Attributes:
        order: (N,) The model's rows, sorted by outer and then by inner group.
        first_rows: (inner groups + 1,) Where each inner group begins.
        z_inner, z_outer: (N, d) The sorted rows' entries of Z.
        X: Their fixed columns.
    """

    nesting: Nesting
    order: np.ndarray
    first_rows: np.ndarray
    z_inner: np.ndarray
    z_outer: np.ndarray
    X: Rows

    def inner_of_rows(self, inner: slice) -> np.ndarray:
        """For each row of these inner groups, its group's number among them."""
        return _run_numbers(self.first_rows[inner.start : inner.stop + 1])

    def chunks(self, entries_a_row: int, entries_a_group: int) -> Iterator[Chunk]:
        """Chunks with about equally many entries. A large outer group is one by itself."""
        first_inner = self.nesting.first_inner
        first_rows = self.first_rows[first_inner]
        entries = entries_a_row * first_rows + entries_a_group * first_inner
        size = np.clip(entries[-1] // _CHUNKS + 1, *_ENTRIES_A_CHUNK)
        cuts = np.unique(np.append(np.searchsorted(entries, np.arange(0, entries[-1], size)), len(entries) - 1))
        for first, stop in zip(cuts[:-1], cuts[1:], strict=True):
            inner = slice(first_inner[first], first_inner[stop])
            yield Chunk(slice(first_rows[first], first_rows[stop]), inner, slice(first, stop))

    def unsorted(self, values: np.ndarray) -> np.ndarray:
        """Values for the sorted rows, in the model's order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def nested_groups(design: Design, counts: Sequence[int] = ()) -> Groups:
    """Raises `NotNested` unless the terms have one grouping, or two of which one lies within the other.

    The terms with the most levels are the inner ones. If the design is a part of a table, `counts` gives the numbers
    of levels in the whole.
    """
    model = design.model
    check_size(model)
    memberships = [_membership(design, term) for term in model.terms]
    counts = counts or [len(term.levels) for term in model.terms]
    finest = memberships[int(np.argmax(counts))]
    coarsest = memberships[int(np.argmin(counts))]
    inner_terms = [k for k, count in enumerate(counts) if count == max(counts)]
    outer_terms = [k for k, count in enumerate(counts) if count < max(counts)]
    nested = all(_determines(finest, membership) for membership in memberships)
    if not nested or not all(counts[k] == min(counts) and _determines(coarsest, memberships[k]) for k in outer_terms):
        raise NotNested(CROSSED)

    order = np.argsort(coarsest.astype(np.int64) * max(counts) + finest, kind="stable")
    first_rows = _starts_of_runs(finest[order])
    first_inner = _starts_of_runs(coarsest[order[first_rows[:-1]]])
    rows = model.held_rows()[order]
    X = Rows(rows.sparse[:, model.random_width :], np.ascontiguousarray(rows.dense[:, :-1]))

    def grouping(terms: Sequence[int], starts: np.ndarray) -> Grouping:
        columns = [np.zeros((len(starts) - 1, 0), np.int64)]
        for number in terms:
            term = model.terms[number]
            levels = memberships[number][order[starts[:-1]]]
            columns.append(term.start + term.width * levels[:, None] + np.arange(term.width))
        return Grouping(tuple(terms), np.hstack(columns))

    def effects(terms: Sequence[int]) -> np.ndarray:
        by_term = [_effects_of_rows(rows.sparse, model.terms[number]) for number in terms]
        return np.hstack([np.zeros((len(rows), 0)), *by_term])

    inner = grouping(inner_terms, first_rows)
    outer = grouping(outer_terms, first_rows[first_inner])
    nesting = Nesting(inner, outer, _run_numbers(first_inner))
    return Groups(nesting, order, first_rows, effects(inner_terms), effects(outer_terms), X)


def check_size(model: Model) -> None:
    """Raises `NotNested` for what can be told without the rows."""
    if not model.terms:
        raise NotNested("it has no random effects")
    for term in model.terms:
        if not term.relationship.independent:
            raise NotNested(f"the levels of '{term.name}' are related")
    effects = sum(term.width for term in model.terms)
    if effects > MOST_EFFECTS:
        raise NotNested(f"a row has {effects} random effects, and the limit is {MOST_EFFECTS}")
    if model.basis.rank > MOST_COEFFICIENTS:
        raise NotNested(f"it has {model.basis.rank:,} coefficients, and the limit is {MOST_COEFFICIENTS}")


def _membership(design: Design, term: RandomTerm) -> np.ndarray:
    first, *others = (design.model.memberships[number] for number in design.parts_of(term))
    if first.min() < 0 or not all(np.array_equal(first, other) for other in others):
        raise NotNested(f"not every row has exactly one level of '{term.name}'")
    return first


def _determines(finer: np.ndarray, coarser: np.ndarray) -> bool:
    """Whether rows with the same finer level always have the same coarser one."""
    lookup = np.zeros(finer.max() + 1, coarser.dtype)
    lookup[finer] = coarser
    return bool(np.array_equal(lookup[finer], coarser))


def _starts_of_runs(codes: np.ndarray) -> np.ndarray:
    """Where each run of equal codes begins, and then the end of the last."""
    return np.concatenate([[0], np.flatnonzero(np.diff(codes)) + 1, [len(codes)]])


def _run_numbers(starts: np.ndarray) -> np.ndarray:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def _effects_of_rows(sparse: sp.csr_matrix, term: RandomTerm) -> np.ndarray:
    entries = sparse[:, term.span].tocoo()
    z = np.zeros((sparse.shape[0], term.width))
    z[entries.row, entries.col % term.width] = entries.data
    return z
