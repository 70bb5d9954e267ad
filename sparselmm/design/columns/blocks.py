"""Turns a formula's terms into columns of X or Z.

A block is the row-wise Kronecker product of some factors' codings and some numeric variables. A factor is coded in
full, with one indicator a level, or reduced, with one column fewer. `plan_blocks` chooses between the two so that the
blocks span the terms without redundancy, and `fill_dense` and `fill_sparse` compute the columns.

A block's values in some rows are held as entries: an array of column numbers and an array of values, which both
broadcast to (rows, slots). A slot holds one value of each row, so a factor's indicators need only one slot.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import Error, suggestion
from ...formula.syntax import Node
from ...formula.terms import Term, term_label
from ...labels.identifiers import position
from ...linalg.sparse.pattern import no_entries
from ...runtime.lazy import cached_property
from ...runtime.limits import claim
from .contrast_codings import CONTRAST_CODINGS, MOST_POLYNOMIAL_LEVELS
from .functions import FACTORS, coding_of

Scope = dict[Node, bool]  # each variable of a block, and whether it is a factor that loses a level
Values = Mapping[Node, np.ndarray]  # positions in a factor's levels, or numbers
MOST_CELLS = 1000  # a larger interaction gets columns only for the combinations that occur


def merge_scopes(term: Term, subsets: Iterable[frozenset[Node]], numeric: frozenset[Node]) -> list[Scope]:
    """Few blocks that span the products of these sets of reduced factors.

    Two blocks that differ only by one reduced factor span the same as one block with that factor in full. So `a:b`
    and `a` become one block, in which `b` keeps all its levels.
    """
    scopes: list[Scope] = []
    for subset in sorted(subsets, key=len):
        scope = {variable: variable in subset for variable in term if variable in subset or variable in numeric}
        while True:
            merger = _first_merger(scope, scopes)
            if merger is None:
                break
            smaller, factor = merger
            scopes.remove(smaller)
            scope[factor] = False
        scopes.append(scope)
    return scopes


def _first_merger(scope: Scope, others: Iterable[Scope]) -> tuple[Scope, Node] | None:
    """The first other scope that is this one without one of its reduced factors, and that factor."""
    for other in others:
        for factor, is_reduced in scope.items():
            if is_reduced and other == {variable: scope[variable] for variable in scope if variable != factor}:
                return other, factor
    return None


def factor_subsets(term: Term, factors: Container[Node]) -> tuple[list[frozenset[Node]], frozenset[Node]]:
    """Every subset of the term's factors, with the whole set first; and the term's numeric variables."""
    term_factors = [variable for variable in term if variable in factors]
    masks = itertools.product((True, False), repeat=len(term_factors))
    subsets = [frozenset(itertools.compress(term_factors, mask)) for mask in masks]
    return subsets, frozenset(term) - frozenset(term_factors)


@dataclass(frozen=True)
class Piece:
    """One variable within a block.

    Attributes:
        levels: A factor's levels; None for a numeric variable.
        omitted: The level that has no column, if any; for `legendre`, 0 if it loses its constant.
        contrasts: A key of `CONTRAST_CODINGS`; None for one indicator a level.
        count: The columns of a numeric variable; 0 for a plain vector.
    """

    variable: Node
    levels: pd.Index | None = None
    omitted: int | None = None
    contrasts: str | None = None
    count: int = 0

    @property
    def width(self) -> int:
        full = max(self.count, 1) if self.levels is None else len(self.levels)
        return full if self.omitted is None else full - 1

    def names(self) -> list[str]:
        label = self.variable.label
        if self.levels is None:
            first = 0 if _has_constant(self.variable) else 1
            return [f"{label}[{first + k}]" for k in range(self.count) if k != self.omitted] or [label]
        kept = [level for k, level in enumerate(self.levels) if k != self.omitted]
        if self.contrasts:
            return [f"{label}[{name}]" for name in CONTRAST_CODINGS[self.contrasts].names(kept)]
        prefix = "" if self.omitted is None else "T."
        return [f"{label}[{prefix}{level}]" for level in kept]

    def entries(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's columns and values, as arrays that broadcast to rows by slots."""
        if self.levels is None:
            numbers = values if self.omitted is None else values[:, 1:]
            return np.arange(self.width)[None], numbers.reshape(len(values), self.width)
        codes = values[:, None]
        if self.omitted is None:
            return codes, np.ones((1, 1))
        if not self.contrasts:
            # Levels after the omitted one move down a column. Rows at the omitted level put a zero in a valid column.
            is_after_omitted = codes > self.omitted
            columns = np.minimum(codes - is_after_omitted, self.width - 1)
            return columns, (codes != self.omitted).astype(float)
        claim(24.0 * len(codes) * self.width, f"The contrasts of '{self.variable}'", "Use treatment coding.")
        return np.arange(self.width)[None], CONTRAST_CODINGS[self.contrasts].rows(codes, self.width, self.omitted)


@dataclass(frozen=True)
class Block:
    """Columns in formulaic's order: the first piece varies fastest.

    Attributes:
        cells: In a large interaction, the columns of the full product that are kept.
        constrained: Whether the other columns are zero by the model's definition, rather than unobserved.
    """

    term: Term
    pieces: tuple[Piece, ...]
    cells: np.ndarray | None = None
    constrained: bool = False

    @cached_property
    def width(self) -> int:
        if self.cells is not None:
            return len(self.cells)
        return math.prod(piece.width for piece in self.pieces)

    @property
    def factor_count(self) -> int:
        return sum(piece.levels is not None for piece in self.pieces)

    def names(self) -> list[str]:
        if not self.pieces:
            return ["Intercept"]
        if not self.width:
            return []
        # A column's number has one digit for each piece, in the base of that piece's width.
        higher_digits = np.arange(self.width) if self.cells is None else self.cells
        names_by_piece = []
        for piece in self.pieces:
            higher_digits, digit = np.divmod(higher_digits, piece.width)
            names_by_piece.append(np.array(piece.names(), object)[digit])
        return [":".join(names) for names in zip(*names_by_piece, strict=True)]

    def entries(self, values: Values, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's columns and values; the column is -1 for a combination that has none."""
        columns = np.zeros((1, 1), np.int64)
        numbers = np.ones((1, 1))
        stride = 1  # the width of the product of the pieces so far
        for piece in self.pieces:
            piece_columns, piece_numbers = piece.entries(values[piece.variable])
            if piece is self.pieces[0]:
                columns = piece_columns
                numbers = piece_numbers
            else:
                slots = columns.shape[1] * piece_columns.shape[1]
                claim(16.0 * rows * slots, f"The term '{term_label(self.term)}'")
                columns = (columns[:, None, :] + stride * piece_columns[:, :, None]).reshape(-1, slots)
                numbers = (numbers[:, None, :] * piece_numbers[:, :, None]).reshape(-1, slots)
            stride *= piece.width
        if self.cells is not None:
            columns = pd.Index(self.cells).get_indexer(columns.ravel()).reshape(columns.shape)
        if self.constrained:
            has_column = columns >= 0
            numbers = numbers * has_column
        return columns, numbers

    def occupied(self, values: Values, rows: int) -> np.ndarray:
        """The columns that are not zero in these rows."""
        columns, numbers = np.broadcast_arrays(*self.entries(values, rows))
        return np.unique(columns[numbers != 0])


def plan_blocks(terms: Sequence[Term], levels: Mapping[Node, pd.Index], counts: Mapping[Node, int]) -> list[Block]:
    """Blocks that span the terms, with no redundancy that the formula alone would cause.

    A term spans one product for each subset of its factors: that of those factors, reduced, and of its numeric
    variables. So `a:b` spans 1, a, b and a·b. Each term gets columns for the products that no earlier term spans.

    Args:
        levels: The levels of each variable that is a factor.
        counts: The number of columns of each numeric variable; 0 for a plain vector.
    """
    blocks: list[Block] = []
    spanned: set[frozenset[Node]] = set()
    for term in terms:
        reducible = [variable for variable in term if variable in levels or _has_constant(variable)]
        subsets, numeric = factor_subsets(term, reducible)
        unspanned = [subset for subset in subsets if subset | numeric not in spanned]
        needed = unspanned[:1]
        needed += [subset for subset in unspanned[1:] if not _part_of_spanned(subset | numeric, spanned, levels)]
        spanned.update(subset | numeric for subset in subsets)
        for scope in merge_scopes(term, needed, numeric):
            pieces = [_piece(variable, levels.get(variable), reduced, counts) for variable, reduced in scope.items()]
            block = Block(term, tuple(pieces))
            if block.width >= 2**62:
                raise Error(f"'{term_label(term)}' has too many combinations. Join its columns into one factor.")
            blocks.append(block)
    return [block for block in blocks if block.width]


def _has_constant(variable: Node) -> bool:
    """Whether its first column is constant. Like a factor's reference level, that goes if other terms span it."""
    return variable.calls("legendre")


def _part_of_spanned(product: frozenset[Node], spanned: Container[frozenset[Node]], factors: Iterable[Node]) -> bool:
    """Whether the product holds `at(trait, ...)`, and is spanned already with the whole of `trait` in its place."""
    for call in (variable for variable in product if variable.calls("at")):
        rest = frozenset(variable.within(()) for variable in product - {call})
        for factor in factors:
            column = factor.operands[0] if factor.calls(*FACTORS) else factor
            if column == call.operands[0] and rest | {factor} in spanned:
                return True
    return False


def _piece(variable: Node, levels: pd.Index | None, reduced: bool, counts: Mapping[Node, int]) -> Piece:
    """A variable's coding within a block. A `reduced` factor leaves out the level that its contrasts call for."""
    if levels is None or not reduced:
        return Piece(variable, levels, omitted=0 if reduced else None, count=counts.get(variable, 0))
    coding, reference = coding_of(variable)
    if coding == "poly" and len(levels) > MOST_POLYNOMIAL_LEVELS:
        variable.refuse(f"Polynomial contrasts take at most {MOST_POLYNOMIAL_LEVELS} levels. Use factor().")
    omitted = len(levels) - 1 if coding in ("last", "sum") else 0
    if isinstance(reference, list):
        variable.refuse("The reference is one level, not a list.")
    if reference is not None:
        omitted = position(reference, levels)
        if omitted < 0:
            variable.refuse(f"The reference '{reference}' is not a level. {suggestion(reference, levels)}")
    contrasts = coding if coding in CONTRAST_CODINGS else None
    return Piece(variable, levels, omitted, contrasts)


def fill_dense(blocks: Sequence[Block], values: Values, out: np.ndarray) -> np.ndarray:
    """Write the blocks side by side into `out`, all zeros. Return which rows hold a combination with no column."""
    rows = len(out)
    unseen = np.zeros(rows, bool)
    start = 0
    for block in blocks:
        columns, numbers = block.entries(values, rows)
        part = out[:, start : start + block.width]
        if columns.shape[1] == block.width and block.cells is None:
            part[:] = numbers
        else:
            columns, numbers = np.broadcast_arrays(columns, numbers)
            row, slot = np.nonzero((numbers != 0) & (columns >= 0))
            part[row, columns[row, slot]] = numbers[row, slot]
            unseen |= ((columns < 0) & (numbers != 0)).any(1)
        start += block.width
    return unseen


def sparse_rows(entries: Sequence[tuple[np.ndarray, np.ndarray]], rows: int, width: int) -> sp.csr_matrix:
    """A matrix from pairs of (columns, values), each rows by slots. Zeros and negative columns are left out."""
    slots = sum(numbers.shape[1] for _, numbers in entries)
    if not slots:
        return no_entries(rows, width)
    columns = np.empty((rows, slots), np.int32)
    values = np.empty((rows, slots))
    start = 0
    for pair_columns, pair_values in entries:
        for slot in range(pair_values.shape[1]):  # NumPy is slow along a short last axis
            columns[:, start + slot] = pair_columns[:, slot]
            values[:, start + slot] = pair_values[:, slot]
        start += pair_values.shape[1]
    if columns.size and columns.min() < 0:
        values[columns < 0] = 0
        columns[columns < 0] = 0
    index_type = np.int32 if rows * slots < 2**31 else np.int64
    row_starts = np.arange(rows + 1, dtype=index_type) * slots
    matrix = sp.csr_matrix((values.ravel(), columns.ravel(), row_starts), shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix


def fill_sparse(blocks: Sequence[Block], values: Values, rows: int) -> tuple[sp.csr_matrix, np.ndarray]:
    """The blocks side by side, and which rows hold a combination that has no column."""
    entries = []
    unseen = np.zeros(rows, bool)
    start = 0
    for block in blocks:
        columns, numbers = np.broadcast_arrays(*block.entries(values, rows))
        unseen |= ((columns < 0) & (numbers != 0)).any(1)
        entries.append((np.where(columns < 0, -1, columns + start), numbers))
        start += block.width
    return sparse_rows(entries, rows, start), unseen
