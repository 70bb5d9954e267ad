"""What a model reads from its table, and which rows it can use."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import Error
from ..formula.syntax import Node, levels_of, name
from ..formula.terms import Formula
from ..labels.values import on_all_rows
from ..relationships.relationship import Relationship
from ..runtime.lazy import cached_property
from .columns.coding import Evaluated
from .columns.functions import column_names_in, columns_in
from .columns.parents import Parents, parent_columns
from .columns.variables import Variables
from .kept_coding import KeptCoding
from .outcome import OutcomeReader
from .table import Column, Table


@dataclass(frozen=True)
class ModelInputs:
    """What a model reads from its table.

    Attributes:
        weights: The column of precision weights.
        known: Whether the weights are the inverses of known variances.
        shared_baseline: Whether the arms share their mean at the first visit, as in cLDA.
        parent_columns: The grouping columns in which a value may be unknown, each with its relationship.
        format_1: Whether the fit was first saved in format 1, and so keeps that release's rules: a zone's times are
            read off its clocks, floats are labels bit by bit, and an unknown parent is missing or an animal.
        visit_columns: Those of a residual structure's visits, where the rows that show them are not in one place.
        shared_grid: Whether the fit was first saved in format 1 or 2, in which all the sites of
            `kron(... | site / 1)` lay on one grid.
        reader: How the formula's left side is read.
        kept: The constants and reference levels that are an earlier fit's, and not learnt from these rows.
    """

    formula: Formula
    weights: str | None
    known: bool = False
    shared_baseline: bool = False
    parent_columns: Mapping[str, Relationship] = field(default_factory=dict)
    format_1: bool = False
    visit_columns: tuple[str, ...] = ()
    shared_grid: bool = False
    reader: OutcomeReader = OutcomeReader()
    kept: KeptCoding = KeptCoding()

    def with_relationships(self, known: Mapping[str, Relationship]) -> ModelInputs:
        """The inputs, with the grouping columns that name a parent in one of these relationships."""
        if self.format_1:
            return self
        return replace(self, parent_columns=parent_columns(self.formula.random, known))

    def effects(self) -> list[Node]:
        """The variables behind the columns of X and Z."""
        return list(self._effects)

    @cached_property
    def _effects(self) -> tuple[Node, ...]:
        terms = [*self.formula.fixed, *(term for spec in self.formula.random for term in spec.coded_effects)]
        return tuple(dict.fromkeys(variable for term in terms for variable in term))

    def _residual_groupings(self) -> list[Node]:
        residual = self.formula.residual
        if residual is None:
            return []
        return [levels_of(term) for term in (residual.positions, residual.subject, residual.group) if term]

    def groupings(self) -> list[Node]:
        """The factors that give rows their levels of a random term, or their place in a residual structure."""
        return list(self._groupings)

    @cached_property
    def _groupings(self) -> tuple[Node, ...]:
        random = [levels_of(spec.grouping) for spec in self.formula.random if spec.grouping]
        return tuple(dict.fromkeys([*random, *self._residual_groupings()]))

    def expressions(self) -> list[Node]:
        """Everything that is evaluated on the rows."""
        weights = [] if self.weights is None else [name(self.weights)]
        return [self.formula.outcome, *self.effects(), *self.formula.offsets, *self.groupings(), *weights]

    def columns(self) -> list[Node]:
        return columns_in(*self.expressions())

    def outcome_columns(self) -> list[Node]:
        return columns_in(self.formula.outcome)

    def schedule_columns(self) -> list[str]:
        """The columns whose values, in dropped rows too, may set the lags of a structure."""
        serial = [spec for spec in self.formula.random if spec.kind.ordered or spec.axes]
        visits = [variable for spec in serial for term in spec.coded_effects for variable in term]
        return [*column_names_in(*visits), *self.visit_columns]

    @cached_property
    def parents(self) -> Parents:
        of_residual = self._residual_groupings()
        return Parents.of([node for node in self.groupings() if node not in of_residual], self.parent_columns)

    def usable(self, table: Table) -> tuple[np.ndarray, Counter[str]]:
        """Which rows to fit, and a count of the others by their first cause."""
        lacking = self.parents.lacking(table, self.expressions()) if table.gaps else {}
        causes = {f"missing {column}": rows for column, rows in lacking.items()}
        keep, dropped = by_first_cause(causes, len(table))
        if self.weights is not None:
            weights = Variables({}).numbers(table[keep], name(self.weights))
            if (weights < 0).any():
                at = int(np.argmax(weights < 0))
                where = table[keep].row(at)
                raise Error(
                    f"The weight '{self.weights}' is negative ({weights[at]:g}) in {where}. Use 0 to drop a row."
                )
            dropped["zero weight"] = int((weights == 0).sum())
            keep[keep] = weights > 0
        return keep, +dropped  # the plus sign removes the causes with a count of zero

    def cleaned(self, table: Table) -> Table:
        """The usable rows."""
        return table[self.usable(table)[0]]

    def evaluate(self, table: Table, variables: Variables) -> Evaluated:
        """The variables of usable rows."""
        weights = None if self.weights is None else variables.numbers(table, name(self.weights))
        observed = self.reader.read(table, variables, self.formula.outcome, weights)
        if self.formula.offsets:
            offsets = [variables.numbers(table, offset) for offset in self.formula.offsets]
            observed = replace(observed, offset=np.sum(offsets, axis=0))
        values = {node: self._value(table, node, variables) for node in (*self.effects(), *self.groupings())}
        return Evaluated(table, values, observed.less_offset(), weights, observed)

    def _value(self, table: Table, node: Node, variables: Variables) -> Column:
        """A variable, which is not read in the rows where it names an unknown parent."""
        if node not in self.parents.groupings:
            return variables.value(table, node)
        known = self.parents.known(table, node)
        return on_all_rows(variables.value(table[known], node), known)


def by_first_cause(causes: Mapping[str, np.ndarray], count: int) -> tuple[np.ndarray, Counter[str]]:
    """Which of `count` rows no cause drops, and how many each cause is the first to drop."""
    keep = np.ones(count, bool)
    dropped = Counter[str]()
    for cause, rows in causes.items():
        dropped[cause] = int((keep & rows).sum())
        keep &= ~rows
    return keep, dropped
