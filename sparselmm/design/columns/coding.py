"""A formula's settled coding: it turns any table, the fitted one or a new one, into rows of the design."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ...errors import Error, listed
from ...formula.syntax import Node
from ...formula.terms import Formula
from ...labels.levels import Labels, merged_levels
from ...labels.values import on_all_rows
from ...relationships.relationship import Relationship
from ...runtime.limits import claim
from ...runtime.threads import on_threads
from ..basis import FixedBasis
from ..model import RandomTerm, joined
from ..outcome import Outcome
from ..rows import Rows
from ..table import Column, Table
from .blocks import Block, fill_dense, fill_sparse, sparse_rows
from .functions import column_names_in
from .parents import Parents
from .restrictions import rows_without_gaps
from .variables import Variables

_OPERATIONS_A_ROW = 200.0  # what BLAS could do in the time that it takes to code one row


@dataclass(frozen=True)
class Part:
    """One bracket of the formula. Brackets with one tag, as `p` in `(1 | p | id)`, are parts of one random term.

    Attributes:
        term: The number of its random term.
        first: The number of its first effect within that term.
        blocks: Its effects' columns.
    """

    term: int
    first: int
    grouping: Node
    blocks: tuple[Block, ...]
    relationship: Relationship

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.width)


@dataclass(frozen=True)
class Evaluated:
    """The variables of a table's rows.

    Attributes:
        values: Each variable, as labels or as numbers of shape (rows,) or (rows, columns).
        outcome: (rows,) The outcome less the offsets; for new rows, the offsets' negative.
        observed: The outcome as it was observed; None for new rows.
    """

    table: Table
    values: dict[Node, Column]
    outcome: np.ndarray
    weights: np.ndarray | None = None
    observed: Outcome | None = None


@dataclass(frozen=True)
class Encoded:
    """Rows of the design in the users' units, before any change of basis.

    Attributes:
        fixed: [X y].
        levels: For each bracket, (rows,) each row's level; -1 for a new or an unknown one.
        effects: For each bracket, (rows, effects) its columns.
        unseen: (rows,) Rows with a combination of fixed factors that has no column.
    """

    fixed: Rows
    levels: list[np.ndarray]
    effects: list[np.ndarray]
    unseen: np.ndarray
    weights: np.ndarray | None

    def rows(
        self, parts: Iterable[Part], terms: tuple[RandomTerm, ...], basis: FixedBasis, random: bool = True
    ) -> Rows:
        """[Z X y] in the engine's basis. Without `random`, Z is zero."""

        def random_columns() -> sp.csr_matrix:
            entries = []
            if random:
                for part, levels, effects in zip(parts, self.levels, self.effects, strict=True):
                    entries.append(terms[part.term].entries(levels, effects, part.first))
            random_width = terms[-1].span.stop if terms else 0
            Z = sparse_rows(entries, len(self.fixed), random_width)
            if any(part.first for part in parts):  # the brackets of one term may leave a row's columns out of order
                Z.sum_duplicates()
            return Z

        tasks = [random_columns, lambda: basis.rows(self.fixed)]
        Z, fixed = on_threads(lambda task: task(), tasks, _OPERATIONS_A_ROW * len(self.fixed))
        return joined(Z, fixed)


def variables_of(blocks: Iterable[Block]) -> list[Node]:
    return list(dict.fromkeys(piece.variable for block in blocks for piece in block.pieces))


@dataclass(frozen=True)
class Coding:
    """Levels, transforms and blocks, as settled on the fitted rows.

    Attributes:
        levels: Of every factor among the fixed and random effects.
        sparse: Which blocks are stored sparse.
        means: Of each numeric column behind the fixed effects.
        parents: The groupings in which a level may be unknown.
        wall_clock: Whether new rows' times are read off their zone's clocks, as they were for a fit of format 1.
    """

    formula: Formula
    variables: Variables
    levels: dict[Node, pd.Index]
    blocks: tuple[Block, ...]
    sparse: tuple[bool, ...]
    parts: tuple[Part, ...]
    means: dict[str, float]
    parents: Parents = field(default_factory=Parents)
    wall_clock: bool = False

    def stored(self, sparse: bool) -> list[Block]:
        """The blocks that are stored sparse, or those that are stored dense."""
        return [block for block, flag in zip(self.blocks, self.sparse, strict=True) if flag == sparse]

    def stored_width(self, sparse: bool) -> int:
        return sum(block.width for block in self.stored(sparse))

    def _group_widths(self) -> Counter[int]:
        """By the number of its term, the columns that unknown-parent groups take."""
        widths = Counter[int]()
        for part in self.parts:
            widths[part.term] += len(part.relationship.groups) * part.width
        return +widths

    def group_columns(self) -> dict[int, int]:
        """For each term with unknown-parent groups, the first of their columns. They follow the dense blocks."""
        starts = {}
        start = self.stored_width(sparse=False)
        for term, width in self._group_widths().items():
            starts[term] = start
            start += width
        return starts

    @property
    def dense_width(self) -> int:
        return self.stored_width(sparse=False) + self._group_widths().total()

    def _with_levels(self, levels_of: Callable[[list[Part]], pd.Index]) -> Coding:
        """The coding in which each term with unrelated levels has those that `levels_of` finds from its parts."""
        unrelated_terms = {part.term for part in self.parts if part.relationship.independent}
        relationships = {}
        for term in unrelated_terms:
            relationships[term] = Relationship(levels_of([part for part in self.parts if part.term == term]))
        parts = [replace(part, relationship=relationships.get(part.term, part.relationship)) for part in self.parts]
        return replace(self, parts=tuple(parts))

    def without_levels(self) -> Coding:
        """A copy that is light enough to send to workers, which number unrelated levels themselves."""
        return self._with_levels(lambda parts: pd.Index([]))

    def on_levels_of(self, evaluated: Evaluated) -> Coding:
        """The coding in which the unrelated levels are those of one partition."""

        def levels_present(parts: list[Part]) -> pd.Index:
            groupings = [Labels.of(evaluated.values[part.grouping]) for part in parts]
            return merged_levels(*groupings).levels

        return self._with_levels(levels_present)

    def needed(self, random: bool = True, groupings: bool = True) -> list[Node]:
        """The variables behind a prediction."""
        parts = self.parts if random else ()
        blocks = [*self.blocks, *(block for part in parts for block in part.blocks)]
        variables = variables_of(blocks)
        if groupings:
            variables += [part.grouping for part in parts]
        return list(dict.fromkeys(variables))

    def complete(self, table: Table, random: bool = True) -> np.ndarray:
        """Which new rows have all the values that `evaluate` needs of them. A group may be missing."""
        return rows_without_gaps(table, [*self.needed(random, groupings=False), *self.formula.offsets])

    def evaluate(self, table: Table, random: bool = True, groupings: bool = True) -> Evaluated:
        """The variables of `complete` new rows. A missing group has the code -1; without `groupings`, all are new."""
        table = table.on_wall_clock() if self.wall_clock else table
        values = {node: self._value(table, node) for node in self.needed(random, groupings)}
        offsets = [self.variables.numbers(table, node) for node in self.formula.offsets]
        return Evaluated(table, values, -sum(offsets, np.zeros(len(table))))

    def _value(self, table: Table, node: Node) -> Column:
        """A variable of the kind that it had in the fit, whatever its columns are stored as."""
        rows = self.parents.known(table, node)
        if any(node == part.grouping for part in self.parts):
            rows &= table.complete(column_names_in(node))
        readable = table[rows]
        if node in self.levels:
            return on_all_rows(self.variables.value(readable, Node("levels", operands=(node,))), rows)
        value = self.variables.value(readable, node)
        if isinstance(value, Labels) and node.kind != "levels":  # it was numeric in the fit
            value = self.variables.numbers(readable, node)
        return on_all_rows(value, rows)

    def coded(self, values: dict[Node, Column]) -> dict[Node, np.ndarray]:
        """Numbers as they are, and factors as positions in the fitted levels."""
        coded = {}
        for node, value in values.items():
            if not isinstance(value, Labels):
                coded[node] = value
            elif node in self.levels:
                coded[node] = fitted_codes(node, value, self.levels[node])
        return coded

    def encode(self, evaluated: Evaluated, random: bool = True) -> Encoded:
        """The rows' [X y], and with `random` each bracket's levels and effects."""
        count = len(evaluated.outcome)
        values = self.coded(evaluated.values)
        group_columns = self.group_columns()
        claim(24.0 * count * (self.dense_width + 1), "The fixed-effects design")
        dense = np.zeros((count, self.dense_width + 1), order="F")
        sparse, unseen = fill_sparse(self.stored(sparse=True), values, count)
        unseen |= fill_dense(self.stored(sparse=False), values, dense)
        dense[:, -1] = evaluated.outcome
        if not random:
            return Encoded(Rows(sparse, dense), [], [], unseen, evaluated.weights)

        levels_by_part = []
        effects_by_part = []
        for part in self.parts:
            effects = np.zeros((count, part.width), order="F")
            fill_dense(part.blocks, values, effects)
            labels = evaluated.values.get(part.grouping)
            if isinstance(labels, Labels):
                levels = labels.positions(part.relationship.levels)
                if part.grouping in self.parents.groupings:
                    effects[labels.codes < 0] = 0  # an unknown parent has no effect
            else:
                levels = np.full(count, -1)
            if part.relationship.groups:
                add_group_shares(dense, group_columns[part.term], part.relationship, levels, effects, part.first)
            levels_by_part.append(levels)
            effects_by_part.append(effects)
        return Encoded(Rows(sparse, dense), levels_by_part, effects_by_part, unseen, evaluated.weights)


def add_group_shares(
    dense: np.ndarray, start: int, relationship: Relationship, levels: np.ndarray, effects: np.ndarray, first: int = 0
) -> None:
    """Add Z Q to the dense columns from `start` on, where Q holds each animal's shares of the unknown-parent groups.

    Each effect has one column for each group, and `effects` begins with the term's effect number `first`.
    """
    is_known = levels >= 0
    Q = relationship.shares[levels] * is_known[:, None]  # (rows, groups)
    group_count = Q.shape[1]
    for number, effect in enumerate(effects.T, first):
        begin = start + number * group_count
        dense[:, begin : begin + group_count] += effect[:, None] * Q


def fitted_codes(node: Node, labels: Labels, levels: pd.Index) -> np.ndarray:
    """Each row's position in a factor's fitted levels. A row that needs no label, and has none, takes the first."""
    codes = labels.positions(levels)
    if not len(codes) or codes.min() >= 0:
        return codes
    unseen = np.unique(labels.codes[(codes < 0) & (labels.codes >= 0)])
    if len(unseen):
        raise Error(
            f"The fit never saw the level {listed(labels.levels[unseen])} of "
            f"'{node.label}', so it has no estimate for it. Its levels are {listed(levels, 10)}."
        )
    return np.maximum(codes, 0)
